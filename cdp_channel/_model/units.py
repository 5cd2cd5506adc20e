"""Warnings of frequencies that were likely given in kilohertz, megahertz or gigahertz.

Acoustic and HF links really have such small values, but their delays are long to match.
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

    def __init__(self, delays: Array, doppler: float, carrier: float | None) -> None:
        span = float(np.max(delays))
        self._doppler, self._warned = doppler, set[str]()
        self._radio = span < _RADIO_DELAYS if span else (carrier or 0) > _RADIO_CARRIER
        if carrier is not None and carrier < _LEAST_CARRIER:
            frozen = span == 0 and 0 < doppler < _LEAST_DOPPLER
            if frozen or (self._radio and carrier * span < 1):
                meant = f"{carrier:g}e9" if carrier < 300 else f"{carrier / 1e3:g}e9"
                self._warn("carrier_frequency", carrier, "GHz" if carrier < 300 else "MHz", meant)

    def _warn(self, name: str, value: float, unit: str, meant: str) -> None:
        if name not in self._warned:
            self._warned.add(name)
            _checks.warn(
                f"{name} is in hertz, and {value:g} does not fit this channel's delays or Doppler "
                f"frequency. For {value:g} {unit}, pass {meant}."
            )

    def spacing(self, value: float) -> None:
        if value < _LEAST_BAND and (self._radio or self._doppler > value):
            self._warn("subcarrier_spacing", value, "kHz", f"{value:g}e3")

    def bandwidth(self, value: float) -> None:
        if value < _LEAST_BAND and (self._radio or self._doppler > 2 * value):
            self._warn("bandwidth", value, "MHz", f"{value:g}e6")

    def duration(self, value: float, spacing: float | None) -> None:
        """Of a symbol, which hardly lasts a thousand cycles of its spacing or of the fading."""
        if value * max(spacing or 0, 10 * self._doppler) > 1e3 and value >= 1:
            _checks.warn(
                f"symbol_duration is in seconds, and {value:g} does not fit this channel. For "
                f"{value:g} µs, pass {value:g}e-6. For a rate, pass 1 / {value:g}."
            )

    def rate(self, value: float) -> None:
        """Taps may be sampled slowly on purpose, but hardly below their Doppler frequency."""
        multiple = value / 1.92  # 3GPP's rates are multiples of 1.92 MHz.
        familiar = abs(multiple - round(multiple)) < 1e-4 < multiple and value != round(value)
        if value < _LEAST_BAND and self._doppler and (self._doppler > 2 * value or familiar):
            self._warn("sampling_frequency", value, "MHz", f"{value:g}e6")
