"""Sums of complex waves whose frequencies may differ from one example and link to the next.

Frequencies are in cycles per step and in double precision, so late steps keep their phase.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backends import Ops, Size, Tensor
from .._model.doppler import DopplerSpectrum
from .._tensors.context import Context
from .._tensors.products import matmul
from .gauss_rules import MAX_NODES, gauss_rule, rule_span
from .segments import Segments

_MIN_RUN, _MAX_RUN = 16, 512

# A long window splits the spectrum with an error function into a smooth part and its two edges.
# With this width, in cycles per window, the smooth part forgets its past within one window.
_WIDTH = 0.8
_DEPTH = 4.5  # Widths from the edge to the middle of the error function.
_EDGE_NODES = 24  # For each edge.
FOLD_TENSORS = 6  # `bin_powers` holds about this many tensors of all its folds at once.


def _run_length(steps: Size, rows: int | None) -> int:
    """A long window is cut into runs that reuse the same waves, turned in phase.

    If only `rows` coefficients share their waves, making those and turning these are balanced.
    """
    if rows is None or not isinstance(steps, int):
        return _MAX_RUN
    return min(max(math.isqrt(steps * rows), _MIN_RUN), _MAX_RUN)


def reuse_length(xp: Ops, coefficients: Tensor, frequencies: Tensor, steps: Size) -> int:
    """The length of a run for these coefficients and waves."""
    shared = all(isinstance(n, int) and n == 1 for n in xp.shape(frequencies)[:2])
    return _run_length(steps, None if shared else math.prod(xp.shape(coefficients)[2:4]))


def synthesis_scratch(steps: int, size: int, rows: int, shared: bool) -> int:
    """The complex numbers that `synthesise` holds for each example and link."""
    length = _run_length(steps, None if shared else rows)
    own_waves = 0 if shared else 4 * size * min(steps, length)
    return own_waves + (steps > length) * (
        size * (rows + 4) * -(-steps // length) + 2 * rows * steps
    )


def wave_basis(context: Context, frequencies: Tensor, amplitudes: Tensor, times: Tensor) -> Tensor:
    """[..., K] frequencies and amplitudes at [T] times: [..., K, T]."""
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
    batch, links, pairs, taps, size = xp.shape(coefficients)
    rows, shape = pairs * taps, [batch, links, pairs, taps, steps]
    longest = reuse_length(xp, coefficients, frequencies, steps)
    coefficients = xp.reshape(coefficients, [batch, links, rows, size])
    runs = -(-steps // longest)
    length = -(-steps // runs)
    starts = start + xp.arange(runs, "float64", context.like) * xp.asarray(length, "float64")
    turns = context.phasor(frequencies[:, :, None, None, :] * starts[:, None])
    turned = xp.reshape(coefficients[..., None, :] * turns, [batch, links, rows * runs, size])
    times = xp.arange(length, "float64", context.like)
    joined = matmul(xp, turned, wave_basis(context, frequencies, amplitudes, times))
    joined = xp.reshape(joined, [batch, links, rows, runs * length])
    return xp.reshape(xp.contiguous(joined[..., :steps]), shape)


def _edge_share(context: Context, depth: Tensor) -> Tensor:
    """The share of the spectrum that the edge waves carry, `depth` widths inside the band."""
    return 0.5 * context.xp.erfc((depth - _DEPTH) / math.sqrt(2))


def _width(context: Context, spectrum: DopplerSpectrum, cycles: Tensor) -> tuple[Tensor, Tensor]:
    """Which examples are long, and their width as a fraction of the band."""
    long = cycles > rule_span(spectrum, MAX_NODES)
    return long, _WIDTH / context.xp.where(long, cycles, 100.0)


def edge_rule(
    context: Context, spectrum: DopplerSpectrum, cycles: Tensor, all_long: bool
) -> tuple[Tensor, Tensor]:
    """Nodes and weights [..., K] for the band's edges, given the window's [..., 1] cycles.

    An example too slow to be split gets the Gauss rule of the whole band instead.
    """
    xp = context.xp
    half = _EDGE_NODES if all_long else MAX_NODES // 2
    # The depth goes as s², which removes the singularity of Jakes' spectrum.
    s, ds = (part[half:] for part in np.polynomial.legendre.leggauss(2 * half))
    depth = context.constant(2 * _DEPTH * s**2, "float64")
    step = context.constant(4 * _DEPTH * s * ds, "float64")
    long, width = _width(context, spectrum, cycles)
    nodes = 1 - width * depth
    weights = spectrum.density(xp, nodes) * _edge_share(context, depth) * width * step
    nodes, weights = xp.concat([-nodes, nodes], -1), xp.concat([weights, weights], -1)
    if all_long:
        return nodes, weights
    whole = [context.constant(part, "float64") for part in gauss_rule(spectrum, MAX_NODES)]
    return xp.where(long, nodes, whole[0]), xp.where(long, weights, whole[1])


def bin_powers(
    context: Context,
    spectrum: DopplerSpectrum,
    edge: Tensor,
    steps: Any,
    size: Any,
    half: Any,
    wraps: Any,
) -> Tensor:
    """The power of the smooth part in the bins 0 .. half - 1 and -half .. -1 of an FFT.

    `edge` [..., 1] is the band's edge in cycles per step. A band wider than the sampling
    frequency folds over up to `wraps` times each way.
    """
    xp = context.xp
    index = xp.arange(half, "float64", context.like)
    bins = xp.concat([index, index - xp.asarray(half, "float64")], 0) / xp.asarray(size, "float64")
    folds = xp.arange(2 * wraps + 1, "float64", context.like) - xp.asarray(wraps, "float64")
    long, width = _width(context, spectrum, edge[..., None] * xp.asarray(steps - 1, "float64"))
    edge = xp.where(long, edge[..., None], 1.0)
    x = xp.abs(bins + folds[:, None]) / edge
    inside = long & (x < 1 - 1e-3 * width)
    x = xp.where(inside, x, 0.0)
    density = spectrum.density(xp, x) * (1 - _edge_share(context, (1 - x) / width)) / edge
    return xp.sum(xp.where(inside, density, 0.0), -2) / xp.asarray(size, "float64")


def from_bins(context: Context, bins: Tensor, size: Any, half: Any, steps: Any) -> Tensor:
    """The first `steps` values of the waves in `bins`, which are ordered as in `bin_powers`."""
    xp = context.xp
    gap = xp.zeros([*xp.shape(bins)[:-1], size - 2 * half], bins)
    return xp.ifft(xp.concat([bins[..., :half], gap, bins[..., half:]], -1))[..., :steps]


def bins_at_nodes(context: Context, bins: Tensor, size: int, segments: Segments) -> Tensor:
    """`from_bins` at the nodes alone.

    At the steps `s D + n` of one node, bin `m` turns as `exp(2πj m n / size) exp(2πj m s / S)`,
    with `S = size / D`. So bins that lie `S` apart fold onto one, and that short FFT is enough.
    """
    xp, short = context.xp, size // segments.length
    *batch, count = xp.shape(bins)
    half, folds = count // 2, -(-count // short)
    index = np.r_[0:half, -half:0]
    gap = xp.zeros([*batch, folds * short - count], bins)
    columns = []
    for node in segments.nodes:
        turns = np.exp(2j * np.pi * index * node / size) / segments.length
        turned = bins * context.constant(turns, context.complex_dtype)
        spread = xp.concat([turned[..., :half], gap, turned[..., half:]], -1)
        folded = xp.sum(xp.reshape(spread, [-1, folds, short]), 1)
        columns.append(xp.ifft(folded)[:, : segments.count])
    return xp.reshape(xp.stack(columns, -1), [*batch, len(segments.times)])
