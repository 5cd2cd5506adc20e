"""The fading generator. It draws in space, picks a basis in time, and projects the paths."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

from einops import rearrange

from .. import _checks
from .._backends import Ops, Random, Size, Tensor
from .._memory import require_memory
from .._model.links import Links
from .._tensors.arguments import is_one
from .._tensors.context import Context
from .coefficients import CoefficientSampler
from .link_parameters import LABELS, LinkParameterSampler
from .projections import Projection, ResponseAxis
from .segments import Segments
from .spatial import FixedSpatialSampler, SpatialSampler
from .spatial_per_example import PerExampleSpatialSampler
from .windows import TimeBasis, choose_window, over_time, shifted

Cached = TypeVar("Cached")
Project = Callable[[Tensor, TimeBasis | None, Tensor], Tensor]

_CACHED = 8


def checked_size(xp: Ops, name: str, value: Any) -> Any:
    """A checked `int`, or an int32 tensor while it is being traced."""
    known = xp.static_value(value)
    if known is not None or value is None:
        return _checks.whole_number(name, known)
    return xp.reshape(xp.asarray(value, "int32"), [])


def checked_sampling_frequency(xp: Ops, value: Any) -> Any:
    """A checked `float`, or a tensor while it is being traced, which is NaN if it is not valid."""
    known = xp.static_value(value)
    if known is not None or value is None:
        return _checks.positive("sampling_frequency", known)
    sampling_frequency = xp.reshape(xp.asarray(value, "float64"), [])
    return xp.where(sampling_frequency > 0, sampling_frequency, math.nan)


def _static(*values: Any) -> bool:
    return all(isinstance(value, int | float) for value in values)


class FadingGenerator:
    """What is worked out once for a set of links, in one library, precision and device."""

    def __init__(self, context: Context, links: Links) -> None:
        self.context, self.links = context, links
        self.spatial: SpatialSampler = (
            PerExampleSpatialSampler if links.has_ensemble else FixedSpatialSampler
        )(context, links)
        self.parameter_sampler = LinkParameterSampler(context, links)
        self._cache: dict[Hashable, Any] = {}

    def realize(
        self,
        random: Random,
        batch: Size,
        sampling_frequency: Any,
        spatial: SpatialSampler | None = None,
    ) -> IndependentRealization:
        """New, independent draws. `spatial` stands in for the links' own factors."""
        if self.parameter_sampler.varies:
            self.require_room(batch, 1, 1)
        link_parameters = self.parameter_sampler.draw(random, batch)
        return IndependentRealization(
            generator=self,
            random=random,
            batch=batch,
            sampling_frequency=sampling_frequency,
            link_parameters=link_parameters,
            spatial=spatial,
        )

    def varying(self) -> PerExampleSpatialSampler:
        """The links' factors in the form whose coefficients can be replaced."""
        own = self.spatial
        return (
            own
            if isinstance(own, PerExampleSpatialSampler)
            else self.cached(PerExampleSpatialSampler)
        )

    def cached(self, build: Callable[..., Cached], *args: Any, keep: bool = True) -> Cached:
        """`build(context, links, *args)`. What holds a traced tensor must not be kept."""
        if not keep:
            return build(self.context, self.links, *args)
        value = self._cache.get((build, *args))
        if value is None:
            if len(self._cache) >= _CACHED:
                self._cache = {}
            value = self._cache[(build, *args)] = build(self.context, self.links, *args)
        return value

    def require_room(self, batch: Size, steps: Size, per_step: Size, scratch: int = 0) -> None:
        """Refuse an output that cannot fit. A size that is being traced counts as 1."""
        batch, steps, per_step = (n if _static(n) else 1 for n in (batch, steps, per_step))
        links = self.links
        numbers = links.num_links * (2 * batch * links.num_pairs * per_step * steps + scratch)
        require_memory(
            numbers * self.context.itemsize,
            f"Drawing batch_size={batch:,} with num_time_steps={steps:,}, "
            f"{links.num_links * links.num_pairs:,} antenna pairs and {per_step:,} taps or subcarriers",
            "Draw smaller batches, or shorter windows with continuous().",
        )

    def block_size(self, scratch: int, steps: int) -> int | None:
        """Examples in a block, or None if blocks would cost more memory than they save."""
        if scratch <= self.links.coefficients_per_link * steps:
            return None
        each = scratch * self.links.num_links * self.context.itemsize
        return max(self.context.xp.SCRATCH_BYTES // each, 1)

    def on_sionna_axes(self, x: Tensor) -> Tensor:
        """[B, P, N, ., .] as [B, num_rx, N_r, num_tx, N_t, ., .]."""
        xp, links = self.context.xp, self.links
        batch, _, _, rows, columns = xp.shape(x)
        rx, tx = [links.num_rx, links.num_rx_ant], [links.num_tx, links.num_tx_ant]
        if links.num_tx > 1:
            x = xp.reshape(x, [batch * rx[0], tx[0], rx[1], tx[1] * rows * columns])
            x = xp.contiguous(rearrange(x, "receiver tx antenna rest -> receiver antenna tx rest"))
        return xp.reshape(x, [batch, *rx, *tx, rows, columns])


@dataclass(frozen=True, kw_only=True)
class Realization(ABC):
    """The fading of `batch` examples from now on, of which one view is taken.

    `link_parameters` are from the fading's chooser, and all delays are multiplied by `delay_scale` if given.
    """

    generator: FadingGenerator
    batch: Size
    sampling_frequency: Any
    link_parameters: Tensor | None
    delay_scale: Tensor = None

    @abstractmethod
    def _draw_window(self, steps: Size, segments: Segments | None, project: Project) -> Tensor:
        """`project` of the window's coefficients, basis and choices, joined over the examples."""

    def _delays(self, link_parameters: Tensor | None) -> Tensor:
        delays = self.generator.parameter_sampler.delays(link_parameters)
        return delays if self.delay_scale is None else delays * self.delay_scale

    def labels(self) -> Tensor:
        """The choices [batch, num_rx, num_tx, 3], in the precision of the channel."""
        context, links, xp = self.generator.context, self.generator.links, self.generator.context.xp
        found = self.generator.parameter_sampler.filled(self.link_parameters, self.batch)
        if self.delay_scale is not None:
            found = xp.stack([found[..., 0], found[..., 1] * self.delay_scale, found[..., 2]], -1)
        shape = [self.batch, links.num_rx, links.num_tx, len(LABELS)]
        return xp.reshape(xp.asarray(found, context.real_dtype), shape)

    def tau(self) -> Tensor:
        """[batch, num_rx, num_tx, taps], in memory of its own."""
        context, links, xp = self.generator.context, self.generator.links, self.generator.context.xp
        delays = xp.asarray(self._delays(self.link_parameters), context.real_dtype)
        delays = xp.zeros([self.batch, 1, 1], delays) + delays
        return xp.reshape(delays, [self.batch, links.num_rx, links.num_tx, links.num_taps])

    def taps(self, steps: Size) -> Tensor:
        """[batch, num_rx, N_r, num_tx, N_t, taps, steps]."""
        generator = self.generator
        generator.require_room(self.batch, steps, generator.links.num_taps)
        sampling_frequency = generator.context.xp.static_value(self.sampling_frequency)
        if sampling_frequency is not None and not is_one(steps):
            generator.links.unit_check.sampling_frequency(float(sampling_frequency))
        return self._draw_window(
            steps, None, lambda c, basis, _: generator.on_sionna_axes(over_time(c, basis))
        )

    def response(
        self,
        steps: Size,
        columns: ResponseAxis,
        segments: Segments | None = None,
        normalize: bool = False,
    ) -> Tensor:
        """[batch, num_rx, N_r, num_tx, N_t, steps, columns], from the same draws as the taps.

        With `segments`, the steps are only its nodes. `normalize` is Sionna's `normalize_channel`.
        """
        generator, xp = self.generator, self.generator.context.xp
        times = steps if segments is None else len(segments.times)
        generator.require_room(self.batch, times, columns.size)
        onto = generator.cached(Projection, columns, keep=_static(columns.size))

        own = generator.parameter_sampler.shapes_delays or self.delay_scale is not None

        def project(
            draws: Tensor, basis: TimeBasis | None, link_parameters: Tensor | None
        ) -> Tensor:
            delays = self._delays(link_parameters) if own else None
            # Time comes last if it can, as there are then K rows to transform instead of T.
            if basis is not None and _static(times) and xp.shape(draws)[-1] >= times:
                draws, basis = basis.over_columns(draws), None
            count, links, pairs, _, rank = xp.shape(draws)
            rows = rearrange(draws, "batch link pair tap draw -> batch link (pair draw) tap")
            rows = xp.reshape(onto(rows, delays), [count, links, pairs, rank, columns.size])
            rows = rows if basis is None else basis.over_rows(rows)
            if normalize:
                rows = _normalized(
                    generator.context, rows, segments, steps * pairs * columns.energy
                )
            return generator.on_sionna_axes(rows)

        return self._draw_window(steps, segments, project)


@dataclass(frozen=True, kw_only=True)
class IndependentRealization(Realization):
    """What `Fading.fresh` gives."""

    random: Random
    spatial: SpatialSampler | None = None

    def sampler(
        self, random: Random, count: Size, link_parameters: Tensor | None
    ) -> CoefficientSampler:
        generator = self.generator
        return CoefficientSampler(
            context=generator.context,
            links=generator.links,
            random=random,
            count=count,
            spatial=generator.spatial if self.spatial is None else self.spatial,
            link_parameters=link_parameters,
            rows=lambda: generator.parameter_sampler.rows(link_parameters, count),
        )

    def _draw_window(self, steps: Size, segments: Segments | None, project: Project) -> Tensor:
        generator, context, static = (
            self.generator,
            self.generator.context,
            _static(steps, self.sampling_frequency),
        )
        window = generator.cached(
            choose_window, steps, self.sampling_frequency, segments, keep=static
        )
        generator.require_room(
            1, steps if segments is None else 1, 1, window.scratch if segments is None else 0
        )

        def block(count: Size, index: Tensor = None, link_parameters: Tensor = None) -> Tensor:
            random = self.random if index is None else self.random.for_block(index)
            drawn = window.draw(self.sampler(random, count, link_parameters))
            return project(
                *shifted(
                    context, generator.links, *drawn, steps, self.sampling_frequency, segments
                ),
                link_parameters,
            )

        # Blocks depend on the window alone, so that every view takes the same random numbers.
        size = (
            generator.block_size(window.scratch + generator.spatial.scratch, steps)
            if static
            else None
        )
        if size is None or self.spatial is not None:  # A gradient would keep every block.
            return block(self.batch, None, self.link_parameters)
        rows = [context.xp.arange(self.batch, "int32", context.like)]
        rows += [] if self.link_parameters is None else [self.link_parameters]
        return context.xp.map_blocks(block, self.batch, size, context.complex_dtype, *rows)


def _normalized(context: Context, h: Tensor, segments: Segments | None, wanted: Size) -> Tensor:
    """Each link of `h` [B, P, N, times, columns], scaled to the `wanted` energy in the window."""
    xp, pairs = context.xp, context.xp.to_pairs(h)
    batch, links, rows, _, columns = xp.shape(h)
    flat = xp.reshape(pairs, [batch, links, -1])
    if segments is None:
        energy = xp.sum(flat * flat, -1)
    else:
        values = xp.reshape(
            pairs, [batch * links, rows, segments.count, len(segments.nodes), 2 * columns]
        )
        values = rearrange(values, "link pair segment node part -> link segment node (pair part)")
        gram = values @ rearrange(values, "link segment node part -> link segment part node")
        energy = xp.reshape(
            xp.sum(gram * context.constant(segments.gram()), (1, 2, 3)), [batch, links]
        )
    power = energy / xp.asarray(wanted, context.real_dtype, context.like)
    scaled = flat / xp.sqrt(xp.where(power > 0, power, 1.0))[..., None]
    return xp.from_pairs(xp.reshape(scaled, xp.shape(pairs)))
