"""Sionna's antenna arrays as plain numbers, and as JSON data if their pattern is Sionna's own."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from sionna.phy.channel.tr38901 import AntennaElement

from .. import _checks
from .._array import Array
from .._model.clusters import Antennas
from .._model.correlation import MAX_ANTENNAS
from .versions import installed_sionna, xp

_PATTERNS = ("omni", "38.901", "38.901-handheld")  # Sionna 1.2 has the first two.
_SLANT_STEP = math.pi / 4  # Sionna's slants are multiples of this.
# Directions in which two patterns are compared, a few degrees apart. The first is the boresight.
_ZENITHS = np.r_[math.pi / 2, np.arccos(np.linspace(-1, 1, 4001))]
_AZIMUTHS = np.r_[0, np.angle(np.exp(1j * math.pi * (3 - 5**0.5) * np.arange(4001)))]


def _field_of(source: Any, field: Callable[..., Any], zenith: Array, azimuth: Array) -> Array:
    """What a method of one of Sionna's objects gives for those angles."""
    dtype = "float64" if getattr(source, "precision", None) == "double" else "float32"
    with installed_sionna.outside_graphs():
        found = field(xp.asarray(zenith, dtype), xp.asarray(azimuth, dtype))
        if isinstance(found, tuple | list):
            return np.stack([xp.static_value(part) for part in found], -1)
        return np.asarray(xp.static_value(found))


def _fields(elements: Sequence[Any]) -> Callable[[Array, Array], Array]:
    return lambda *angles: np.stack([_field_of(x, x.field, *angles) for x in elements])


def _stock_fields(pattern: str, slants: Sequence[float]) -> Callable[[Array, Array], Array]:
    with installed_sionna.outside_graphs():
        return _fields([AntennaElement(pattern, slant, precision="double") for slant in slants])


def _stock_pattern(fields: Array) -> dict[str, Any] | None:
    """The pattern and the slants of Sionna's that have those fields in `_ZENITHS`, if any have."""
    angles = np.arctan2(fields[:, 0, 1].real, fields[:, 0, 0].real).astype(float)
    slants = (np.rint(angles / _SLANT_STEP) * _SLANT_STEP).tolist()
    for pattern in _PATTERNS:
        with contextlib.suppress(AssertionError):  # This Sionna does not have it.
            stock = _stock_fields(pattern, slants)(_ZENITHS, _AZIMUTHS)
            if np.allclose(fields, stock, rtol=1e-4, atol=1e-6):
                return {"pattern": pattern, "slants": slants}
    return None


def _from_saved(name: str, saved: Mapping[str, Any]) -> Antennas:
    try:
        field = _stock_fields(saved["pattern"], saved["slants"])
    except AssertionError:
        raise ValueError(
            f"{name} has the pattern {saved['pattern']!r}, which needs Sionna 2."
        ) from None
    return Antennas(np.array(saved["positions"], float), np.array(saved["kinds"], int), field)


def read_array(name: str, array: Any) -> tuple[Antennas, dict[str, Any] | None]:
    """The antennas, and any JSON data that this function takes in place of the array."""
    if isinstance(array, Mapping):
        return _from_saved(name, array), dict(array)
    if not hasattr(array, "ant_pos") or not hasattr(array, "ant_pol1"):
        raise ValueError(
            f"{name} must be one of Sionna's arrays, such as tr38901.AntennaArray, got "
            f"{_checks.brief(array)}. Rays need the pattern and the spacing that a Panel lacks."
        )
    with installed_sionna.outside_graphs():
        positions = _checks.finite(name, xp.static_value(array.ant_pos)).astype(float)
        second = np.asarray(
            xp.static_value(array.ant_ind_pol2) if array.polarization == "dual" else [], int
        )
    count = _checks.whole_number(f"The antennas of {name}", len(positions), maximum=MAX_ANTENNAS)
    if callable(each := getattr(array, "element_field", None)):  # A pattern for each antenna.
        return Antennas(positions, np.arange(count), lambda *x: _field_of(array, each, *x)), None
    kinds = np.isin(np.arange(count), second).astype(int)
    field = _fields([array.ant_pol1, *([array.ant_pol2] if second.size else [])])
    probed = field(_ZENITHS, _AZIMUTHS)
    if not np.isfinite(probed).all():
        raise ValueError(f"The pattern of {name} must be finite in all directions, got NaN or inf.")
    if (stock := _stock_pattern(probed)) is None:
        return Antennas(positions, kinds, field), None
    saved = {**stock, "positions": positions.tolist(), "kinds": kinds.tolist()}
    return _from_saved(name, saved), saved
