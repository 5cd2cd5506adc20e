"""What the result of `sweep` holds. `link/columns.py` has the same names for `sweep_link`."""

from __future__ import annotations

import math
from typing import Any

from .. import _checks
from .._files import access
from .._files.document import from_document
from .._files.keywords import loaded_keywords
from .problems.profiles import method
from .problems.profiles.settings import Settings, checked_settings
from .table import as_table as as_table

FORMAT = "cdp-channel sweep"
VERSION = 4

_ESTIMATES = ("ergodic_capacity", "outage_capacity", "ber")
COLUMNS = (
    *("profile", "snr_db", "draws"),
    *(name + end for name in _ESTIMATES for end in ("", "_low", "_high")),
    *("bit_errors", "bits", "ber_is_upper_limit", "ber_union_bound"),
)
_METHOD_COLUMNS = ("ber_method", "ber_converged", "ber_note", "aimed_draws")
_OUTAGE_COLUMNS = ("outage_probability", "outage_probability_low", "outage_probability_high")
_OPTIONAL_COLUMNS = ("over_budget", *_METHOD_COLUMNS, *_OUTAGE_COLUMNS, "outage_converged")
TABLE_COLUMNS = (*COLUMNS, *_OPTIONAL_COLUMNS)
ALL_COLUMNS = (*TABLE_COLUMNS[1:], "capacity_percentiles")


def saved_columns(settings: Settings) -> tuple[str, ...]:
    """The columns that a result with these settings holds. The others follow from them."""
    budget = ("over_budget",) if settings.has_budget else ()
    of_method = _METHOD_COLUMNS if settings.relative_error and settings.modulation else ()
    of_outage = _OUTAGE_COLUMNS if settings.rate else ()
    has_verdict = settings.relative_error and settings.version >= 4
    return *COLUMNS, *budget, *of_method, *of_outage, *(["outage_converged"] if has_verdict else [])


def names(document: dict[str, Any]) -> list[str]:
    return [item["name"] for item in document["settings"]["profiles"]]


def snr_db(document: dict[str, Any]) -> list[float]:
    return list(document["settings"]["snr_db"])


def arguments(document: dict[str, Any]) -> dict[str, Any]:
    saved = document["settings"]
    profiles = {item["name"]: from_document(item["profile"]) for item in saved["profiles"]}
    return {**loaded_keywords(saved), "profiles": profiles, "snr_db": snr_db(document)}


def cells(document: dict[str, Any], column: str) -> list[Any]:
    """One column at all points, curve by curve."""
    target = document["settings"]["target_errors"]
    missing = math.inf if column == "outage_capacity_high" else math.nan

    def cell(point: dict[str, Any]) -> Any:
        counted = {"ber_method": method.COUNTING, "ber_converged": point["bit_errors"] >= target}
        absent = {"over_budget": 0, "aimed_draws": 0, "ber_note": "", "outage_converged": False}
        value = {**absent, **counted, **point}.get(column)
        return missing if value is None else value

    return [cell(point) for point in document["points"]]


def rates(document: dict[str, Any]) -> tuple[str, ...]:
    """The columns whose SNR can be asked for."""
    return ("ber",) if document["settings"]["modulation"] else ()


def doubtful(document: dict[str, Any], rate: str) -> list[bool]:
    """For each point, whether its error rate may be far too low."""
    pairs = zip(cells(document, "ber_note"), cells(document, "ber_method"), strict=True)
    return [note in method.DOUBTS and how != method.COUNTING for note, how in pairs]


def require_valid(document: dict[str, Any]) -> None:
    with access.errors_mean_damage("a sweep result"):
        settings = checked_settings(Settings(**arguments(document)), quiet=True)
    _require_points(document.get("points"), settings)


def _require_points(points: Any, settings: Settings) -> None:
    if not isinstance(points, list) or len(points) != len(settings.points):
        raise ValueError(f'"points" must list {len(settings.points)} points, as the settings do.')
    columns = saved_columns(settings)
    optional = ["outage_capacity_high", "ber_union_bound"]  # These may be null.
    if not settings.modulation:
        optional += ["ber", "ber_low", "ber_high"]
    for index, (point, place) in enumerate(zip(points, settings.points, strict=True)):
        if not isinstance(point, dict) or set(point) != {*columns, "capacity_percentiles"}:
            raise ValueError(
                f"point {index} must have the keys {', '.join(columns)} and percentiles."
            )
        if (point["profile"], point["snr_db"]) != place:
            raise ValueError(f"point {index} must be {_checks.brief(place)}, as in the settings.")
        for key in columns[2:]:
            name, value = f"{key} of point {index}", point[key]
            if key == "ber_method":
                _checks.choice(name, value, method.METHODS)
            elif key == "ber_note":
                if not isinstance(value, str):
                    raise ValueError(f"{name} must be text, got {_checks.brief(value)}.")
            elif not (isinstance(value, bool) or (value is None and key in optional)):
                _checks.real_number(name, value)
        if _checks.finite("capacity_percentiles", point["capacity_percentiles"]).shape != (99,):
            raise ValueError(f"capacity_percentiles of point {index} must be 99 numbers.")
