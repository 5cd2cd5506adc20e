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

_SEARCH_STEPS = 2**16


def _tap_powers(links: Links, link: int) -> tuple[Array, Array]:
    """The scattered and the plane-wave power of each tap, as a mean over antenna pairs."""
    gains = math.prod((np.abs(f[link]) ** 2).sum(-1).mean(-1) for f in links.factors)
    rays = (np.abs(links.steering[link]) ** 2).mean(-1)
    return links.scatter_powers[link] * gains, links.ray_powers[link] * rays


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


def space_covariance(links: Links, link: int, side: str) -> Array:
    """`E[H Hᴴ] / N_t` for "rx", `E[Hᴴ H] / N_r` for "tx", or that of flattened `H` for "joint"."""
    sizes = (links.num_rx_ant, links.num_tx_ant)
    if side == "joint":
        require_memory(48 * links.num_pairs**2, "The joint covariance", "Ask for one side.")
    result = "atbu" if side == "joint" else "ab" if side == "rx" else "ut"
    pair = {"joint": "bu", "rx": "bt", "tx": "au"}[side]

    def summed(terms: str, *arrays: Array) -> Array:
        return np.einsum(f"l,{terms}->{result}", *arrays, optimize=True)

    matrices = [f[link] @ adjoint(f[link]) for f in links.factors]
    powers = links.scatter_powers[link]
    if len(matrices) == 1:
        total = summed(f"lat{pair}", powers, matrices[0].reshape(-1, *sizes, *sizes))
    else:
        total = summed(f"la{pair[0]},lt{pair[1]}", powers, matrices[0], matrices[1].conj())
    waves = links.steering[link].reshape(-1, *sizes)
    total = total + summed(f"lat,l{pair}", links.ray_powers[link], waves, waves.conj())
    if side == "joint":
        return total.reshape(links.num_pairs, -1)
    return total / (sizes[1] if side == "rx" else sizes[0])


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
