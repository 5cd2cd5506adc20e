"""Checks that any channel data is what the model assumes. Each gives a cause, or None."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy import fft

from ..._array import Array
from ..data.shapes import as_ranges
from ..estimate.coefficients import FitTarget

MIN_SNAPSHOTS = 100
MAX_NOISE = 0.1

NORMALIZE = "normalize_snapshots=True (--normalize-snapshots)"
TRY_PATHS = "mapping='paths' (--mapping paths) keeps the paths of each snapshot instead."
CALIBRATE = "Calibrate their gains (--equalize-antennas)"
FIT_APART = "fit some of the antennas by themselves (--rx-antennas, --tx-antennas)"

_PLAUSIBLE_SPAN = (1e-11, 1e-2)  # Seconds between the first and the last tap.
_SUBTRACT = "subtract the mean of all values (--remove-offset)"
_DEAD_ANTENNA = 2e-3  # Of the strongest one's power.


def real_values(h: Array) -> str | None:
    """For values of which one part is missing, or is a copy of the other."""
    flat = h.ravel().astype(complex)
    if abs(flat @ flat) < (1 - 1e-6) * np.vdot(flat, flat).real:
        return None
    magnitudes = not flat.imag.any() and flat.real.min() >= 0
    kind = "magnitudes or powers" if magnitudes else "decibels, or one part of complex numbers"
    return (
        f"The values are real and have no phase, like {kind}. A fit needs the complex channel. "
        "If an axis holds its real and its imaginary part, name that axis part (--axes)."
    )


def constant_offset(sample: Array, unit: float, notes: list[str], may_be_a_ray: bool) -> str | None:
    """For one number that was added to every value of `sample` [snapshots, N_r, N_t, last axis].

    On subcarriers, a line of sight at broadside with a fixed phase and no delay is the same thing.
    Textbooks write that as a positive number, so a moderate one of those only gets a note.
    """
    if sample.shape[-1] < 2 or len(sample) < 8:
        return None
    means, variances = sample.mean(0, dtype=complex), sample.var(0, dtype=complex).real
    offset, chance = complex(means.mean()), float(variances.mean()) / len(sample)
    differences = np.abs(means - offset) ** 2
    is_shared = differences.mean() < max(4 * chance, 1e-3 * abs(offset) ** 2)
    if (
        not is_shared
        or not variances.any()
        or abs(offset) ** 2 < max(25 * chance, variances.mean() / 100)
    ):
        return None
    value = offset * unit
    found = f"Every value holds the same constant, {value.real:.3g}{value.imag:+.3g}j"
    is_positive = offset.real > 0 and offset.imag**2 < 16 * chance
    if may_be_a_ray and is_positive and abs(offset) ** 2 < 100 * variances.mean():
        notes.append(f"{found}. It was taken for a line of sight; if it is an offset, {_SUBTRACT}")
        return None
    return (
        f"{found}, as from a DC offset or unsigned numbers. To take that offset out, {_SUBTRACT}."
    )


def too_few_snapshots(count: int, num_effective: float) -> str | None:
    """For `count` snapshots, of which about `num_effective` differ from one another."""
    if num_effective >= MIN_SNAPSHOTS:
        return None
    if count < MIN_SNAPSHOTS and num_effective > count / 4:
        return (
            f"Too few snapshots: {count}, where a fit needs {MIN_SNAPSHOTS} independent ones. "
            f"{TRY_PATHS}"
        )
    return (
        f"The snapshots are too alike: {count:,} count as about {num_effective:.0f}, where a fit "
        f"needs {MIN_SNAPSHOTS} independent ones. The link hardly changes, or snapshots repeat. "
        f"{TRY_PATHS}"
    )


def implausible_delays(delays: Array, hint: str) -> str | None:
    span = np.ptp(delays)
    if span == 0 or _PLAUSIBLE_SPAN[0] <= span <= _PLAUSIBLE_SPAN[1]:
        return None
    return (
        f"The delays span {span:.3g} seconds, which no radio channel does. Check the unit: {hint}"
    )


def high_noise_floor(noise: float) -> str | None:
    if noise <= MAX_NOISE:
        return None
    return (
        f"The noise floor is at {10 * math.log10(noise):.1f} dB of the signal, so the comparison "
        "says little. The data is noisy, or its axes are in another order (--axes)."
    )


def dead_antennas(h: Array, noise: float) -> str | None:
    """For responses [snapshots, frequencies, N_r, N_t] of unit power."""
    power = np.mean(np.abs(h) ** 2, (0, 1))
    for name, side, levels in (("Receive", "rx", power.mean(1)), ("Transmit", "tx", power.mean(0))):
        floor = 1.5 * noise if levels.max() > 4 * noise else 0
        dead = levels < max(_DEAD_ANTENNA * levels.max(), floor)
        if dead.any():
            return (
                f"{name} antenna {', '.join(map(str, np.flatnonzero(dead)[:8]))} of {dead.size} "
                "carries next to no signal, counting from 0. "
                f"{CALIBRATE}. Or fit the others alone "
                f"(--{side}-antennas {as_ranges(np.flatnonzero(~dead), dead.size)})."
            )
    return None


def not_circular(h: Array, num_effective: float) -> str | None:
    """For real and imaginary parts that differ in power or are correlated."""
    h = h - h.mean(0)  # A line of sight may have a fixed phase.
    impropriety = np.abs(np.mean(h * h, 0)).sum() / max(np.mean(np.abs(h) ** 2, 0).sum(), 1e-12)
    if impropriety < 0.2 + 4 / math.sqrt(min(num_effective, len(h))):
        return None
    return (
        "The values are not circular: their real and imaginary parts differ in power or are "
        "related, as when magnitude and phase are taken for them. A fit needs the complex "
        "channel."
    )


def _peak(values: Array) -> float:
    """Where a circular sequence is largest, between its steps and near 0."""
    top = int(values.argmax())
    left, middle, right = values[top - 1], values[top], values[(top + 1) % values.size]
    place = top + (right - left) / max(2 * (2 * middle - left - right), 1e-300)
    return float((place + values.size / 2) % values.size - values.size / 2)


def _likeness(a: Array, b: Array) -> float:
    return float(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-300))


def _shifted_antennas(power: Array, step: float, side: str) -> str | None:
    """For `power` [snapshots, antennas, delays] on a circular grid with this `step` in seconds.

    Each snapshot is compared with itself, so timing offsets between snapshots do no harm.
    """
    power = power / np.maximum(power.sum(-1, keepdims=True), 1e-30)
    spectra, shifts = fft.rfft(power), np.zeros(power.shape[1])
    own = fft.irfft(np.mean(np.abs(spectra) ** 2, 0), power.shape[-1])[:, 0]
    for antenna in range(1, len(shifts)):
        matches = fft.irfft(spectra[:, antenna] * spectra[:, 0].conj(), power.shape[-1])
        mean = matches.mean(0)
        gains = matches[:, mean.argmax()] - matches[:, 0]
        clear = gains.mean() > max(0.1 * mean.max(), 6 * gains.std() / math.sqrt(len(gains)))
        if clear and mean.max() > 0.3 * math.sqrt(own[0] * own[antenna]):
            shifts[antenna] = _peak(mean) * step
    if not shifts.any():
        return None
    nanoseconds = [float(f"{shift * 1e9:.3g}") for shift in shifts]
    listed = [f"{shift:g}e-9" if shift else "0" for shift in nanoseconds]
    listed = listed if side == "transmit" else [f"[{shift}]" for shift in listed]
    flag = "--stream-delays" if side == "transmit" else "--rx-delays"
    typed = ",".join(f"{shift:g}ns" if shift else "0" for shift in nanoseconds)
    return (
        f"The {side} antennas do not share their delays, as with cyclic shifts or cables. Take "
        f"them out with about stream_delays=[{', '.join(listed)}] ({flag} {typed}), or better with "
        "their exact values."
    )


def _unlike_antennas(power: Array, side: str) -> str | None:
    """For mean `power` [antennas, delays]."""
    likeness = [_likeness(row, power.mean(0)) for row in power]
    if min(likeness) > 0.8:
        return None
    return (
        f"The {side} antennas do not share their delays: antenna {np.argmin(likeness)} has its "
        "power on other taps than the rest. If it has another polarisation, give the arrays as "
        "panels (--rx-array, --tx-array). Otherwise use mapping='covariance' (--mapping "
        f"covariance), or {FIT_APART}."
    )


def unshared_delays(target: FitTarget, powers: Iterable[Array], step: float | None) -> str | None:
    """For the power [snapshots, antennas, delays] at the transmitter, and then at the receiver.

    Shifts are looked for if the delays lie on a grid, which has this `step` in seconds.
    """
    ends = {"transmit": target.tx, "receive": target.rx}
    for (side, panel), power in zip(ends.items(), powers, strict=True):
        if step is not None and (found := _shifted_antennas(power, step, side)):
            return found
        may_differ = target.mapping in ("covariance", "paths") or len(panel.slants) > 1
        if not may_differ and (found := _unlike_antennas(power.mean(0), side)):
            return found
    return None


def uneven_snapshots(h: Array, draws: Array) -> str | None:
    """For snapshots that are weaker than the model's ever are."""
    source_levels, model_levels = (
        10 * np.log10(np.mean(np.abs(x) ** 2, (1, 2, 3)) + 1e-30) for x in (h, draws)
    )
    widths = [np.ptp(np.quantile(levels, [0.6, 0.95])) for levels in (source_levels, model_levels)]
    typical = np.quantile(source_levels, 0.75) - np.quantile(model_levels, 0.75)
    least = np.quantile(model_levels, 0.01) + typical - 3
    weak = np.mean(source_levels < least)
    if weak < 0.01 + 5 * math.sqrt(0.01 / len(h)):
        return None
    if widths[0] > widths[1] + 2:
        return (
            f"The power varies by {source_levels.std():.1f} dB between snapshots, as with path "
            f"loss or shadowing. {NORMALIZE} takes that out. If they are of different places, "
            f"{TRY_PATHS}"
        )
    return (
        f"About {weak:.0%} of the snapshots carry little or no signal, as lost packets do. Leave "
        f"out those that are over {np.median(source_levels) - least:.0f} dB below the median "
        f"(--min-power {least - np.median(source_levels):.0f}dB). If they are sound, {NORMALIZE} "
        "scales them up."
    )
