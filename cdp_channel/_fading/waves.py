"""Sums of complex waves whose frequencies may differ from one example and link to the next.

Frequencies are in cycles per step and in double precision, so late steps keep their phase. A long
window is cut into "runs", which all use the waves of the first, turned to their starting phase.
"""

from __future__ import annotations

import math
from typing import Any

from .._backends import Ops, Size, Tensor
from .._tensors.arguments import is_one
from .._tensors.context import Context
from .._tensors.products import matmul

_MIN_RUN, _MAX_RUN = 16, 512


def _balanced_run_length(steps: Size, per_link: int) -> int:
    """Making the waves of a run then costs as much as turning the link's coefficients for all."""
    if not isinstance(steps, int):
        return _MAX_RUN
    return min(max(math.isqrt(steps * per_link), _MIN_RUN), _MAX_RUN)


def run_length(xp: Ops, coefficients: Tensor, frequencies: Tensor, steps: Size) -> int:
    """The most steps in a run. Waves that all examples and links share cost next to nothing."""
    if all(is_one(size) for size in xp.shape(frequencies)[:2]):
        return _MAX_RUN
    return _balanced_run_length(steps, math.prod(xp.shape(coefficients)[2:4]))


def synthesis_scratch(steps: int, rank: int, per_link: int, shared_waves: bool) -> int:
    """The complex numbers that `synthesise` holds for each example and link."""
    length = _MAX_RUN if shared_waves else _balanced_run_length(steps, per_link)
    scratch = 0 if shared_waves else 4 * rank * min(steps, length)
    if steps > length:
        scratch += rank * (per_link + 4) * -(-steps // length) + 2 * per_link * steps
    return scratch


def wave_values(context: Context, frequencies: Tensor, amplitudes: Tensor, times: Tensor) -> Tensor:
    """[..., K, T], for frequencies and amplitudes [..., K] at the times [T]."""
    return context.phasor(frequencies[..., None] * times, amplitudes[..., None])


def synthesise(
    context: Context,
    coefficients: Tensor,
    frequencies: Tensor,
    amplitudes: Tensor,
    steps: Any,
    start: Any = 0.0,
) -> Tensor:
    """Coefficients [B, P, N, L, K] of waves [B or 1, P or 1, K], over time: [B, P, N, L, steps]."""
    xp = context.xp
    batch_size, num_links, num_pairs, num_taps, rank = xp.shape(coefficients)
    leading, per_link = [batch_size, num_links], num_pairs * num_taps
    num_runs = -(-steps // run_length(xp, coefficients, frequencies, steps))
    length = -(-steps // num_runs)

    starts = start + xp.arange(num_runs, "float64", context.like) * xp.asarray(length, "float64")
    phasors = context.phasor(frequencies[:, :, None, None, :] * starts[:, None])
    coefficients = xp.reshape(coefficients, [*leading, per_link, rank])
    turned = xp.reshape(coefficients[..., None, :] * phasors, [*leading, per_link * num_runs, rank])

    times = xp.arange(length, "float64", context.like)
    joined = matmul(xp, turned, wave_values(context, frequencies, amplitudes, times))
    joined = xp.reshape(joined, [*leading, per_link, num_runs * length])
    return xp.reshape(xp.contiguous(joined[..., :steps]), [*leading, num_pairs, num_taps, steps])
