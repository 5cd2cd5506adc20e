"""Functions of time, which turn K random coefficients into T time steps.

The other axes are B examples, P links, N antenna pairs and L taps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

from einops import rearrange

from .._array import Array
from .._backends import Ops, Size, Tensor
from .._model.links import Links
from .._tensors.arguments import is_one
from .._tensors.context import Context
from .._tensors.products import LeftFactor, RightFactor, matmul
from . import waves
from .segments import Segments


class TimeBasis(Protocol):
    """K functions of time. Taps have time on their last axis, and responses on the one before."""

    def expand_last_axis(self, x: Tensor, /) -> Tensor:
        """[B, P, N, ., K] as [B, P, N, ., T]."""

    def expand_second_last_axis(self, x: Tensor, /) -> Tensor:
        """[B, P, N, K, .] as [B, P, N, T, .]."""


# Coefficients [B, P, N, L, K] and their basis, or else the taps [B, P, N, L, T] and None.
Drawn = tuple[Tensor, TimeBasis | None]


def over_time(coefficients: Tensor, basis: TimeBasis | None) -> Tensor:
    """The taps [B, P, N, L, T] from what a window drew."""
    return coefficients if basis is None else basis.expand_last_axis(coefficients)


@dataclass(frozen=True)
class ConstantBasis:
    """One function, which is 1 at every step."""

    xp: Ops
    steps: Size

    def expand_last_axis(self, x: Tensor) -> Tensor:
        return self._repeat(x, 4)

    def expand_second_last_axis(self, x: Tensor) -> Tensor:
        return self._repeat(x, 3)

    def _repeat(self, x: Tensor, axis: int) -> Tensor:
        if is_one(self.steps):
            return x
        xp, shape = self.xp, self.xp.shape(x)
        before, after = math.prod(shape[:axis]), math.prod(shape[axis:])
        tiled = xp.broadcast_to(xp.reshape(x, [before, 1, after]), [before, self.steps, after])
        shape[axis] = self.steps
        return xp.reshape(xp.contiguous(tiled), shape)


class MatrixBasis:
    """The rows of one matrix [K, T], for all examples and links."""

    def __init__(self, context: Context, matrix: Array) -> None:
        self.expand_last_axis = RightFactor(context, matrix)
        self.expand_second_last_axis = LeftFactor(context, matrix.T)


@dataclass(frozen=True)
class WaveBasis:
    """Waves whose frequencies may differ from one example and link to the next."""

    xp: Ops
    values: Tensor  # [B or 1, P or 1, K, T]

    def expand_last_axis(self, x: Tensor) -> Tensor:
        xp = self.xp
        batch_size, num_links, num_pairs, num_taps, rank = xp.shape(x)
        x = xp.reshape(x, [batch_size, num_links, num_pairs * num_taps, rank])
        shape = [batch_size, num_links, num_pairs, num_taps, xp.shape(self.values)[-1]]
        return xp.reshape(matmul(xp, x, self.values), shape)

    def expand_second_last_axis(self, x: Tensor) -> Tensor:
        values = rearrange(self.values, "batch link wave step -> batch link 1 step wave")
        return self.xp.product(values, x)


@dataclass(frozen=True)
class _ShiftedBasis:
    """Another basis, times each link's Doppler shift."""

    basis: TimeBasis
    phasors: Tensor  # [B or 1, P or 1, T]

    def expand_last_axis(self, x: Tensor) -> Tensor:
        return self.basis.expand_last_axis(x) * self.phasors[:, :, None, None]

    def expand_second_last_axis(self, x: Tensor) -> Tensor:
        return self.basis.expand_second_last_axis(x) * self.phasors[:, :, None, :, None]


def step_times(context: Context, steps: Size, segments: Segments | None) -> Tensor:
    """All steps, or only the nodes of the segments."""
    if segments is None:
        return context.xp.arange(steps, "float64", context.like)
    return context.constant(segments.times, "float64")


def with_doppler_shift(
    context: Context,
    links: Links,
    drawn: Drawn,
    steps: Size,
    sampling_frequency: Any,
    segments: Segments | None,
    train_start: Tensor = None,
) -> Drawn:
    """What a window drew, multiplied by `exp(2πj doppler_shift t)`, or by the phasor of a train.

    `train_start` [B or 1, P or 1, 1] is how many seconds the train has run at the first step.
    """
    if links.train is None and not links.doppler_shifts.any():
        return drawn
    times = step_times(context, steps, segments)
    if links.train is None:
        shifts = context.constant(links.doppler_shifts[None, :, None], "float64")
        cycles = shifts / sampling_frequency * times
    else:
        cycles = links.train.cycles(context.xp, train_start + times / sampling_frequency)
    (coefficients, basis), phasors = drawn, context.phasor(cycles)
    if basis is None:
        return coefficients * phasors[:, :, None, None], None
    return coefficients, _ShiftedBasis(basis, phasors)


def from_waves(
    context: Context,
    coefficients: Tensor,
    frequencies: Tensor,
    amplitudes: Tensor,
    steps: Size,
    segments: Segments | None,
    start: Tensor = 0.0,
) -> Drawn:
    """Fading whose coefficients weight waves, from the step `start` on.

    `frequencies` are in cycles per step. A long window is summed at once, as its basis would
    take more memory than its taps.
    """
    run_length = waves.run_length(context.xp, coefficients, frequencies, steps)
    if segments is None and not (isinstance(steps, int) and steps <= run_length):
        return waves.synthesise(context, coefficients, frequencies, amplitudes, steps, start), None
    times = start + step_times(context, steps, segments)
    values = waves.wave_values(context, frequencies, amplitudes, times)
    return coefficients, WaveBasis(context.xp, values)
