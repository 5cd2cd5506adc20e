"""A profile as JSON data, for profile files, sweep results and Keras models alike."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .. import _checks
from .._model.profile import FIELDS, CorrelationDelayProfile, with_nominal_spread

FORMAT = "cdp-channel profile"
VERSION = 1

_TAP_KEYS = ("delay_s", "power", "r_tx", "r_rx", "k_factor")


def to_document(profile: CorrelationDelayProfile) -> dict[str, Any]:
    def tap(delay: float, power: float, r_tx: complex, r_rx: complex, k: float) -> dict[str, Any]:
        pairs = ([r.real, r.imag] for r in (r_tx, r_rx))
        return dict(
            zip(_TAP_KEYS, (delay, power, *pairs, "inf" if k == math.inf else k), strict=True)
        )

    columns = (getattr(profile, field).tolist() for field in FIELDS)
    return {
        "format": FORMAT,
        "version": VERSION,
        "nominal_delay_spread_s": profile._nominal_spread,
        "taps": [tap(*values) for values in zip(*columns, strict=True)],
    }


def require_format(document: Any, name: str, newest: int) -> None:
    found = document.get("format") if isinstance(document, Mapping) else None
    if found != name:
        raise ValueError(f'"format" must be "{name}", got {_checks.brief(found)}.')
    _checks.format_version("It", document.get("version"), newest)


def _number(name: str, value: Any) -> float:
    if isinstance(value, int) and abs(value) > 1e300:
        raise ValueError(f"{name} must be a finite real number, got one with over 300 digits.")
    return _checks.real(name, value)


def _tap(index: int, tap: Any) -> tuple[Any, ...]:
    if not isinstance(tap, Mapping) or set(tap) != set(_TAP_KEYS):
        found = list(tap) if isinstance(tap, Mapping) else tap
        raise ValueError(
            f"tap {index} must have the keys {', '.join(_TAP_KEYS)}; got {_checks.brief(found)}."
        )
    values: list[Any] = []
    for key in _TAP_KEYS:
        name, value = f"{key} of tap {index}", tap[key]
        if key.startswith("r_") and isinstance(value, Sequence) and len(value) == 2:
            values.append(complex(_number(name, value[0]), _number(name, value[1])))
        else:
            values.append(
                math.inf if key == "k_factor" and value == "inf" else _number(name, value)
            )
    return tuple(values)


def from_document(document: Any) -> CorrelationDelayProfile:
    require_format(document, FORMAT, VERSION)
    taps = document.get("taps")
    if not isinstance(taps, list | tuple) or not taps:
        raise ValueError(f'"taps" must be a list of taps, got {_checks.brief(taps)}.')
    columns = zip(*(_tap(index, tap) for index, tap in enumerate(taps)), strict=True)
    profile = CorrelationDelayProfile(*columns, normalize=False)
    spread = document.get("nominal_delay_spread_s")
    return with_nominal_spread(profile, None if spread is None else _number("The spread", spread))
