"""The Doppler spectrum of a long window, split into a smooth part and its two edges.

An error function hands the power over from the edges to the smooth part. The smooth part forgets
its past within one window, so the bins of an FFT can carry it. The edges, where Jakes' spectrum is
singular, are narrow enough for a few waves. An example is "long" if its window has more Doppler
cycles than the largest Gauss rule covers. Frequencies are in cycles per step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backends import Size, Tensor
from .._model.doppler import DopplerSpectrum
from .._tensors.context import Context
from .gauss_rules import gauss_rule, max_nodes, rule_span
from .segments import Segments

FOLD_TENSORS = 6  # `bin_powers` holds about this many tensors of all its folds at once.


class _Handover(NamedTuple):
    width: float  # Of the error function, in cycles per window.
    depth: float  # Widths from the band's edge to the middle of the error function.
    edge_nodes: int  # For each edge.


def _handover(spectrum: DopplerSpectrum) -> _Handover:
    return _Handover(1.3, 7.5, 96) if spectrum.is_tight else _Handover(0.8, 4.5, 24)


class Bins(NamedTuple):
    """The bins that carry power, in the order 0 to `per_side - 1` and then `-per_side` to -1."""

    fft_size: Size
    per_side: Size
    wraps: Size  # How often a band wider than the sampling frequency folds over, each way.


def _edge_share(context: Context, spectrum: DopplerSpectrum, depth: Tensor) -> Tensor:
    """The share of the spectrum that the edge waves carry, `depth` widths inside the band."""
    return 0.5 * context.xp.erfc((depth - _handover(spectrum).depth) / math.sqrt(2))


def _width(context: Context, spectrum: DopplerSpectrum, cycles: Tensor) -> tuple[Tensor, Tensor]:
    """Which examples are long, and the width of their error function as a share of the band."""
    is_long = cycles > rule_span(spectrum, max_nodes(spectrum))
    return is_long, _handover(spectrum).width / context.xp.where(is_long, cycles, 100.0)


def edge_rule(
    context: Context, spectrum: DopplerSpectrum, cycles: Tensor, all_long: bool
) -> tuple[Tensor, Tensor]:
    """Nodes and weights [..., K] for the band's edges, given the window's [..., 1] cycles.

    An example that is not long gets the Gauss rule of the whole band instead.
    """
    xp, handover = context.xp, _handover(spectrum)
    per_edge = handover.edge_nodes if all_long else max_nodes(spectrum) // 2
    # The depth goes as s², which removes the singularity of Jakes' spectrum.
    s, ds = (part[per_edge:] for part in np.polynomial.legendre.leggauss(2 * per_edge))
    if spectrum.is_tight:  # Half a symmetric rule is exact only for Jakes, which is even in s.
        s, ds = np.polynomial.legendre.leggauss(per_edge)
        s, ds = (s + 1) / 2, ds / 2
    depth = context.constant(2 * handover.depth * s**2, "float64")
    depth_step = context.constant(4 * handover.depth * s * ds, "float64")
    is_long, width = _width(context, spectrum, cycles)
    nodes = 1 - width * depth
    weights = (
        spectrum.density(xp, nodes) * _edge_share(context, spectrum, depth) * width * depth_step
    )
    nodes, weights = xp.concat([-nodes, nodes], -1), xp.concat([weights, weights], -1)
    if all_long:
        return nodes, weights
    whole = [
        context.constant(part, "float64") for part in gauss_rule(spectrum, max_nodes(spectrum))
    ]
    return xp.where(is_long, nodes, whole[0]), xp.where(is_long, weights, whole[1])


def bin_powers(
    context: Context, spectrum: DopplerSpectrum, band_edge: Tensor, steps: Size, bins: Bins
) -> Tensor:
    """The power [..., bins] of the smooth part, for bands that end at `band_edge` [..., 1]."""
    xp = context.xp
    fft_size, per_side, wraps = (xp.asarray(size, "float64") for size in bins)
    index = xp.arange(bins.per_side, "float64", context.like)
    frequencies = xp.concat([index, index - per_side], 0) / fft_size
    folds = xp.arange(2 * bins.wraps + 1, "float64", context.like) - wraps
    cycles = band_edge[..., None] * xp.asarray(steps - 1, "float64")
    is_long, width = _width(context, spectrum, cycles)
    band_edge = xp.where(is_long, band_edge[..., None], 1.0)
    x = xp.abs(frequencies + folds[:, None]) / band_edge
    is_inside = is_long & (x < 1 - 1e-3 * width)
    x = xp.where(is_inside, x, 0.0)
    density = (
        spectrum.density(xp, x) * (1 - _edge_share(context, spectrum, (1 - x) / width)) / band_edge
    )
    return xp.sum(xp.where(is_inside, density, 0.0), -2) / fft_size


def _zero_filled(context: Context, values: Tensor, bins: Bins, size: Size) -> Tensor:
    """`values` [..., bins] in the order of an FFT of `size` points."""
    xp = context.xp
    gap = xp.zeros([*xp.shape(values)[:-1], size - 2 * bins.per_side], values)
    return xp.concat([values[..., : bins.per_side], gap, values[..., bins.per_side :]], -1)


def sum_bins(context: Context, values: Tensor, bins: Bins, steps: Size) -> Tensor:
    """The first `steps` of the inverse FFT of `values` [..., bins]."""
    return context.xp.ifft(_zero_filled(context, values, bins, bins.fft_size))[..., :steps]


def sum_bins_at_nodes(context: Context, values: Tensor, bins: Bins, segments: Segments) -> Tensor:
    """`sum_bins` at the nodes of segments of D steps, and at no other step.

    At the steps `s D + n` of one node, bin `m` turns as `exp(2πj m n / F) exp(2πj m s / S)`, with
    F the FFT size and `S = F / D`. So bins that lie S apart fold onto one, and an FFT of S points
    is enough.
    """
    xp = context.xp
    short_size = bins.fft_size // segments.length
    num_folds = -(-2 * bins.per_side // short_size)
    index = np.r_[0 : bins.per_side, -bins.per_side : 0]
    per_node = []
    for node in segments.nodes:
        phasors = np.exp(2j * np.pi * index * node / bins.fft_size) / segments.length
        turned = values * context.constant(phasors, context.complex_dtype)
        filled = _zero_filled(context, turned, bins, num_folds * short_size)
        folded = xp.sum(xp.reshape(filled, [-1, num_folds, short_size]), 1)
        per_node.append(xp.ifft(folded)[:, : segments.count])
    return xp.reshape(xp.stack(per_node, -1), [*xp.shape(values)[:-1], len(segments.times)])
