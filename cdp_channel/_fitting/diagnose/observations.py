"""Checks that any channel data is what the model assumes. Each gives a `Finding`, or None.

Matrices `h` are [snapshots, frequencies, N_r, N_t], with a signal of unit power. A limit that is no
number of standard errors was tuned.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy import fft

from ..._array import Array
from ..data.path_loss import at_unit_power
from .findings import Finding, Findings
from .independence import independent_count

MIN_SNAPSHOTS = 100
MAX_NOISE = 0.1
ENDS = {"rx": "receive", "tx": "transmit"}

_PLAUSIBLE_SPAN = (1e-11, 1e-2)  # Seconds between the first and the last tap.
_WEAK_ANTENNA = 2e-3  # Of the strongest one's power.
_IMPROPRIETY = 0.2  # |E h²| / E |h|², which is 0 for circular values and 1 for real ones.
_VISIBLE_FADING_DB = 0.5
_ALIKE_PROFILES = 0.8  # The cosine between an antenna's power delay profile and the mean one.
# Of a constant offset. Its powers are relative to the variance of the values:
_LEAST_SNAPSHOTS_FOR_A_MEAN = 8
_LEAST_OFFSET, _MOST_RAY = 0.01, 100
_UNSHARED = 1e-3  # Of the offset's power, by which the means of single values may differ from it.
_SHARED_ERRORS, _REAL_ERRORS, _OFFSET_ERRORS = 2, 4, 5  # Standard errors.
_MOSTLY_DISTINCT = 0.25  # The share of effective snapshots above which few are the cause.
_ONLY_NOISE, _WELL_ABOVE_NOISE = 1.5, 4  # An antenna's power, over the noise.
# Of an antenna whose delays are shifted: what the shift must gain of the match and in standard
# errors, and the least match, over that of each antenna with itself.
_SHIFT_GAIN, _SHIFT_ERRORS, _SHIFT_MATCH = 0.1, 6, 0.3
# Weak snapshots lie this margin below that quantile of the model's, and are clearly more.
_WEAK_QUANTILE, _WEAK_MARGIN_DB, _WEAK_ERRORS = 0.01, 3, 5
_WIDER_DB = 2  # By which the strong snapshots spread more than the model's under path loss.


def left_out(code: str, count: int) -> Finding | None:
    return Finding(code, count=count) if count else None


def _real_values(h: Array) -> Finding | None:
    """For values of which one part is missing, or is a copy of the other."""
    flat = h.ravel().astype(complex)
    if abs(flat @ flat) < (1 - 1e-6) * np.vdot(flat, flat).real:
        return None
    magnitudes = not flat.imag.any() and flat.real.min() >= 0
    kind = "magnitudes or powers" if magnitudes else "decibels, or one part of complex numbers"
    return Finding("real_values", kind=kind)


def _constant_offset(sample: Array, unit: float, may_be_a_ray: bool) -> Finding | None:
    """For one number that was added to every value of `sample` [snapshots, N_r, N_t, last axis].

    On subcarriers, a line of sight at broadside with a fixed phase and no delay is the same thing.
    Textbooks write that as a positive number, so a moderate one of those only gets a note.
    """
    if sample.shape[-1] < 2 or len(sample) < _LEAST_SNAPSHOTS_FOR_A_MEAN:
        return None
    means, variances = sample.mean(0, dtype=complex), sample.var(0, dtype=complex).real
    offset, chance = complex(means.mean()), float(variances.mean()) / len(sample)
    differences = np.abs(means - offset) ** 2
    is_shared = differences.mean() < max(_SHARED_ERRORS**2 * chance, _UNSHARED * abs(offset) ** 2)
    if (
        not is_shared
        or not variances.any()
        or abs(offset) ** 2 < max(_OFFSET_ERRORS**2 * chance, _LEAST_OFFSET * variances.mean())
    ):
        return None
    is_positive = offset.real > 0 and offset.imag**2 < _REAL_ERRORS**2 * chance
    is_ray = may_be_a_ray and is_positive and abs(offset) ** 2 < _MOST_RAY * variances.mean()
    return Finding("ray_or_offset" if is_ray else "constant_offset", value=offset * unit)


def of_values(sample: Array, may_be_a_ray: bool) -> Findings:
    """For snapshots as the user gave them."""
    unit = float(np.abs(sample).max())
    return [_real_values(sample / unit) or _constant_offset(sample / unit, unit, may_be_a_ray)]


def too_few_snapshots(count: int, num_effective: float) -> Finding | None:
    """For `count` snapshots, of which about `num_effective` differ from one another."""
    if num_effective >= MIN_SNAPSHOTS:
        return None
    are_few = count < MIN_SNAPSHOTS and num_effective > _MOSTLY_DISTINCT * count
    code = "few_snapshots" if are_few else "alike_snapshots"
    return Finding(code, count=count, effective=num_effective, least=MIN_SNAPSHOTS)


def implausible_delays(delays: Array) -> Finding | None:
    span = np.ptp(delays)
    is_plausible = span == 0 or _PLAUSIBLE_SPAN[0] <= span <= _PLAUSIBLE_SPAN[1]
    return None if is_plausible else Finding("delay_span", span=span)


def high_noise_floor(noise: float) -> Finding | None:
    return Finding("noise_floor", level_db=10 * math.log10(noise)) if noise > MAX_NOISE else None


def weak_antennas(h: Array, noise: float) -> Finding | None:
    power = np.mean(np.abs(h) ** 2, (0, 1))
    for (side, end), levels in zip(ENDS.items(), (power.mean(1), power.mean(0)), strict=True):
        floor = _ONLY_NOISE * noise if levels.max() > _WELL_ABOVE_NOISE * noise else 0
        if (is_weak := levels < max(_WEAK_ANTENNA * levels.max(), floor)).any():
            which = {"weak": np.flatnonzero(is_weak), "kept": np.flatnonzero(~is_weak)}
            return Finding("weak_antennas", side=side, end=end, count=levels.size, **which)
    return None


def not_circular(h: Array, pooled_axes: tuple[int, ...] = ()) -> Finding | None:
    """For real and imaginary parts that differ in power or are correlated.

    `pooled_axes` of a snapshot are judged together, so only what they have in common counts.
    """
    centred = h - h.mean(0)  # A line of sight may have a fixed phase.
    power = max(np.mean(np.abs(centred) ** 2, 0).sum(), 1e-12)
    impropriety = np.abs(np.mean(centred * centred, 0).sum(pooled_axes)).sum() / power
    by_chance = 4 / math.sqrt(independent_count(h))
    return Finding("not_circular") if impropriety > _IMPROPRIETY + by_chance else None


def taps_not_circular(sample: Array) -> Finding | None:
    """For taps [snapshots, N_r, N_t, taps], whose delays would hide that in a frequency response.

    A ray of fixed phase can look so under path loss, or at unit power. So both must show it.
    """
    as_given = not_circular(sample / np.abs(sample).max(), pooled_axes=(-1,))
    return as_given and not_circular(at_unit_power(sample), pooled_axes=(-1,))


def _peak(values: Array) -> float:
    """Where a circular sequence is largest, between its steps and near 0."""
    top = int(values.argmax())
    left, middle, right = values[top - 1], values[top], values[(top + 1) % values.size]
    place = top + (right - left) / max(2 * (2 * middle - left - right), 1e-300)
    return float((place + values.size / 2) % values.size - values.size / 2)


def shifted_antennas(seconds: Array, side: str) -> Finding:
    """For the delay of each antenna at one end, which is rounded to three digits."""
    rounded = np.array([float(f"{x:.3g}") for x in seconds])
    table = rounded[:, None] if side == "rx" else rounded
    return Finding("shifted_antennas", end=ENDS[side], apart=np.ptp(rounded), seconds=table)


def _shifts(power: Array) -> Array:
    """The steps by which each antenna's `power` [snapshots, antennas, circular delays] is late.

    Each snapshot is compared with itself, so timing offsets between snapshots do no harm.
    """
    power = power / np.maximum(power.sum(-1, keepdims=True), 1e-30)
    spectra, shifts = fft.rfft(power), np.zeros(power.shape[1])
    own = fft.irfft(np.mean(np.abs(spectra) ** 2, 0), power.shape[-1])[:, 0]
    for antenna in range(1, len(shifts)):
        matches = fft.irfft(spectra[:, antenna] * spectra[:, 0].conj(), power.shape[-1])
        mean = matches.mean(0)
        gains = matches[:, mean.argmax()] - matches[:, 0]
        by_chance = _SHIFT_ERRORS * gains.std() / math.sqrt(len(gains))
        clear = gains.mean() > max(_SHIFT_GAIN * mean.max(), by_chance)
        if clear and mean.max() > _SHIFT_MATCH * math.sqrt(own[0] * own[antenna]):
            shifts[antenna] = _peak(mean)
    return shifts


def unshared_delays(powers: Iterable[Array], step: float | None) -> Findings:
    """For the power [snapshots, antennas, delays] at the transmitter, and then at the receiver.

    Shifts are looked for if the delays lie on a grid, which has this `step` in seconds.
    """
    findings: Findings = []
    for side, power in zip(("tx", "rx"), powers, strict=True):
        if step is not None and (shifts := _shifts(power)).any():
            findings.append(shifted_antennas(shifts * step, side))
        each, mean = power.mean(0, dtype=float), power.mean((0, 1), dtype=float)
        cosines = (
            each @ mean / np.maximum(np.linalg.norm(each, axis=1) * np.linalg.norm(mean), 1e-300)
        )
        if cosines.min() <= _ALIKE_PROFILES:
            antenna = cosines.argmin()
            findings.append(Finding("unlike_antennas", side=side, end=ENDS[side], antenna=antenna))
    return findings


def uneven_snapshots(h: Array, draws: Array) -> Finding | None:
    """For snapshots whose power is steadier than the model's, or weaker than that ever is."""
    source_levels, model_levels = (
        10 * np.log10(np.mean(np.abs(x) ** 2, (1, 2, 3)) + 1e-30) for x in (h, draws)
    )
    if model_levels.std() > max(2 * source_levels.std(), _VISIBLE_FADING_DB):
        return Finding("steady_power", source=source_levels.std(), model=model_levels.std())
    widths = [np.ptp(np.quantile(levels, [0.6, 0.95])) for levels in (source_levels, model_levels)]
    typical = np.quantile(source_levels, 0.75) - np.quantile(model_levels, 0.75)
    least = np.quantile(model_levels, _WEAK_QUANTILE) + typical - _WEAK_MARGIN_DB
    weak = np.mean(source_levels < least)
    if weak < _WEAK_QUANTILE + _WEAK_ERRORS * math.sqrt(_WEAK_QUANTILE / len(h)):
        return None
    if widths[0] > widths[1] + _WIDER_DB:
        return Finding("uneven_power", deviation_db=source_levels.std())
    return Finding("weak_snapshots", share=weak, limit_db=least - np.median(source_levels))
