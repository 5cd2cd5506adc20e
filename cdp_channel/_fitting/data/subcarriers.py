"""Which subcarriers a fit uses.

Samples are [snapshots, antenna pairs, subcarriers], by rising frequency. The limits were tuned on
Wi-Fi captures. Leaving a subcarrier out does no harm, so it goes when in doubt.
"""

from __future__ import annotations

import numpy as np

from ..._array import Array
from ..diagnose.independence import is_at_rest
from .band import Band
from .path_loss import at_unit_power
from .shapes import evenly_spaced

MIN_SUBCARRIERS, MAX_SUBCARRIERS = 4, 2**17
MAX_FITTED = 4096

_WEAK, _SPUR = 1 / 20, 4  # Of a typical subcarrier's power.
_STRONG, _SHOULDER, _NOISE = 1 / 2, 1 / 4, 1 / 4  # Likewise. The second is beside a fade.
_FOLLOWS = 0.8  # The correlation with a neighbour that shows a weak subcarrier to be a fade.
_SMOOTH = 0.5  # The usual such correlation above which neighbours can vouch for each other.
# A constant has more in common between snapshots than this, plus so many times the usual share.
_COMMON_SHARE, _TIMES_USUAL = 0.05, 10
# An echo is above this share of the strongest, and above so many times the lower quartile. Noise
# alone reaches the second once in 10¹² delays.
_WEAKEST_ECHO, _ABOVE_NOISE = 1e-4, 100


def correlations(h: Array, first: Array, second: Array) -> Array:
    """Between the subcarriers of these indices, over all of `h` [..., subcarriers]."""
    observations = h.reshape(-1, h.shape[-1])
    power = np.sum(np.abs(observations) ** 2, 0, dtype=float)
    products = np.sum(observations[:, second] * observations[:, first].conj(), 0, dtype=complex)
    return products / np.sqrt(np.maximum(power[first] * power[second], 1e-300))


def _in_fades(sample: Array, levels: Array) -> Array:
    """The weak subcarriers that are fades, for their mean `levels` relative to a typical one.

    A fade is well above the noise, and so follows its neighbours. It is also in a link at rest, or
    else has a slope on each side. A filter's edge and a notch at DC have not.
    """
    size, is_weak = levels.size, (levels > 0) & (levels <= _WEAK)
    steps = np.abs(correlations(at_unit_power(sample), np.arange(size - 1), np.arange(1, size)))
    is_weak &= np.maximum(np.r_[steps, 0], np.r_[0, steps]) > _FOLLOWS
    if not is_weak.any() or is_at_rest(sample):
        return is_weak
    shoulders = np.r_[1, levels, 1]
    for run in np.ma.clump_masked(np.ma.array(levels, mask=levels <= _WEAK)):
        is_weak[run] &= max(shoulders[run.start], shoulders[run.stop + 1]) < _SHOULDER
    return is_weak


def carrying_subcarriers(sample: Array) -> Array:
    """Which subcarriers carry the channel, and not noise, a constant or a spur."""
    size = sample.shape[-1]
    power, change = np.mean(np.abs(sample) ** 2, (0, 1)), sample.var(0).mean(0)
    common_share = 1 - change / np.maximum(power, 1e-30)  # What all snapshots have in common.
    of_a_constant = _COMMON_SHARE + _TIMES_USUAL * np.quantile(common_share, 0.2)
    carries = (power > 0) & (common_share < of_a_constant)
    if carries.sum() < MIN_SUBCARRIERS:
        return np.ones(size, bool)
    typical = np.sort(power[carries])[-max(3, carries.sum() // 10)]
    is_fade = _in_fades(sample, power / typical)
    carries &= ((power > _WEAK * typical) | is_fade) & (power < _SPUR * typical)
    index = np.flatnonzero(carries)
    neighbours = np.abs(correlations(sample, index[:-1], index[1:]))
    best_neighbour = np.maximum(np.r_[neighbours, 0], np.r_[0, neighbours])
    strong = power[index] > _STRONG * typical
    usual = np.median(best_neighbour[strong]) if strong.any() else 0.0
    if usual > _SMOOTH:
        carries[index] = (best_neighbour > usual / 2) | is_fade[index]
    elif not strong.all() and np.median(power[index][~strong]) < _NOISE * typical:
        carries[index] = strong  # Pilots with noise between them have no neighbours to go by.
    return carries if carries.sum() >= MIN_SUBCARRIERS else np.ones(size, bool)


def thinned(sample: Array, hertz: Array) -> tuple[Array, int, float]:
    """At most `MAX_FITTED` subcarriers, the step between them, and the first arrival in seconds.

    With every k-th subcarrier, delays that are 1 / (k × spacing) apart look alike. So k is only as
    large as leaves half of that period free of echoes. Of too many, the middle ones are kept.
    """
    spacing = float(np.median(np.diff(hertz)))
    places = np.r_[0, np.cumsum(np.rint(np.diff(hertz) / spacing).clip(1))].astype(int)
    band = Band(places * spacing, most_steps=4 * MAX_SUBCARRIERS)
    rows = at_unit_power(sample).reshape(-1, hertz.size)
    profile = band.tapered_power(rows[evenly_spaced(len(rows), 2**23 // band.size)])
    least = max(_WEAKEST_ECHO * profile.max(), _ABOVE_NOISE * np.quantile(profile, 0.25))
    echoes = np.flatnonzero(profile >= min(least, profile.max()))
    gaps = np.diff(echoes, prepend=echoes[-1] - band.size)
    span = band.size - gaps.max() + 1
    step = int(np.clip(band.size // (2 * span), 1, -(-hertz.size // MAX_FITTED)))
    kept = np.flatnonzero(places % step == 0)
    first = (echoes[gaps.argmax()] + band.size // 8) % band.size - band.size // 8
    start = max(kept.size - MAX_FITTED, 0) // 2
    return kept[start : start + MAX_FITTED], step, first * band.step / band.bandwidth
