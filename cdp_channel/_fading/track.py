"""Fading that goes on without end: a fixed sum of waves, which can be evaluated at any time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._backends import Size, Tensor
from .._model.links import Links
from .._model.taps import ray_share
from .realization import IndependentRealization, Project, Realization
from .segments import Segments
from .time_bases import from_waves, with_doppler_shift
from .waves import synthesis_scratch

FEWEST_SINUSOIDS = 64  # By default.
# The power of one coefficient over a track is a mean over its waves' weights. With this many
# independent ones in all, it is off by 0.1 dB rms, and over a few thousand cycles by 0.15.
_WEIGHTS_IN_A_LINK = 2048
_MAX_MEMBERS = 64  # Of an ensemble, that are looked at.


def enough_sinusoids(links: Links) -> int:
    """To keep the whole power of any link steady. A link's own diversity saves waves."""
    if not links.band_edge or not links.table.has_scatter:
        return FEWEST_SINUSOIDS
    table, count = links.table, len(links.table)
    members = np.unique(np.linspace(0, count - 1, _MAX_MEMBERS).astype(int))
    worst = 0.0  # The variance of the power with one wave, over the square of its mean.
    for member in members[:, None]:
        factors, squares = links.spatial_model.factors(table, member), 1.0
        for factor in (x for x in (factors.left, factors.right) if x is not None):
            gram = factor.conj().swapaxes(-1, -2) @ factor
            traces = np.einsum("...ii->...", gram).real
            squares = squares * np.sum(abs(gram) ** 2, (-2, -1)) / np.maximum(traces**2, 1e-300)
        if factors.weights is not None:  # At worst, only the two co-polar parts have power.
            squares = np.minimum(2 * squares, 1)
        powers, rays = table["powers"][member], ray_share(table["k_factor"][member])
        worst = max(worst, float(np.sum(squares * (powers * (1 - rays)) ** 2) / powers.sum() ** 2))
    return max(2 * math.ceil(_WEIGHTS_IN_A_LINK * worst / 2 - 1e-6), FEWEST_SINUSOIDS)


def first_waves(realization: IndependentRealization, num_sinusoids: int) -> tuple[Tensor, Tensor]:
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
    """The waves that `first_waves` gave, from the time step `start` on."""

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
        coefficients = context.xp.asarray(self.coefficients, context.complex_dtype)
        per_example = coefficients, self.frequencies, self.link_parameters
        return context.xp.map_blocks(
            draw_block, self.batch_size, block_size, context.complex_dtype, *per_example
        )
