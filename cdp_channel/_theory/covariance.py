"""The exact second-order statistics of one link."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .. import _checks
from .._array import Array
from .._memory import require_memory
from .._model.correlation import adjoint, toeplitz
from .._model.links import Links
from .._model.spatial_model import SpatialFactors

_SEARCH_CYCLES, _SURE_CYCLES = 2048, 16  # Of the slowest beat between two parts.
_CHUNK, _MAX_CHUNKS = 256, 1024
_BLOCK = 2**21  # Complex numbers handled at a time.


def _tap_powers(links: Links, link: int) -> tuple[Array, Array]:
    """The scattered and the plane-wave power [members, L], each times its member's probability."""
    indices = links.member_indices(link)
    return links.table.powers(
        indices, links.gains[link] * links.weights[indices, None] * links.spatial_model.gain
    )


def delay_ranges(links: Links, link: int) -> tuple[Array, Array, Array]:
    """The distinct ranges over which delays are uniform: their middles, widths and powers."""
    indices, powers = links.member_indices(link), np.add(*_tap_powers(links, link))
    low = high = links.table["delays"][indices]
    if links.delay_spread_range is not None:
        own = links.table.delay_spreads[indices, None]
        scales = (
            np.divide(s[link], own, np.ones_like(own), where=own > 0)
            for s in links.delay_spread_range
        )
        low, high = (low * scale for scale in scales)
    ends, index = np.unique((low + 1j * high)[powers > 0], return_inverse=True)
    low, high = ends.real, ends.imag
    return (low + high) / 2, high - low, np.bincount(index, powers[powers > 0])


def _over_delays(middles: Array, widths: Array, powers: Array, offsets: Array) -> Array:
    total = np.zeros(len(offsets), complex)
    for part in np.array_split(np.arange(powers.size), 1 + powers.size * len(offsets) // _BLOCK):
        waves = np.exp(-2j * np.pi * np.outer(offsets, middles[part]))
        total += (waves * np.sinc(np.outer(offsets, widths[part]))) @ powers[part]
    return total


def frequency_correlation(links: Links, link: int, offsets: Array) -> Array:
    """`E[h(f + offset) h(f)*]`, as a mean over members and delay spreads."""
    return _over_delays(*delay_ranges(links, link), offsets)


def _doppler_powers(links: Links, link: int) -> tuple[float, Array]:
    """The scattered power, and that of the plane waves from each angle.

    Paths take random directions, and so have the spectrum of scatter.
    """
    scatter, rays = _tap_powers(links, link)
    has_paths = links.table.has_paths[links.member_indices(link)]
    fixed = rays[~has_paths].sum(0) @ links.tap_has_angle
    return float(scatter.sum() + rays[has_paths].sum()), fixed


def _at_one_speed(links: Links, link: int) -> Callable[[Array], Array]:
    """The autocorrelation, as a function of the cycles of the maximum Doppler frequency."""
    if links.clusters:
        return links.clusters.autocorrelation()
    scatter, rays = _doppler_powers(links, link)

    def at(cycles: Array) -> Array:
        scattered = links.spectrum.autocorrelation(links.spectrum.reach * cycles)
        return (
            scatter * scattered + np.exp(2j * np.pi * links.ray_cosines * cycles[..., None]) @ rays
        )

    return at


def time_correlation(links: Links, link: int, lags: Array) -> Array:
    """`E[h(t + lag) h(t)*]`, as a mean over the range of speeds."""
    at_one_speed = _at_one_speed(links, link)
    low, high = links.min_doppler[link], links.max_doppler[link]
    nodes, weights = np.polynomial.legendre.leggauss(16 if high > low else 1)
    num_intervals = 1 + int((high - low) * links.spectrum.reach * np.max(lags) / 2)
    total = np.zeros(len(lags), complex)
    for interval in range(num_intervals):
        cycles = np.outer(lags, low + (high - low) * (interval + (nodes + 1) / 2) / num_intervals)
        total += at_one_speed(cycles) @ weights
    if links.train is not None:
        total *= links.train.autocorrelation(lags)
    return total / (2 * num_intervals) * np.exp(2j * np.pi * links.doppler_shifts[link] * lags)


def covariance_matrix(correlation: Callable[[Array], Array], step: float, size: int) -> Array:
    """The covariance matrix of `size` values that lie `step` apart."""
    require_memory(48 * size**2, f"A covariance matrix of size {size:,}", "Use a smaller grid.")
    return toeplitz(correlation(step * np.arange(size)))


def _outer_sum(columns: Array) -> Array:
    """`Σ A Aᴴ` over the matrices `A` in [..., n, k]."""
    flat = np.moveaxis(columns, -2, 0).reshape(columns.shape[-2], -1)
    return flat @ adjoint(flat)


def _side_sum(matrices: Array, side: str) -> Array:
    """The sum over [..., N_r, N_t] of `H Hᴴ`, of `Hᴴ H`, or of the flattened outer product."""
    if side == "joint":
        return _outer_sum(matrices.reshape(-1, math.prod(matrices.shape[-2:]), 1))
    return _outer_sum(matrices if side == "rx" else adjoint(matrices))


def _scatter_sum(
    factors: SpatialFactors, powers: Array, sizes: tuple[int, int], side: str
) -> Array:
    """`_side_sum` of the scattered parts, in expectation, from their factors."""
    amplitudes = np.sqrt(powers)[..., None, None]
    if factors.right is None or side == "joint":
        return _side_sum((amplitudes * factors.joint()).swapaxes(-1, -2).reshape(-1, *sizes), side)
    own, other = (factors.left, factors.right) if side == "rx" else (factors.right, factors.left)
    other_powers = (np.abs(other) ** 2).sum(-2, keepdims=True)  # The power in each of its columns.
    if factors.weights is None:
        other_powers = other_powers.sum(-1, keepdims=True)
    else:
        other_powers = (
            other_powers
            @ (factors.weights.swapaxes(-1, -2) if side == "rx" else factors.weights) ** 2
        )
    return _outer_sum(amplitudes * own * np.sqrt(other_powers))


def space_covariance(links: Links, link: int, side: str) -> Array:
    """`E[H Hᴴ] / N_t` for "rx", `E[Hᴴ H] / N_r` for "tx", or that of flattened `H` for "joint"."""
    spatial_model, table, indices = links.spatial_model, links.table, links.member_indices(link)
    each = table.num_taps * (
        links.num_pairs**2 if side == "joint" else spatial_model.entries_per_tap(table)
    )
    if side == "joint":
        require_memory(96 * each, "The joint covariance", "Ask for one side.")
    total: Any = 0
    for part in np.array_split(indices, min(1 + indices.size * each // _BLOCK, indices.size)):
        scatter, rays = table.powers(part, links.gains[link] * links.weights[part, None])
        waves = np.sqrt(rays)[..., None, None] * spatial_model.plane_waves(table, part)
        total = total + _scatter_sum(
            spatial_model.factors(table, part), scatter, spatial_model.antennas, side
        )
        total = total + _side_sum(waves, side)
    return (
        total / {"joint": 1, "rx": spatial_model.antennas[1], "tx": spatial_model.antennas[0]}[side]
    )


def coherence(
    correlation: Callable[[Array], Array],
    threshold: float,
    fastest: float,
    mean: float,
    slowest: float,
) -> float:
    """The first distance at which the correlation's magnitude is down to `threshold`, or infinity.

    Its parts turn against each other by at most `fastest` cycles over a unit of distance, and by at
    least `slowest`. With `mean` as the mean over their powers, it falls no faster than `2π mean`.
    So far above the threshold the search takes long strides, and misses nothing.
    """
    power, finest = abs(correlation(np.zeros(1))[0]), 1 / (32 * fastest)

    def excess(distances: Array) -> Array:
        return np.abs(correlation(distances)) / power - threshold

    start, margin = 0.0, 1 - threshold
    for _ in range(_MAX_CHUNKS):
        step = max(margin / (4 * math.pi * mean), finest)
        grid = start + step * np.arange(_CHUNK + 1)
        margins = excess(grid)
        is_safe = margins > (0 if step == finest else 2 * math.pi * mean * step)
        last = _CHUNK if is_safe.all() else int(is_safe.argmin())
        if margins[last] <= 0:
            ends = grid[last - 1 : last + 1]
            return float(brentq(lambda x: excess(np.array([x]))[0], *ends, xtol=1e-9 * finest))
        start, margin = grid[last], margins[last]
        if start * slowest > _SEARCH_CYCLES:
            break
    if start * slowest < _SURE_CYCLES:
        _checks.warn(
            f"The correlation stays above threshold={threshold} up to {start:.3g}, where the "
            "search ends. It may fall further out, so the result of infinity is not sure."
        )
    return math.inf


def _always_above(steady_powers: Array, total: float, threshold: float) -> bool:
    """Whether one of the parts that keep their magnitude outweighs all the others."""
    return bool(2 * steady_powers.max(initial=0) - total > threshold * total)


def coherence_bandwidth(links: Links, link: int, threshold: float) -> float:
    middles, widths, powers = ranges = delay_ranges(links, link)
    span = np.max(middles + widths / 2) - np.min(middles - widths / 2)
    if span == 0 or _always_above(powers[widths == 0], powers.sum(), threshold):
        return math.inf
    order = np.argsort(middles)
    median = middles[order][np.searchsorted(np.cumsum(powers[order]), powers.sum() / 2)]
    mean = float(np.average(np.abs(middles - median) + widths / 2, weights=powers))
    # Among very many delays the closest two say nothing, as each has so little power.
    gaps = np.diff(np.unique(middles[powers > 1e-3 * powers.sum()]))
    slowest = float(np.min(gaps, initial=span, where=gaps > 1e-9 * span))
    return coherence(lambda f: _over_delays(*ranges, f), threshold, span, mean, slowest)


def coherence_time(links: Links, link: int, threshold: float) -> float:
    scatter, rays = _doppler_powers(links, link)
    edge = links.max_doppler[link] * links.spectrum.reach
    steady_powers = (links.min_doppler[link] == links.max_doppler[link]) | (
        abs(links.ray_cosines) < 1e-9
    )
    if links.clusters:  # Its line of sight turns at one frequency only if the heading is fixed.
        steady_powers = np.full(rays.shape, links.clusters.heading is not None)
    if links.train is not None:
        edge += links.train.max_doppler_frequency
    elif edge == 0 or _always_above(rays[steady_powers], scatter + rays.sum(), threshold):
        return math.inf
    return coherence(lambda t: time_correlation(links, link, t), threshold, edge, math.inf, edge)
