"""Fading that goes on without end: fixed waves, evaluated at any time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backends import Random, Tensor
from .generator import Fading
from .waves import synthesis_scratch, synthesise


def start_track(fading: Fading, random: Random, batch: int, size: int) -> tuple[Tensor, Tensor]:
    """Gaussian coefficients [B, P, N, L, K] and their frequencies in hertz [B, P, K].

    The frequencies are evenly spaced quantiles of the spectrum with a random offset. Each is thus
    distributed as the spectrum, which makes the autocorrelation exact at every lag.
    """
    examples, context = fading.examples(random, batch), fading.context
    xp, half = context.xp, size // 2
    offset = random.uniform([batch, fading.links.count, 1], "float64")
    # Running the quantiles up and down again is the periodic trapezoid rule for Jakes.
    rank = xp.abs((xp.arange(half, "float64", context.like) + offset) * (2 / half) - 1)
    nodes = fading.links.spectrum.quantile(xp, rank)
    nodes = xp.concat([-nodes, nodes], -1)
    frequencies, _ = examples.waves(examples.doppler(), nodes, xp.ones_like(nodes))
    return examples.with_rays(size), frequencies


def follow_track(
    fading: Fading, draws: Tensor, frequencies: Tensor, start: Tensor, steps: Any, rate: Any
) -> Tensor:
    """The taps from step `start` on, on Sionna's axes."""
    links, context = fading.links, fading.context
    batch, *_, size = context.xp.shape(draws)
    scattered = size - links.has_rays
    amplitudes = context.constant(np.where(np.arange(size) < scattered, scattered**-0.5, 1))

    def block(_: Any, draws: Tensor, frequencies: Tensor) -> Tensor:
        taps = synthesise(context, draws, frequencies / rate, amplitudes, steps, start)
        return fading.on_sionna_axes(taps)

    fading.require_room(batch, steps, fading.links.num_taps)
    limit = None
    if isinstance(steps, int):
        limit = fading.block_size(synthesis_scratch(steps, size, links.width, False), steps)
    return context.xp.map_blocks(block, batch, limit or batch, context.complex, draws, frequencies)
