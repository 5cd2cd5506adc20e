"""The arguments that `sweep` and `sweep_link` share."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import _checks

MAX_POINTS = 10_000
_LEAST_RELATIVE_ERROR = 1e-6


def require_short(name: str, given: Any, most: int) -> None:
    """Before it becomes an array, which for a long `range` would take all memory."""
    if isinstance(given, range | list | tuple) and given[most:]:
        raise ValueError(f"{name} must have at most {most:,} values, got {_checks.brief(given)}.")


def checked_relative_error(relative_error: Any) -> float | None:
    if relative_error is None:
        return None
    share = _checks.fraction("relative_error", relative_error)
    if share < _LEAST_RELATIVE_ERROR:
        raise ValueError(f"relative_error must be at least {_LEAST_RELATIVE_ERROR}, got {share}.")
    return share


def checked_snr_db(given: Any) -> tuple[float, ...]:
    require_short("snr_db", given, MAX_POINTS)
    snr_db = np.atleast_1d(_checks.decibels("snr_db", given))
    if snr_db.ndim != 1 or np.unique(snr_db).size < snr_db.size:
        raise ValueError(f"snr_db must be a list of different values, got {_checks.brief(snr_db)}.")
    return tuple(snr_db.tolist())
