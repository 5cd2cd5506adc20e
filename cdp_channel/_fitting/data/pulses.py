"""Impulse responses on an even grid as frequency responses, with the pulse divided out.

A sounder, or an inverse FFT, spreads each path over the taps around it. Those taps are not
independent, and their delay spread includes the pulse's own.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..._array import Array
from ..._memory import require_memory
from ..diagnose.findings import Finding, Findings
from ..diagnose.independence import is_at_rest
from ..measurement import Measurement
from .impulses import Impulses
from .path_loss import at_unit_power
from .responses import Responses
from .shapes import evenly_spaced
from .subcarriers import MIN_SUBCARRIERS

_PASSBAND = 0.25  # Of the strongest frequency's power.
_EDGE = 0.1  # Of the band, that is left out at each side.
_ROLL_OFF_DB = 1.5  # Less is left as it is.
_DEGREE = 4  # Of the polynomial that follows a roll-off.
_BY_CHANCE_DB = 10  # The range of levels that fading gives, over the root of the snapshots.


def _lowest_bin(sample: Array, is_inside: Array) -> int:
    """The bin of the FFT at which the band starts. `sample` is [observations, bins].

    That is after its widest gap. A full band starts at -B/2, or at 0 if the user's inverse FFT was
    of rising frequencies. The response jumps at that place, and not at the other.
    """
    inside, size = np.flatnonzero(is_inside), is_inside.size
    gaps = np.diff(inside, prepend=inside[-1] - size)
    if gaps.max() > 2 * np.median(gaps):
        return int(inside[gaps.argmax()])
    steps = np.mean(sample[:, inside] * sample[:, np.roll(inside, 1)].conj(), 0)
    usual = complex(np.median(steps.real), np.median(steps.imag))
    middle = int(np.searchsorted(inside, (size + 1) // 2)) % inside.size
    return int(inside[0 if abs(steps[0] - usual) > 2 * abs(steps[middle] - usual) else middle])


def _equaliser(power: Array, places: Array, is_inside: Array, count: int) -> Array:
    """Gains that flatten the mean power inside the band, if it clearly rolls off."""
    x, levels = places[is_inside], 10 * np.log10(power[is_inside])
    if x.size <= 2 * _DEGREE or np.ptp(levels) < _ROLL_OFF_DB + _BY_CHANCE_DB / count**0.5:
        return np.ones(power.size)
    smooth = np.polynomial.Polynomial.fit(x, levels, _DEGREE)(places.clip(x.min(), x.max()))
    return 10 ** ((smooth.max() - smooth) / 20)


def as_responses(
    data: Impulses, step: float, options: Measurement, *, has_pulse: bool
) -> tuple[Responses, Findings]:
    """The FFT over taps that are `step` seconds apart. Its bins keep NumPy's order."""
    delays, size = data.delays[0], data.delays.shape[1]
    require_memory(3 * data.gains.nbytes, "The FFT over the taps", "Use fewer snapshots.")
    is_sorted = (np.diff(delays) > 0).all()
    h = fft.fft(data.gains if is_sorted else data.gains[..., np.argsort(delays)])
    flat = h.reshape(-1, h[0, 0].size)
    sample = at_unit_power(flat[evenly_spaced(len(flat), max(2**21 // flat.shape[1], 16))])
    # At one place, the pulse's shape cannot be told from the channel's own.
    if options.target.mapping == "paths" and is_at_rest(sample.reshape(len(sample), -1, size)):
        has_pulse = False
    count, sample = len(sample), sample.reshape(-1, size)
    power = np.mean(np.abs(sample) ** 2, 0, dtype=float)
    # A spur, such as DC, must not set the level.
    is_inside = power > _PASSBAND * np.sort(power)[-1 - size // 16]
    is_inside = (
        is_inside if has_pulse and is_inside.sum() >= MIN_SUBCARRIERS else np.ones(size, bool)
    )
    start = _lowest_bin(sample, is_inside)
    places = (np.arange(size) - start) % size + (start - size if start else 0)
    if has_pulse:  # A pulse whose tails were cut off is distorted at the edges of its band.
        low, high = places[is_inside].min(), places[is_inside].max()
        margin = int(_EDGE * (high - low))
        is_inside &= (places >= low + margin) & (places <= high - margin)
    gains, notes = is_inside.astype(float), Findings([Finding("fft")])
    if has_pulse and np.ptp(equaliser := _equaliser(power, places, is_inside, count)):
        notes.append(Finding("roll_off"))
        gains *= equaliser
    return Responses(h, places / (size * step), options, gains, float(delays.min())), notes
