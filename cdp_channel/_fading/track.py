"""Fading that goes on without end: fixed waves, evaluated at any time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backends import Size, Tensor
from .generator import IndependentRealization, Project, Realization
from .segments import Segments
from .waves import synthesis_scratch
from .windows import over_waves


def start_track(realization: IndependentRealization, size: int) -> tuple[Tensor, Tensor]:
    """Gaussian coefficients [B, P, N, L, K] and their frequencies in hertz [B, P, K].

    The frequencies are evenly spaced quantiles of the spectrum with a random offset. Each is thus
    distributed as the spectrum, which makes the autocorrelation exact at every lag.
    """
    generator, random, batch = realization.generator, realization.random, realization.batch
    sampler, context = (
        realization.sampler(random, batch, realization.link_parameters),
        generator.context,
    )
    xp, half = context.xp, size // 2
    offset = random.uniform([batch, generator.links.num_links, 1], "float64")
    # Running the quantiles up and down again is the periodic trapezoid rule for Jakes.
    rank = xp.abs((xp.arange(half, "float64", context.like) + offset) * (2 / half) - 1)
    nodes = generator.links.spectrum.quantile(xp, rank)
    nodes = xp.concat([-nodes, nodes], -1)
    frequencies, _ = sampler.waves(sampler.doppler(), nodes, xp.ones_like(nodes))
    shifts = context.constant(generator.links.doppler_shifts[:, None], "float64")
    return sampler.with_rays(size), frequencies + shifts


@dataclass(frozen=True, kw_only=True)
class ContinuedRealization(Realization):
    """What `start_track` gave, from the step `start` on."""

    draws: Tensor
    frequencies: Tensor
    start: Tensor

    def _draw_window(self, steps: Size, segments: Segments | None, project: Project) -> Tensor:
        links, context = self.generator.links, self.generator.context
        size = context.xp.shape(self.draws)[-1]
        scattered = size - links.ray_cosines.size
        amplitudes = context.constant(np.where(np.arange(size) < scattered, scattered**-0.5, 1))

        def block(_: Size, draws: Tensor, hertz: Tensor, link_parameters: Tensor) -> Tensor:
            waves = over_waves(
                context,
                draws,
                hertz / self.sampling_frequency,
                amplitudes,
                steps,
                segments,
                self.start,
            )
            return project(*waves, link_parameters)

        limit = None
        if isinstance(steps, int) and segments is None:
            limit = self.generator.block_size(
                synthesis_scratch(steps, size, links.coefficients_per_link, False), steps
            )
        rows = self.draws, self.frequencies, self.link_parameters
        return context.xp.map_blocks(
            block, self.batch, limit or self.batch, context.complex_dtype, *rows
        )
