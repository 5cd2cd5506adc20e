"""Checks that frequency responses are what the model assumes. Each gives a cause, or None.

Independent taps give every subcarrier the same power, and every two the correlation that belongs
to their distance. Samples are [snapshots, antenna pairs, subcarriers], by rising frequency.
"""

from __future__ import annotations

import math

import numpy as np

from ..._array import Array
from ..._model.correlation import adjoint
from ..data.band import Band, Covariance
from ..data.shapes import as_ranges
from ..estimate.delays import FoundTaps
from .independence import is_at_rest
from .observations import TRY_PATHS

UNIT_HINT = "frequencies are in hertz (--subcarrier-spacing, --unit)."

_RIPPLE_DB = 3.0
_NEARBY = 8  # Pairs of subcarriers that stand for a distance.
_SKIP = "skip_subcarriers (--skip-subcarriers)"


def _skipping(stored: Array) -> str:
    return f"skip_subcarriers (--skip-subcarriers {as_ranges(np.sort(stored), stored.size)})"


def _as_observations(sample: Array) -> Array:
    """With every snapshot at unit power, so that a few strong ones do not decide."""
    power = np.mean(np.abs(sample) ** 2, (1, 2), keepdims=True)
    return (sample / np.sqrt(np.maximum(power, 1e-30))).reshape(-1, sample.shape[-1])


def _correlations(observations: Array, first: Array, second: Array) -> Array:
    power = np.sum(np.abs(observations) ** 2, 0, dtype=float)
    products = np.sum(observations[:, second] * observations[:, first].conj(), 0, dtype=complex)
    return products / np.sqrt(np.maximum(power[first] * power[second], 1e-300))


def _in_fades(sample: Array, levels: Array) -> Array:
    """The weak subcarriers that are fades, for their mean `levels` relative to a typical one.

    A fade is well above the noise, and so follows its neighbours. It is also in a link at rest, or
    else has a slope on each side. A filter's edge and a notch at DC have not.
    """
    size, is_weak = levels.size, (levels > 0) & (levels <= 1 / 20)
    steps = np.abs(_correlations(_as_observations(sample), np.arange(size - 1), np.arange(1, size)))
    is_weak &= np.maximum(np.r_[steps, 0], np.r_[0, steps]) > 0.8
    if not is_weak.any() or is_at_rest(sample):
        return is_weak
    shoulders = np.r_[1, levels, 1]
    for run in np.ma.clump_masked(np.ma.array(levels, mask=levels <= 1 / 20)):
        is_weak[run] &= max(shoulders[run.start], shoulders[run.stop + 1]) < 1 / 4
    return is_weak


def carrying_subcarriers(sample: Array) -> Array:
    """Which subcarriers carry the channel, and not noise, a constant or a spur.

    Leaving one out does no harm, so it goes when in doubt.
    """
    size = sample.shape[-1]
    power, change = np.mean(np.abs(sample) ** 2, (0, 1)), sample.var(0).mean(0)
    common_share = 1 - change / np.maximum(
        power, 1e-30
    )  # The share that all snapshots have in common.
    carries = (power > 0) & (common_share < 0.05 + 10 * np.quantile(common_share, 0.2))
    if carries.sum() < 4:
        return np.ones(size, bool)
    typical = np.sort(power[carries])[-max(3, carries.sum() // 10)]
    observations = sample.reshape(-1, size)
    is_fade = _in_fades(sample, power / typical)
    carries &= ((power > typical / 20) | is_fade) & (power < 4 * typical)
    index = np.flatnonzero(carries)
    neighbours = np.abs(_correlations(observations, index[:-1], index[1:]))
    best_neighbour = np.maximum(np.r_[neighbours, 0], np.r_[0, neighbours])
    strong = power[index] > typical / 2
    usual = np.median(best_neighbour[strong]) if strong.any() else 0.0
    if usual > 0.5:
        carries[index] = (best_neighbour > usual / 2) | is_fade[index]
    elif not strong.all() and np.median(power[index][~strong]) < typical / 4:
        carries[index] = strong  # Pilots with noise between them have no neighbours to go by.
    return carries if carries.sum() >= 4 else np.ones(size, bool)


def spacing_in_kilohertz(hertz: Array) -> str | None:
    """For the spacings of 3GPP and of Wi-Fi, given in kilohertz."""
    gap = float(np.diff(hertz).min())
    octaves = [math.log2(gap / base) for base in (15, 78.125)]
    if gap > 1e3 or all(abs(x - round(x)) > 1e-4 or x < -0.5 for x in octaves):
        return None
    return (
        f"The subcarriers are {gap:g} Hz apart. Check the unit: for {gap:g} kHz, pass {gap:g}e3 "
        f"(--subcarrier-spacing {gap:g}kHz, or --unit kHz)."
    )


def jump_in_band(
    sample: Array, band: Band, stored: Array, total: int, num_effective: float, least: float
) -> str | None:
    """`stored` is where each subcarrier stood among the `total` of the user's array.

    A jump of at most `least` in the correlation of neighbours does not count.
    """
    observations, grid_indices, worst = _as_observations(sample), band.grid_indices, (1.0, 0)
    gaps, known = np.diff(grid_indices), np.full(2 * grid_indices[-1] + 1, -1)
    known[grid_indices] = np.arange(grid_indices.size)
    for gap in np.unique(gaps)[-32:]:
        first = np.flatnonzero(known[grid_indices + gap] >= 0)
        if first.size <= _NEARBY:
            continue
        found = _correlations(observations, first, known[grid_indices[first] + gap])
        # A pair across a gap is compared with pairs of that distance anywhere, else with the next.
        for k in np.flatnonzero(gaps == gap):
            at = int(np.searchsorted(first, k))
            start = min(max(at - _NEARBY // 2, 0), first.size - _NEARBY - 1)
            others = np.delete(found[start : start + _NEARBY + 1], at - start)
            middle = complex(np.median(others.real), np.median(others.imag))
            error = math.sqrt(max(1 - abs(middle) ** 2, 1e-6) / min(num_effective, len(sample)))
            allowed = max(5 * error, 5 * float(np.median(np.abs(others - middle))), least)
            worst = max(worst, (abs(found[at] - middle) / allowed, int(k)))
    return describe_jump(sample, stored, total, worst[1]) if worst[0] > 1 else None


def describe_jump(sample: Array, stored: Array, total: int, index: int) -> str:
    """For a jump after the subcarrier of this `index` in the band."""
    low, high = stored[index : index + 2]
    jump = f"The response jumps between the subcarriers {low} and {high}, counting from 0"
    if low < total / 2 <= high + 0.5 and _joins_at_its_ends(_as_observations(sample), index):
        return (
            f"{jump}, and its two ends join. They look to be in FFT order, with DC first: pass "
            "subcarrier_order='fft' (--subcarrier-order fft)."
        )
    shorter = min(np.split(stored, [index + 1]), key=len)
    return (
        f"{jump}, as where bands are stitched or 802.11n turns the upper half. Leave one side out "
        f"with {_skipping(shorter)}."
    )


def _joins_at_its_ends(observations: Array, jump: int) -> bool:
    ends, across = np.abs(
        _correlations(observations, np.array([-1, jump]), np.array([0, jump + 1]))
    )
    return bool(ends > across)


def ripple(sample: Array, stored: Array, num_effective: float) -> str | None:
    """For a mean power that changes across the band."""
    power = np.mean(np.abs(sample) ** 2, 1)
    levels = 10 * np.log10(np.average(power, 0, 1 / np.sqrt(np.maximum(power.mean(1), 1e-30))))
    if np.ptp(levels) < _RIPPLE_DB + 20 / math.sqrt(min(num_effective, len(sample))):
        return None
    # The levels that most subcarriers have, within a range that would pass.
    is_near = (levels >= levels[:, None]) & (levels < levels[:, None] + 0.8 * _RIPPLE_DB)
    outliers = stored[~is_near[is_near.sum(1).argmax()]]
    return (
        f"The mean power changes by {np.ptp(levels):.1f} dB across the band, so the taps are not "
        "independent, as with a filter's roll-off. Leave the edges out with "
        f"{_skipping(outliers)}. If the snapshots are of a few places, {TRY_PATHS}"
    )


def reversed_delays(band: Band, taps: FoundTaps) -> list[str]:
    """A note, as a channel may really be so."""
    offsets = (taps.delays - taps.delays[taps.powers.argmax()] + band.period / 2) % band.period
    offsets -= np.average(offsets, weights=taps.powers)
    second, third = (np.average(offsets**n, weights=taps.powers) for n in (2, 3))
    if taps.delays.size > 2 and third < -(second**1.5):  # A skewness below -1.
        return [
            "The power rises with delay. The data may be conjugated, or its subcarriers reversed"
        ]
    return []


def phases_alone(sample: Array) -> str | None:
    """For responses of one magnitude. A single path has that too, but its phase is a line."""
    size, steps = np.abs(sample), sample[..., 1:] * sample[..., :-1].conj()
    if (size.std(-1) > 1e-3 * size.mean(-1)).any():
        return None
    bends = np.abs(np.angle(steps[..., 1:] * steps[..., :-1].conj()))
    if np.median(bends) < 1e-4:
        return None
    return (
        "All subcarriers have one magnitude, so the values are phases alone. A fit needs the "
        "complex channel."
    )


def surplus_taps(band: Band, data: Covariance, taps: FoundTaps, observations: int) -> str | None:
    """Independent taps have as many directions as the data. Those that trace an edge have more."""
    level = max(4 * taps.noise * (1 + math.sqrt(data.size / observations)) ** 2, 1e-4 * data.trace)
    waves = band.waves(taps.delays) * np.sqrt(taps.powers)
    ours = np.count_nonzero(np.linalg.eigvalsh(adjoint(waves) @ waves) > level)
    theirs = np.count_nonzero(data.values > level / 2)
    if ours <= 1.5 * theirs + 3:
        return None
    return (
        f"The fit needs {taps.delays.size} taps for data of rank {theirs}, so they trace an edge "
        "or a step in the band and are not independent. Check the order of the subcarriers "
        "(--subcarrier-order), and "
        f"leave out unused or distorted ones with {_SKIP}."
    )
