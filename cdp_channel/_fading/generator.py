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
from .coefficients import Examples
from .link_parameters import LABELS, Chooser
from .projections import Columns, Projection
from .segments import Segments
from .spatial import ConstantSpatial, Spatial
from .spatial_per_example import VaryingSpatial
from .windows import Basis, choose_window, over_time, shifted

Cached = TypeVar("Cached")
Finish = Callable[[Tensor, Basis | None, Tensor], Tensor]

_CACHED = 8


def call_size(xp: Ops, name: str, value: Any) -> Any:
    """A checked `int`, or an int32 tensor while it is being traced."""
    known = xp.known(value)
    if known is not None or value is None:
        return _checks.whole_number(name, known)
    return xp.reshape(xp.asarray(value, "int32"), [])


def call_rate(xp: Ops, value: Any) -> Any:
    """A checked `float`, or a tensor while it is being traced, which is NaN if it is not valid."""
    known = xp.known(value)
    if known is not None or value is None:
        return _checks.positive("sampling_frequency", known)
    rate = xp.reshape(xp.asarray(value, "float64"), [])
    return xp.where(rate > 0, rate, math.nan)


def _static(*values: Any) -> bool:
    return all(isinstance(value, int | float) for value in values)


class Fading:
    """What is worked out once for a set of links, in one library, precision and device."""

    def __init__(self, context: Context, links: Links) -> None:
        self.context, self.links = context, links
        self.spatial: Spatial = (VaryingSpatial if links.has_ensemble else ConstantSpatial)(
            context, links
        )
        self.chooser = Chooser(context, links)
        self._cache: dict[Hashable, Any] = {}

    def fresh(
        self, random: Random, batch: Size, rate: Any, spatial: Spatial | None = None
    ) -> Fresh:
        """New, independent draws. `spatial` stands in for the links' own factors."""
        if self.chooser.varies:
            self.require_room(batch, 1, 1)
        choices = self.chooser.draw(random, batch)
        return Fresh(
            fading=self, random=random, batch=batch, rate=rate, choices=choices, spatial=spatial
        )

    def varying(self) -> VaryingSpatial:
        """The links' factors in the form whose coefficients can be replaced."""
        own = self.spatial
        return own if isinstance(own, VaryingSpatial) else self.cached(VaryingSpatial)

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
            x = xp.dense(rearrange(x, "receiver tx antenna rest -> receiver antenna tx rest"))
        return xp.reshape(x, [batch, *rx, *tx, rows, columns])


@dataclass(frozen=True, kw_only=True)
class Course(ABC):
    """The fading of `batch` examples from now on, of which one view is taken.

    `choices` are from the fading's chooser, and all delays are multiplied by `stretch` if given.
    """

    fading: Fading
    batch: Size
    rate: Any
    choices: Tensor | None
    stretch: Tensor = None

    @abstractmethod
    def _over(self, steps: Size, at: Segments | None, finish: Finish) -> Tensor:
        """`finish` of the window's coefficients, basis and choices, joined over the examples."""

    def _delays(self, choices: Tensor | None) -> Tensor:
        delays = self.fading.chooser.delays(choices)
        return delays if self.stretch is None else delays * self.stretch

    def labels(self) -> Tensor:
        """The choices [batch, num_rx, num_tx, 3], in the precision of the channel."""
        context, links, xp = self.fading.context, self.fading.links, self.fading.context.xp
        found = self.fading.chooser.filled(self.choices, self.batch)
        if self.stretch is not None:
            found = xp.stack([found[..., 0], found[..., 1] * self.stretch, found[..., 2]], -1)
        shape = [self.batch, links.num_rx, links.num_tx, len(LABELS)]
        return xp.reshape(xp.asarray(found, context.real), shape)

    def tau(self) -> Tensor:
        """[batch, num_rx, num_tx, taps], in memory of its own."""
        context, links, xp = self.fading.context, self.fading.links, self.fading.context.xp
        delays = xp.asarray(self._delays(self.choices), context.real)
        delays = xp.zeros([self.batch, 1, 1], delays) + delays
        return xp.reshape(delays, [self.batch, links.num_rx, links.num_tx, links.num_taps])

    def taps(self, steps: Size) -> Tensor:
        """[batch, num_rx, N_r, num_tx, N_t, taps, steps]."""
        fading = self.fading
        fading.require_room(self.batch, steps, fading.links.num_taps)
        rate = fading.context.xp.known(self.rate)
        if rate is not None and not is_one(steps):
            fading.links.unit_check.rate(float(rate))
        return self._over(
            steps, None, lambda c, basis, _: fading.on_sionna_axes(over_time(c, basis))
        )

    def response(
        self, steps: Size, columns: Columns, at: Segments | None = None, normalize: bool = False
    ) -> Tensor:
        """[batch, num_rx, N_r, num_tx, N_t, steps, columns], from the same draws as the taps.

        With `at`, the steps are only its nodes. `normalize` is Sionna's `normalize_channel`.
        """
        fading, xp = self.fading, self.fading.context.xp
        times = steps if at is None else len(at.times)
        fading.require_room(self.batch, times, columns.size)
        onto = fading.cached(Projection, columns, keep=_static(columns.size))

        own = fading.chooser.shapes_delays or self.stretch is not None

        def finish(draws: Tensor, basis: Basis | None, choices: Tensor | None) -> Tensor:
            delays = self._delays(choices) if own else None
            # Time comes last if it can, as there are then K rows to transform instead of T.
            if basis is not None and _static(times) and xp.shape(draws)[-1] >= times:
                draws, basis = basis.over_columns(draws), None
            count, links, pairs, _, rank = xp.shape(draws)
            rows = rearrange(draws, "batch link pair tap draw -> batch link (pair draw) tap")
            rows = xp.reshape(onto(rows, delays), [count, links, pairs, rank, columns.size])
            rows = rows if basis is None else basis.over_rows(rows)
            if normalize:
                rows = _normalized(fading.context, rows, at, steps * pairs * columns.energy)
            return fading.on_sionna_axes(rows)

        return self._over(steps, at, finish)


@dataclass(frozen=True, kw_only=True)
class Fresh(Course):
    """What `Fading.fresh` gives."""

    random: Random
    spatial: Spatial | None = None

    def examples(self, random: Random, count: Size, choices: Tensor | None) -> Examples:
        fading = self.fading
        return Examples(
            context=fading.context,
            links=fading.links,
            random=random,
            count=count,
            spatial=fading.spatial if self.spatial is None else self.spatial,
            choices=choices,
            rows=lambda: fading.chooser.rows(choices, count),
        )

    def _over(self, steps: Size, at: Segments | None, finish: Finish) -> Tensor:
        fading, context, static = self.fading, self.fading.context, _static(steps, self.rate)
        window = fading.cached(choose_window, steps, self.rate, at, keep=static)
        fading.require_room(1, steps if at is None else 1, 1, window.scratch if at is None else 0)

        def block(count: Size, index: Tensor = None, choices: Tensor = None) -> Tensor:
            random = self.random if index is None else self.random.for_block(index)
            drawn = window.draw(self.examples(random, count, choices))
            return finish(*shifted(context, fading.links, *drawn, steps, self.rate, at), choices)

        # Blocks depend on the window alone, so that every view takes the same random numbers.
        size = fading.block_size(window.scratch + fading.spatial.scratch, steps) if static else None
        if size is None or self.spatial is not None:  # A gradient would keep every block.
            return block(self.batch, None, self.choices)
        rows = [context.xp.arange(self.batch, "int32", context.like)]
        rows += [] if self.choices is None else [self.choices]
        return context.xp.map_blocks(block, self.batch, size, context.complex, *rows)


def _normalized(context: Context, h: Tensor, at: Segments | None, wanted: Size) -> Tensor:
    """Each link of `h` [B, P, N, times, columns], scaled to the `wanted` energy in the window."""
    xp, pairs = context.xp, context.xp.to_pairs(h)
    batch, links, rows, _, columns = xp.shape(h)
    flat = xp.reshape(pairs, [batch, links, -1])
    if at is None:
        energy = xp.sum(flat * flat, -1)
    else:
        values = xp.reshape(pairs, [batch * links, rows, at.count, len(at.nodes), 2 * columns])
        values = rearrange(values, "link pair segment node part -> link segment node (pair part)")
        gram = values @ rearrange(values, "link segment node part -> link segment part node")
        energy = xp.reshape(xp.sum(gram * context.constant(at.gram()), (1, 2, 3)), [batch, links])
    power = energy / xp.asarray(wanted, context.real, context.like)
    scaled = flat / xp.sqrt(xp.where(power > 0, power, 1.0))[..., None]
    return xp.from_pairs(xp.reshape(scaled, xp.shape(pairs)))
