"""One realization of the fading, as taps or as a response over subcarriers or filter lags.

The axes are B examples, P links, N antenna pairs, L taps and K functions of time.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from einops import rearrange

from .._backends import Random, Size, Tensor
from .._tensors.arguments import are_static, is_one
from .._tensors.context import Context
from .coefficients import CoefficientSampler
from .generator import FadingGenerator
from .link_parameters import DELAY_SPREAD, DOPPLER_FREQUENCY, MEMBER
from .projections import Projection, ResponseAxis
from .segments import Segments
from .spatial import SpatialSampler
from .time_bases import TimeBasis, over_time, with_doppler_shift
from .windows import choose_window

# Turns one block's coefficients [B, P, N, L, K], time basis and link parameters into its output.
Project = Callable[[Tensor, TimeBasis | None, Tensor | None], Tensor]


@dataclass(frozen=True, kw_only=True)
class Realization(ABC):
    """The fading of `batch_size` examples from now on. Take either its `taps` or its `response`."""

    generator: FadingGenerator
    batch_size: Size
    sampling_frequency: Any  # Hertz: a float, or a tensor while it is being traced.
    link_parameters: Tensor | None
    delay_scale: Tensor = None  # If given, it multiplies all delays.
    weights: Tensor = None  # [B], if the examples are not as likely as the channel makes them.

    @abstractmethod
    def _draw_window(self, steps: Size, segments: Segments | None, project: Project) -> Tensor:
        """Draw `steps` time steps block by block, and join what `project` makes of the blocks.

        With `segments`, the time basis gives only their nodes.
        """

    def taps(self, steps: Size) -> Tensor:
        """The path gains `a`: [batch, num_rx, N_r, num_tx, N_t, taps, steps]."""
        generator = self.generator
        generator.require_memory(self.batch_size, steps, generator.links.num_taps)
        hertz = generator.context.xp.value_at_hand(self.sampling_frequency)
        if hertz is not None and not is_one(steps):
            generator.links.unit_check.sampling_frequency(float(hertz))

        def project(coefficients: Tensor, basis: TimeBasis | None, _: Tensor | None) -> Tensor:
            return self._on_sionna_axes(over_time(coefficients, basis))

        return self._draw_window(steps, None, project)

    def response(
        self,
        steps: Size,
        axis: ResponseAxis,
        segments: Segments | None = None,
        normalize: bool = False,
    ) -> Tensor:
        """[batch, num_rx, N_r, num_tx, N_t, steps, axis.size], from the same draws as `taps`.

        With `segments`, the steps are only their nodes. `normalize` is Sionna's
        `normalize_channel`.
        """
        generator, xp = self.generator, self.generator.context.xp
        num_times = steps if segments is None else len(segments.times)
        generator.require_memory(self.batch_size, num_times, axis.size)
        projection = generator.cached(Projection, axis, keep=are_static(axis.size))
        delays_vary = generator.parameter_sampler.delays_vary or self.delay_scale is not None

        def project(paths: Tensor, basis: TimeBasis | None, parameters: Tensor | None) -> Tensor:
            delays = self._delays(parameters) if delays_vary else None
            # Time comes last if it can, as K functions are then projected instead of every step.
            if basis is not None and are_static(num_times) and xp.shape(paths)[-1] >= num_times:
                paths, basis = basis.expand_last_axis(paths), None
            block_size, num_links, num_pairs, _, rank = xp.shape(paths)
            paths = rearrange(paths, "batch link pair tap draw -> batch link (pair draw) tap")
            shape = [block_size, num_links, num_pairs, rank, axis.size]
            h = xp.reshape(projection(paths, delays), shape)
            if basis is not None:
                h = basis.expand_second_last_axis(h)
            if normalize:
                h = _normalized(generator.context, h, segments, steps * num_pairs * axis.energy)
            return self._on_sionna_axes(h)

        return self._draw_window(steps, segments, project)

    def tau(self) -> Tensor:
        """The delays in seconds, [batch, num_rx, num_tx, taps], in memory of their own."""
        context, links, xp = self.generator.context, self.generator.links, self.generator.context.xp
        delays = xp.asarray(self._delays(self.link_parameters), context.real_dtype)
        delays = xp.zeros([self.batch_size, 1, 1], delays) + delays
        return xp.reshape(delays, [self.batch_size, links.num_rx, links.num_tx, links.num_taps])

    def labels(self) -> Tensor:
        """The link parameters [batch, num_rx, num_tx, 3] and then any weight, in its precision."""
        context, links, xp = self.generator.context, self.generator.links, self.generator.context.xp
        labels = self.generator.parameter_sampler.as_tensor(self.link_parameters, self.batch_size)
        if self.delay_scale is not None:
            spread = labels[..., DELAY_SPREAD] * self.delay_scale
            labels = xp.stack([labels[..., MEMBER], spread, labels[..., DOPPLER_FREQUENCY]], -1)
        if self.weights is not None:
            labels = xp.concat([labels, 0 * labels[..., :1] + self.weights[:, None, None]], -1)
        shape = [self.batch_size, links.num_rx, links.num_tx, xp.shape(labels)[-1]]
        return xp.reshape(xp.asarray(labels, context.real_dtype), shape)

    def _delays(self, link_parameters: Tensor | None) -> Tensor:
        delays = self.generator.parameter_sampler.delays(link_parameters)
        return delays if self.delay_scale is None else delays * self.delay_scale

    def _on_sionna_axes(self, x: Tensor) -> Tensor:
        """[B, P, N, ., .] as [B, num_rx, N_r, num_tx, N_t, ., .]."""
        xp, links = self.generator.context.xp, self.generator.links
        num_rx, num_rx_ant, num_tx, num_tx_ant = links.antenna_axes
        batch_size, _, _, *last = xp.shape(x)
        if num_tx > 1:
            rest = num_tx_ant * last[0] * last[1]
            x = xp.reshape(x, [batch_size * num_rx, num_tx, num_rx_ant, rest])
            x = xp.contiguous(rearrange(x, "receiver tx antenna rest -> receiver antenna tx rest"))
        return xp.reshape(x, [batch_size, *links.antenna_axes, *last])


@dataclass(frozen=True, kw_only=True)
class IndependentRealization(Realization):
    """Fading from new random numbers, which owes nothing to any earlier draw."""

    random: Random
    spatial: SpatialSampler | None = None  # If given, it replaces the generator's.

    def sampler(
        self, random: Random, batch_size: Size, link_parameters: Tensor | None
    ) -> CoefficientSampler:
        """The sampler for a block of this realization's examples."""
        generator = self.generator
        return CoefficientSampler(
            context=generator.context,
            links=generator.links,
            random=random,
            batch_size=batch_size,
            spatial=generator.spatial if self.spatial is None else self.spatial,
            link_parameters=link_parameters,
            profile_indices=lambda: generator.parameter_sampler.profile_indices(
                link_parameters, batch_size
            ),
        )

    def _draw_window(self, steps: Size, segments: Segments | None, project: Project) -> Tensor:
        generator, context = self.generator, self.generator.context
        timing = steps, self.sampling_frequency, segments
        is_static = are_static(steps, self.sampling_frequency)
        window = generator.cached(choose_window, *timing, keep=is_static)
        if segments is None:
            generator.require_memory(1, steps, 1, window.scratch)

        def draw_block(size: Size, examples: Tensor = None, parameters: Tensor = None) -> Tensor:
            random = self.random if examples is None else self.random.for_block(examples)
            drawn = window.draw(self.sampler(random, size, parameters))
            links, start = generator.links, None
            if links.train is not None:
                shape = [size, links.num_links, 1]
                start = links.train.period * random.uniform(shape, "float64", example_axis=0)
            return project(*with_doppler_shift(context, links, drawn, *timing, start), parameters)

        # Blocks depend on the window alone, so taps and responses take the same random numbers.
        # Trained coefficients get none, as their gradient would keep every block anyway.
        block_size = None
        if is_static and self.spatial is None:
            block_size = generator.block_size(window.scratch + generator.spatial.scratch, steps)
        if block_size is None:
            return draw_block(self.batch_size, None, self.link_parameters)
        per_example = [context.xp.arange(self.batch_size, "int32", context.like)]
        if self.link_parameters is not None:
            per_example.append(self.link_parameters)
        return context.xp.map_blocks(
            draw_block, self.batch_size, block_size, context.complex_dtype, *per_example
        )


def _normalized(context: Context, h: Tensor, segments: Segments | None, wanted: Size) -> Tensor:
    """Each link of `h` [B, P, N, times, size], scaled to the `wanted` energy in the window."""
    xp = context.xp
    batch_size, num_links, num_pairs, _, size = xp.shape(h)
    parts = xp.to_pairs(h)
    flat = xp.reshape(parts, [batch_size, num_links, -1])
    if segments is None:
        energy = xp.sum(flat * flat, -1)
    else:  # The energy between the nodes is a quadratic form in the values at the nodes.
        shape = [batch_size * num_links, num_pairs, segments.count, len(segments.nodes), 2 * size]
        values = xp.reshape(parts, shape)
        values = rearrange(values, "link pair segment node part -> link segment node (pair part)")
        gram = values @ rearrange(values, "link segment node part -> link segment part node")
        energy = xp.sum(gram * context.constant(segments.gram()), (1, 2, 3))
        energy = xp.reshape(energy, [batch_size, num_links])
    power = energy / xp.asarray(wanted, context.real_dtype, context.like)
    scaled = flat / xp.sqrt(xp.where(power > 0, power, 1.0))[..., None]
    return xp.from_pairs(xp.reshape(scaled, xp.shape(parts)))
