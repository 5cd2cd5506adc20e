"""Warnings of frequencies that were likely given in kilohertz, megahertz or gigahertz.

Acoustic and HF links really have such small values, but their delays are long to match.

A warning is given once, in these cases:

- A carrier below 300 kHz, if the longest delay is shorter than both 0.1 ms and one carrier period.
  If all delays are 0, when a speed gives a Doppler frequency below 0.05 Hz.
- A subcarrier spacing or bandwidth below 1 kHz, if the longest delay is below 0.1 ms or the Doppler
  frequency is too high for it.
- A sampling frequency below 1 kHz on a moving channel, if it is under half the Doppler frequency or
  is a 3GPP rate in megahertz, such as 30.72.
"""

from __future__ import annotations

import numpy as np

from .. import _checks
from .._array import Array

_RADIO_DELAYS = 1e-4  # Seconds. Echoes of sound and of the ionosphere come later.
_LEAST_CARRIER = 3e5  # 300 GHz, in megahertz.
_RADIO_CARRIER = 1e8
_LEAST_BAND = 1e3  # For a radio link's subcarrier spacing or sampling frequency.
_LEAST_DOPPLER = 0.05  # Hertz.


class UnitCheck:
    """Judges frequencies beside one channel's delays and Doppler, and warns once of each."""

    def __init__(self, delays: Array, max_doppler: float, carrier_frequency: float | None) -> None:
        longest_delay = float(np.max(delays))
        self._max_doppler, self._warned = max_doppler, set[str]()
        self._is_radio = (
            longest_delay < _RADIO_DELAYS
            if longest_delay
            else (carrier_frequency or 0) > _RADIO_CARRIER
        )
        if carrier_frequency is not None and carrier_frequency < _LEAST_CARRIER:
            hardly_moves = longest_delay == 0 and 0 < max_doppler < _LEAST_DOPPLER
            if hardly_moves or (self._is_radio and carrier_frequency * longest_delay < 1):
                meant = (
                    f"{carrier_frequency:g}e9"
                    if carrier_frequency < 300
                    else f"{carrier_frequency / 1e3:g}e9"
                )
                self._warn(
                    "carrier_frequency",
                    carrier_frequency,
                    "GHz" if carrier_frequency < 300 else "MHz",
                    meant,
                )

    def _warn(self, name: str, value: float, unit: str, meant: str) -> None:
        if name not in self._warned:
            self._warned.add(name)
            _checks.warn(
                f"{name} is in hertz, and {value:g} does not fit this channel's delays or Doppler "
                f"frequency. For {value:g} {unit}, pass {meant}."
            )

    def subcarrier_spacing(self, value: float) -> None:
        if value < _LEAST_BAND and (self._is_radio or self._max_doppler > value):
            self._warn("subcarrier_spacing", value, "kHz", f"{value:g}e3")

    def bandwidth(self, value: float) -> None:
        if value < _LEAST_BAND and (self._is_radio or self._max_doppler > 2 * value):
            self._warn("bandwidth", value, "MHz", f"{value:g}e6")

    def symbol_duration(self, value: float, subcarrier_spacing: float | None) -> None:
        """Of a symbol, which hardly lasts a thousand cycles of its spacing or of the fading."""
        if value * max(subcarrier_spacing or 0, 10 * self._max_doppler) > 1e3 and value >= 1:
            _checks.warn(
                f"symbol_duration is in seconds, and {value:g} does not fit this channel. For "
                f"{value:g} µs, pass {value:g}e-6. For a rate, pass 1 / {value:g}."
            )

    def sampling_frequency(self, value: float) -> None:
        """Taps may be sampled slowly on purpose, but hardly below their Doppler frequency."""
        multiple = value / 1.92  # 3GPP's rates are multiples of 1.92 MHz.
        is_3gpp_rate = abs(multiple - round(multiple)) < 1e-4 < multiple and value != round(value)
        if (
            value < _LEAST_BAND
            and self._max_doppler
            and (self._max_doppler > 2 * value or is_3gpp_rate)
        ):
            self._warn("sampling_frequency", value, "MHz", f"{value:g}e6")
