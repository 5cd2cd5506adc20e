"""Fading that goes on without end: fixed waves, evaluated at any time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backends import Size, Tensor
from .generator import Course, Finish, Fresh
from .segments import Segments
from .waves import synthesis_scratch
from .windows import over_waves


def start_track(fresh: Fresh, size: int) -> tuple[Tensor, Tensor]:
    """Gaussian coefficients [B, P, N, L, K] and their frequencies in hertz [B, P, K].

    The frequencies are evenly spaced quantiles of the spectrum with a random offset. Each is thus
    distributed as the spectrum, which makes the autocorrelation exact at every lag.
    """
    fading, random, batch = fresh.fading, fresh.random, fresh.batch
    examples, context = fresh.examples(random, batch, fresh.choices), fading.context
    xp, half = context.xp, size // 2
    offset = random.uniform([batch, fading.links.num_links, 1], "float64")
    # Running the quantiles up and down again is the periodic trapezoid rule for Jakes.
    rank = xp.abs((xp.arange(half, "float64", context.like) + offset) * (2 / half) - 1)
    nodes = fading.links.spectrum.quantile(xp, rank)
    nodes = xp.concat([-nodes, nodes], -1)
    frequencies, _ = examples.waves(examples.doppler(), nodes, xp.ones_like(nodes))
    shifts = context.constant(fading.links.doppler_shifts[:, None], "float64")
    return examples.with_rays(size), frequencies + shifts


@dataclass(frozen=True, kw_only=True)
class Following(Course):
    """What `start_track` gave, from the step `start` on."""

    draws: Tensor
    frequencies: Tensor
    start: Tensor

    def _over(self, steps: Size, at: Segments | None, finish: Finish) -> Tensor:
        links, context = self.fading.links, self.fading.context
        size = context.xp.shape(self.draws)[-1]
        scattered = size - links.ray_cosines.size
        amplitudes = context.constant(np.where(np.arange(size) < scattered, scattered**-0.5, 1))

        def block(_: Size, draws: Tensor, hertz: Tensor, choices: Tensor) -> Tensor:
            waves = over_waves(context, draws, hertz / self.rate, amplitudes, steps, at, self.start)
            return finish(*waves, choices)

        limit = None
        if isinstance(steps, int) and at is None:
            limit = self.fading.block_size(
                synthesis_scratch(steps, size, links.coefficients_per_link, False), steps
            )
        rows = self.draws, self.frequencies, self.choices
        return context.xp.map_blocks(block, self.batch, limit or self.batch, context.complex, *rows)
