"""Checks that frequency responses are what the model assumes. Each gives a `Finding`, or None.

Independent taps give every subcarrier the same power, and every two the correlation that belongs
to their distance. Samples are [snapshots, antenna pairs, subcarriers], by rising frequency.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from ..._array import Array
from ..._model.correlation import adjoint
from ..data.band import Band, Covariance
from ..data.path_loss import at_unit_power
from ..data.responses import Responses
from ..data.shapes import evenly_spaced
from ..data.subcarriers import correlations
from ..estimate.delays import FoundTaps
from . import observations
from .findings import Finding, Findings
from .independence import independent_count, is_at_rest

_RIPPLE_DB = 3.0
_NEARBY = 8  # Pairs of subcarriers that stand for a distance.
_LEAST_MISFIT, _CLEAR = 0.005, 4.0  # Of a jump: its power, and its ratio to the usual misfit.
_FALSE_ALARMS = 1e-3  # Smooth responses whose misfit by chance would pass for a jump.
_JUMP_ERRORS = 5  # Standard errors, or usual differences, by which a pair must stand out.
_RIPPLE_BY_CHANCE_DB = 20  # The range of levels that fading gives, over the root of the snapshots.
_SPACINGS_KHZ = 15, 78.125  # Of 3GPP and of Wi-Fi, which also use these times a power of 2.
_ONE_MAGNITUDE = 1e-3  # The relative deviation below which magnitudes count as equal.
_BENT = 1e-4  # Radians by which the steps of a phase differ if it is no line.
_SURPLUS_FACTOR, _SURPLUS = 1.5, 3  # Taps may have so many times the data's directions, and more.


def spacing_in_kilohertz(hertz: Array) -> Finding | None:
    """For the spacings of 3GPP and of Wi-Fi, given in kilohertz."""
    gap = float(np.diff(np.sort(hertz)).min())
    octaves = [math.log2(gap / base) for base in _SPACINGS_KHZ]
    if gap > 1e3 or all(abs(x - round(x)) > 1e-4 or x < -0.5 for x in octaves):
        return None
    return Finding("spacing", gap=gap)


def unshared_delays(data: Responses) -> Findings:
    band, size = data.band, math.prod(data.antennas) * data.band.size
    sample = at_unit_power(data.as_measured(evenly_spaced(data.count, max(2**22 // size, 16))))
    h = sample.reshape(len(sample), *data.antennas, -1)
    powers = map(band.delay_power, (h.swapaxes(1, 2), h))
    return observations.unshared_delays(powers, band.step / band.bandwidth)


def _jump_after(index: int, data: Responses) -> Finding:
    low, high = neighbours = data.used[index : index + 2]
    shorter_side = min(np.split(data.used, [index + 1]), key=len)
    return Finding("jump", low=low, high=high, to_skip=[neighbours, shorter_side])


def jump_in_correlation(sample: Array, data: Responses, least: float) -> Finding | None:
    """For two neighbours that correlate unlike the others, by more than `least`."""
    h, count = at_unit_power(sample), independent_count(sample)
    grid_indices, worst = data.band.grid_indices, (1.0, 0)
    gaps, known = np.diff(grid_indices), np.full(2 * grid_indices[-1] + 1, -1)
    known[grid_indices] = np.arange(grid_indices.size)
    for gap in np.unique(gaps)[-32:]:
        first = np.flatnonzero(known[grid_indices + gap] >= 0)
        if first.size <= _NEARBY:
            continue
        found = correlations(h, first, known[grid_indices[first] + gap])
        # A pair across a gap is compared with pairs of that distance anywhere, else with the next.
        for k in np.flatnonzero(gaps == gap):
            at = int(np.searchsorted(first, k))
            start = min(max(at - _NEARBY // 2, 0), first.size - _NEARBY - 1)
            others = np.delete(found[start : start + _NEARBY + 1], at - start)
            middle = complex(np.median(others.real), np.median(others.imag))
            error = math.sqrt(max(1 - abs(middle) ** 2, 1e-6) / count)
            allowed = max(
                _JUMP_ERRORS * max(error, float(np.median(np.abs(others - middle)))), least
            )
            worst = max(worst, (abs(found[at] - middle) / allowed, int(k)))
    return _jump_after(worst[1], data) if worst[0] > 1 else None


def jump_in_misfit(misfit: Array, sample: Array, data: Responses) -> Finding | None:
    """For the power that a few paths leave of the sample on each subcarrier.

    A fade of one place can look like a jump. But paths can follow that, and not a jump.
    """
    edge = max(misfit.size // 8, 2)  # Paths fit the edges of any band less well.
    if (inner := misfit[edge:-edge]).size < 4:
        return None
    by_chance = stats.gamma(1 if is_at_rest(sample) else independent_count(sample))
    ratio = max(_CLEAR, by_chance.isf(_FALSE_ALARMS / inner.size) / by_chance.median())
    if inner.max() < max(_LEAST_MISFIT, ratio * np.median(misfit)):
        return None
    neighbours = misfit[edge - 1 : -edge] + misfit[edge : 1 - edge]
    return _jump_after(edge - 1 + int(neighbours.argmax()), data)


def ripple(sample: Array, data: Responses) -> Finding | None:
    """For a mean power that changes across the band."""
    power = np.mean(np.abs(sample) ** 2, 1)
    levels = 10 * np.log10(np.average(power, 0, 1 / np.sqrt(np.maximum(power.mean(1), 1e-30))))
    if np.ptp(levels) < _RIPPLE_DB + _RIPPLE_BY_CHANCE_DB / math.sqrt(independent_count(sample)):
        return None
    # The levels that most subcarriers have, within a range that would pass.
    is_near = (levels >= levels[:, None]) & (levels < levels[:, None] + 0.8 * _RIPPLE_DB)
    outliers = data.used[~is_near[is_near.sum(1).argmax()]]
    return Finding("ripple", range_db=np.ptp(levels), to_skip=[outliers])


def rising_power(band: Band, taps: FoundTaps) -> Finding | None:
    """A note, as a channel may really be so."""
    offsets = (taps.delays - taps.delays[taps.powers.argmax()] + band.period / 2) % band.period
    offsets -= np.average(offsets, weights=taps.powers)
    second, third = (np.average(offsets**n, weights=taps.powers) for n in (2, 3))
    is_skewed = taps.delays.size > 2 and third < -(second**1.5)  # A skewness below -1.
    return Finding("rising_power") if is_skewed else None


def phases_alone(sample: Array) -> Finding | None:
    """For responses of one magnitude. A single path has that too, but its phase is a line."""
    size, steps = np.abs(sample), sample[..., 1:] * sample[..., :-1].conj()
    if (size.std(-1) > _ONE_MAGNITUDE * size.mean(-1)).any():
        return None
    bends = np.abs(np.angle(steps[..., 1:] * steps[..., :-1].conj()))
    return Finding("phases_alone") if np.median(bends) >= _BENT else None


def surplus_taps(band: Band, data: Covariance, taps: FoundTaps, count: int) -> Finding | None:
    """Independent taps have as many directions as the data. Those that trace an edge have more."""
    level = max(4 * taps.noise * (1 + math.sqrt(data.size / count)) ** 2, 1e-4 * data.trace)
    waves = band.waves(taps.delays) * np.sqrt(taps.powers)
    ours = np.count_nonzero(np.linalg.eigvalsh(adjoint(waves) @ waves) > level)
    theirs = np.count_nonzero(data.values > level / 2)
    if ours <= _SURPLUS_FACTOR * theirs + _SURPLUS:
        return None
    return Finding("surplus_taps", count=taps.delays.size, rank=theirs)
