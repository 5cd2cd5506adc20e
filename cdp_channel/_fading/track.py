"""Fading that goes on without end: a fixed sum of waves, which can be evaluated at any time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backends import Size, Tensor
from .realization import IndependentRealization, Project, Realization
from .segments import Segments
from .time_bases import from_waves, with_doppler_shift
from .waves import synthesis_scratch


def start_track(realization: IndependentRealization, num_sinusoids: int) -> tuple[Tensor, Tensor]:
    """Gaussian coefficients [B, P, N, L, K] and their frequencies in hertz [B, P, K].

    The frequencies are evenly spaced quantiles of the spectrum with a random offset. Each is thus
    distributed as the spectrum, which makes the autocorrelation exact at every lag.
    """
    random, batch_size = realization.random, realization.batch_size
    sampler = realization.sampler(random, batch_size, realization.link_parameters)
    context, links, xp = sampler.context, sampler.links, sampler.context.xp
    per_side = num_sinusoids // 2
    offset = random.uniform([batch_size, links.num_links, 1], "float64", example_axis=0)
    # Running the quantiles up and down again is the periodic trapezoid rule for Jakes.
    shares = xp.abs((xp.arange(per_side, "float64", context.like) + offset) * (2 / per_side) - 1)
    nodes = links.spectrum.quantile(xp, shares)
    nodes = xp.concat([-nodes, nodes], -1)
    frequencies, _ = sampler.waves(sampler.max_doppler(), nodes, xp.ones_like(nodes))
    shifts = context.constant(links.doppler_shifts[:, None], "float64")
    return sampler.scatter_and_rays(num_sinusoids), frequencies + shifts


@dataclass(frozen=True, kw_only=True)
class ContinuedRealization(Realization):
    """The waves that `start_track` gave, from the time step `start` on."""

    coefficients: Tensor
    frequencies: Tensor
    start: Tensor

    def _draw_window(self, steps: Size, segments: Segments | None, project: Project) -> Tensor:
        links, context = self.generator.links, self.generator.context
        rank = context.xp.shape(self.coefficients)[-1]
        num_sinusoids = rank - links.ray_cosines.size  # The other waves are rays.
        is_scatter = np.arange(rank) < num_sinusoids
        amplitudes = context.constant(np.where(is_scatter, num_sinusoids**-0.5, 1))

        def draw_block(_: Size, coefficients: Tensor, hertz: Tensor, parameters: Tensor) -> Tensor:
            waves = hertz / self.sampling_frequency, amplitudes
            drawn = from_waves(context, coefficients, *waves, steps, segments, self.start)
            if links.train is not None:  # A constant shift is among the frequencies.
                seconds = context.xp.asarray(self.start / self.sampling_frequency, like=hertz)
                timing = steps, self.sampling_frequency, segments
                drawn = with_doppler_shift(
                    context, links, drawn, *timing, seconds[None, None, None]
                )
            return project(*drawn, parameters)

        block_size = self.batch_size
        if isinstance(steps, int) and segments is None:
            per_link = links.coefficients_per_link
            scratch = synthesis_scratch(steps, rank, per_link, shared_waves=False)
            block_size = self.generator.block_size(scratch, steps) or self.batch_size
        per_example = self.coefficients, self.frequencies, self.link_parameters
        return context.xp.map_blocks(
            draw_block, self.batch_size, block_size, context.complex_dtype, *per_example
        )
