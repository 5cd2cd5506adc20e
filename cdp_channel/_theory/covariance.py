"""The exact correlation of one link over frequency and over time.

Taps are uncorrelated, so each correlation is a sum over taps, weighted by their powers. What an
example draws is averaged over: its member of an ensemble, its delay spread and its speed.
`link` is the index of a link among the `Links`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._array import Array
from .._memory import require_memory
from .._model.correlation import toeplitz
from .._model.links import Links

_BLOCK = 2**21  # Complex numbers handled at a time.
# The mean over a range of speeds is a Gauss-Legendre rule on each of some intervals.
_NODES, _CYCLES_PER_INTERVAL = 16, 2


class DelayRanges(NamedTuple):
    """A tap's delay is uniform over a range if the delay spread is. Otherwise its width is 0."""

    middles: Array  # Seconds, [ranges].
    widths: Array
    powers: Array

    def correlation(self, offsets: Array) -> Array:
        """At these offsets in hertz. A range gives the phasor of its middle, times a sinc."""
        total, count = np.zeros(len(offsets), complex), self.powers.size
        for part in np.array_split(np.arange(count), 1 + count * len(offsets) // _BLOCK):
            waves = np.exp(-2j * np.pi * np.outer(offsets, self.middles[part]))
            total += (waves * np.sinc(np.outer(offsets, self.widths[part]))) @ self.powers[part]
        return total


def _tap_powers(links: Links, link: int) -> tuple[Array, Array]:
    """The scattered and the plane-wave power [members, L], each times its member's probability."""
    indices = links.member_indices(link)
    return links.table.powers(
        indices, links.gains[link] * links.weights[indices, None] * links.spatial_model.gain
    )


def delay_ranges(links: Links, link: int) -> DelayRanges:
    """The distinct ranges among all taps of all members."""
    indices, powers = links.member_indices(link), np.add(*_tap_powers(links, link))
    low = high = links.table["delays"][indices]
    if links.delay_spread_range is not None:
        own = links.table.delay_spreads[indices, None]
        scales = (
            np.divide(s[link], own, np.ones_like(own), where=own > 0)
            for s in links.delay_spread_range
        )
        low, high = (low * scale for scale in scales)
    # As complex numbers, the two ends are sorted and compared together.
    ends, index = np.unique((low + 1j * high)[powers > 0], return_inverse=True)
    low, high = ends.real, ends.imag
    return DelayRanges((low + high) / 2, high - low, np.bincount(index, powers[powers > 0]))


def frequency_correlation(links: Links, link: int, offsets: Array) -> Array:
    """`E[h(f + offset) h(f)*]`, as a mean over members and delay spreads."""
    return delay_ranges(links, link).correlation(offsets)


def doppler_powers(links: Links, link: int) -> tuple[float, Array]:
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
    scatter, rays = doppler_powers(links, link)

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
    nodes, weights = np.polynomial.legendre.leggauss(_NODES if high > low else 1)
    cycles_apart = (high - low) * links.spectrum.reach * np.max(lags)  # Slowest and fastest.
    num_intervals = 1 + int(cycles_apart / _CYCLES_PER_INTERVAL)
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
