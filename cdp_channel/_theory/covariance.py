"""The exact second-order statistics of one link."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .._checks import Array
from .._memory import require_memory
from .._model.correlation import adjoint, toeplitz
from .._model.links import Links
from .._model.space import Factors

_SEARCH_STEPS = 2**16


def _tap_powers(links: Links, link: int) -> tuple[Array, Array]:
    """The scattered and the plane-wave power of each tap, as a mean over antenna pairs."""
    scatter, rays = links.table.powers(links.rows[link], links.gains[link] * links.space.gain)
    return scatter, rays


def frequency_correlation(links: Links, link: int, offsets: Array) -> Array:
    """`E[h(f + offset) h(f)*]`."""
    scatter, rays = _tap_powers(links, link)
    return np.exp(-2j * np.pi * np.outer(offsets, links.delays[link])) @ (scatter + rays)


def time_correlation(links: Links, link: int, lags: Array) -> Array:
    """`E[h(t + lag) h(t)*]`, as a mean over the range of speeds."""
    scatter, rays = (powers.sum() for powers in _tap_powers(links, link))
    low, high = links.min_doppler[link], links.max_doppler[link]
    nodes, weights = np.polynomial.legendre.leggauss(16 if high > low else 1)
    panels = 1 + int((high - low) * links.spectrum.reach * np.max(lags) / 2)
    total = np.zeros(len(lags), complex)
    for panel in range(panels):
        cycles = np.outer(lags, low + (high - low) * (panel + (nodes + 1) / 2) / panels)
        scattered = links.spectrum.autocorrelation(links.spectrum.reach * cycles)
        ray = np.exp(2j * np.pi * links.ray_cosine * cycles)
        total += (scatter * scattered + rays * ray) @ weights
    return total / (2 * panels)


def over_grid(correlation: Callable[[Array], Array], step: float, size: int) -> Array:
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


def _scatter_sum(factors: Factors, powers: Array, sizes: tuple[int, int], side: str) -> Array:
    amplitudes = np.sqrt(powers)[..., None, None]
    if factors.right is None or side == "joint":
        return _side_sum((amplitudes * factors.joint()).swapaxes(-1, -2).reshape(-1, *sizes), side)
    own, other = (factors.left, factors.right)[:: 1 if side == "rx" else -1]
    reach = (np.abs(other) ** 2).sum(-2, keepdims=True)  # The power in each of its columns.
    if factors.weights is None:
        reach = reach.sum(-1, keepdims=True)
    else:
        reach = reach @ (factors.weights.swapaxes(-1, -2) if side == "rx" else factors.weights) ** 2
    return _outer_sum(amplitudes * own * np.sqrt(reach))


def space_covariance(links: Links, link: int, side: str) -> Array:
    """`E[H Hᴴ] / N_t` for "rx", `E[Hᴴ H] / N_r` for "tx", or that of flattened `H` for "joint"."""
    space, table, rows = links.space, links.table, links.rows[link : link + 1]
    if side == "joint":
        need = 48 * links.num_pairs**2 * (1 + table.length)
        require_memory(need, "The joint covariance", "Ask for one side.")
    scatter, rays = table.powers(rows, links.gains[link])
    total = _scatter_sum(space.factors(table, rows), scatter, space.sizes, side)
    total = total + _side_sum(np.sqrt(rays)[..., None, None] * space.steering(table, rows), side)
    return total / {"joint": 1, "rx": space.sizes[1], "tx": space.sizes[0]}[side]


def coherence(correlation: Callable[[Array], Array], step: float, threshold: float) -> float:
    """The first distance at which the correlation's magnitude is down to `threshold`.

    `step` resolves the fastest change. Infinite if there is none within 65,536 steps.
    """
    power = abs(correlation(np.zeros(1))[0])

    def excess(distances: Array) -> Array:
        return np.abs(correlation(distances)) - threshold * power

    for start in range(0, _SEARCH_STEPS, 256):
        grid = step * np.arange(start, start + 257)
        below = np.flatnonzero(excess(grid) <= 0)
        if below.size:
            ends = grid[below[0] - 1 : below[0] + 1]
            return float(brentq(lambda x: excess(np.array([x]))[0], *ends, xtol=1e-9 * step))
    return math.inf


def _always_above(powers: Array, threshold: float) -> bool:
    return bool(2 * powers.max() - powers.sum() > threshold * powers.sum())


def coherence_bandwidth(links: Links, link: int, threshold: float) -> float:
    powers = np.add(*_tap_powers(links, link))
    span = np.ptp(links.delays[link][powers > 0])
    if span == 0 or _always_above(powers, threshold):
        return math.inf
    return coherence(lambda f: frequency_correlation(links, link, f), 1 / (32 * span), threshold)


def coherence_time(links: Links, link: int, threshold: float) -> float:
    scatter, rays = (powers.sum() for powers in _tap_powers(links, link))
    edge = links.max_doppler[link] * links.spectrum.reach
    if edge == 0:
        return math.inf
    steady = links.min_doppler[link] == links.max_doppler[link] or abs(links.ray_cosine) < 1e-9
    if steady and rays - scatter > threshold * (rays + scatter):
        return math.inf
    return coherence(lambda t: time_correlation(links, link, t), 1 / (32 * edge), threshold)
