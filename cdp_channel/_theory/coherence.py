"""The coherence bandwidth and time of one link: where its correlation first falls to a level.

A correlation is a sum of phasors that turn as the distance grows: one for each delay over
frequency, and one for each Doppler frequency over time. Its magnitude may dip and recover, so the
first crossing must be searched for. The phasors' rates bound how fast it can fall. Far above the
level the search therefore takes long strides, and misses nothing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .. import _checks
from .._array import Array
from .._model.links import Links
from .covariance import delay_ranges, doppler_powers, time_correlation

# In cycles of the slowest beat between two phasors:
_SEARCH_CYCLES = 2048  # The search ends here.
_SURE_CYCLES = 16  # If it had to end before this, infinity is not a sure answer.
_FINEST_STEPS = 32  # In a cycle of the fastest beat.
_CHUNK, _MAX_CHUNKS = 256, 1024  # Distances that are tried at once, and how often.
_NOTABLE_POWER = 1e-3  # Of the total. Among very many delays, a weaker one's beat says nothing.


def _first_crossing(
    correlation: Callable[[Array], Array],
    threshold: float,
    *,
    fastest: float,
    mean: float,
    slowest: float,
) -> float:
    """The first distance at which the correlation's magnitude is down to `threshold`, or infinity.

    Its phasors beat by at most `fastest` cycles over a unit of distance, and by at least `slowest`.
    With `mean` as the mean over their powers, the magnitude falls no faster than `2π mean`.
    """
    power, finest = abs(correlation(np.zeros(1))[0]), 1 / (_FINEST_STEPS * fastest)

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
    """Whether one of the phasors that keep their magnitude outweighs all the others."""
    return bool(2 * steady_powers.max(initial=0) - total > threshold * total)


def bandwidth(links: Links, link: int, threshold: float) -> float:
    """In hertz."""
    middles, widths, powers = ranges = delay_ranges(links, link)
    span = np.max(middles + widths / 2) - np.min(middles - widths / 2)
    if span == 0 or _always_above(powers[widths == 0], powers.sum(), threshold):
        return math.inf
    order = np.argsort(middles)
    median = middles[order][np.searchsorted(np.cumsum(powers[order]), powers.sum() / 2)]
    mean = float(np.average(np.abs(middles - median) + widths / 2, weights=powers))
    gaps = np.diff(np.unique(middles[powers > _NOTABLE_POWER * powers.sum()]))
    slowest = float(np.min(gaps, initial=span, where=gaps > 1e-9 * span))
    return _first_crossing(ranges.correlation, threshold, fastest=span, mean=mean, slowest=slowest)


def time(links: Links, link: int, threshold: float) -> float:
    """In seconds."""
    scatter, rays = doppler_powers(links, link)
    band_edge = links.max_doppler[link] * links.spectrum.reach
    # A plane wave keeps its magnitude if it has the same Doppler frequency in every example.
    has_one_speed = links.min_doppler[link] == links.max_doppler[link]
    is_steady = has_one_speed | (abs(links.ray_cosines) < 1e-9)
    if links.clusters:
        is_steady = np.full(rays.shape, links.clusters.heading is not None)
    if links.train is not None:
        band_edge += links.train.max_doppler_frequency
    elif band_edge == 0 or _always_above(rays[is_steady], scatter + rays.sum(), threshold):
        return math.inf
    correlation = functools.partial(time_correlation, links, link)
    return _first_crossing(
        correlation, threshold, fastest=band_edge, mean=math.inf, slowest=band_edge
    )
