"""The power that a discrete-time filter loses by ending at its last lag."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import zeta

from .._array import Array
from .._model.links import Links
from .covariance import delay_ranges

MAX_LOSS = 0.01

_POINTS_IN_RANGE = 32  # They stand for a delay that is drawn from a range.
_MAX_TERMS = 2**20
_SAFE_LAGS = 12  # A pulse has less than `MAX_LOSS` of its power this far behind its peak.


def _share_after(l_max: int, lags: Array) -> Array:
    """`Σ sinc²(l - lag)` over `l > l_max`, which is the power that a tap at this lag loses.

    All terms have the same sine, and the sum of `1 / (x + k)²` over `k >= 0` is `ζ(2, x)`.
    """
    distance = l_max + 1 - lags
    is_inside = distance >= 0.5
    tail = (
        zeta(2, np.where(is_inside, distance, 1 - distance)) * (np.sin(np.pi * lags) / np.pi) ** 2
    )
    return np.where(is_inside, tail, 1 - tail)


def longest_delay(links: Links) -> float:
    """The latest that any tap with power can come, in seconds."""
    ranges = (delay_ranges(links, link) for link in _distinct_links(links))
    return max(float(np.max(middles + widths / 2)) for middles, widths, _ in ranges)


def _distinct_links(links: Links) -> Array:
    keys = np.stack([links.first_profiles, *(links.delay_spread_range or ())], 1)
    return np.unique(keys, axis=0, return_index=True)[1]


def lost_power(links: Links, bandwidth: float, l_max: int) -> float:
    """The share of its mean power that the worst link has after the lag `l_max`."""
    worst = 0.0
    for link in _distinct_links(links):
        middles, widths, powers = delay_ranges(links, link)
        if np.max(middles + widths / 2) * bandwidth + _SAFE_LAGS < l_max:
            continue
        count = min(_POINTS_IN_RANGE, math.ceil(_MAX_TERMS / powers.size)) if widths.any() else 1
        places = (np.arange(count)[:, None] + 0.5) / count - 0.5
        shares = _share_after(l_max, (middles + places * widths) * bandwidth).mean(0)
        worst = max(worst, float(shares @ powers / powers.sum()))
    return worst


def lag_that_keeps(links: Links, bandwidth: float, margin: int) -> int:
    """A last lag that loses at most `MAX_LOSS`, and lies `margin` or more after every tap."""
    l_max = math.ceil(longest_delay(links) * bandwidth) + margin
    while lost_power(links, bandwidth, l_max) > MAX_LOSS:
        l_max += 1
    return l_max
