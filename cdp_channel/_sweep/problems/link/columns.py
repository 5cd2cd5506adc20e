"""What the result of `sweep_link` holds. It has the same names as `../columns.py`."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from .... import _checks
from ...._files import access
from ..profiles.method import COUNTING
from .point import DOUBTS, STEERING
from .settings import LinkSettings, checked_link_settings
from .table import as_table as as_table

FORMAT = "cdp-channel link sweep"
VERSION = 1
RATES = ("bler", "ber")

_NUMBERS = (*(name + end for name in RATES for end in ("", "_low", "_high")), "unseen_limit")
TABLE_COLUMNS = (
    *("curve", "snr_db", *_NUMBERS[:-1]),
    *("examples", "method", "converged", "note", "unseen_limit"),
)
ALL_COLUMNS = TABLE_COLUMNS[1:]
_NOT_RUN = {"examples": 0, "method": "", "converged": False, "note": "not run"}


def names(document: dict[str, Any]) -> list[str]:
    return [curve["name"] for curve in document["settings"]["curves"]]


def snr_db(document: dict[str, Any]) -> list[float]:
    """In the user's order, unless the sweep found points of its own."""
    settings = document["settings"]
    if settings["target_bler"] is None:
        return list(settings["snr_db"])
    return sorted({point["snr_db"] for point in document["points"]})


def arguments(document: dict[str, Any]) -> dict[str, Any]:
    fields = dataclasses.fields(LinkSettings)
    return {field.name: document["settings"][field.name] for field in fields}


def cells(document: dict[str, Any], column: str) -> list[Any]:
    """One column at all points, curve by curve."""
    points = {(point["curve"], point["snr_db"]): point for point in document["points"]}
    all_snr_db = snr_db(document)
    return [
        points.get((name, snr), {**_NOT_RUN, "snr_db": snr}).get(column, math.nan)
        for name in names(document)
        for snr in all_snr_db
    ]


def rates(document: dict[str, Any]) -> tuple[str, ...]:
    return RATES


def doubtful(document: dict[str, Any], rate: str) -> list[bool]:
    """For each point, whether its error rate may be far too low."""
    pairs = zip(cells(document, "note"), cells(document, "method"), strict=True)
    return [note in DOUBTS and method == STEERING for note, method in pairs]


def require_valid(document: dict[str, Any]) -> None:
    with access.errors_mean_damage("a sweep result"):
        curves = names(document)
        if not all(isinstance(name, str) for name in curves) or len(set(curves)) < len(curves):
            raise ValueError(f"the curves must have different names, got {_checks.brief(curves)}.")
        saved = arguments(document)
        settings = checked_link_settings(LinkSettings(**saved), len(curves))
        if settings.document() != saved:
            raise ValueError(
                f"the settings must be as a sweep saves them, got {_checks.brief(saved)}."
            )
    points, places = document.get("points"), set()
    if not isinstance(points, list) or not points:
        raise ValueError(f'"points" must list the points, got {_checks.brief(points)}.')
    for index, point in enumerate(points):
        _require_point(point, f"of point {index}", curves)
        places.add((point["curve"], point["snr_db"]))
    wanted = {(name, snr) for name in curves for snr in settings.snr_db or ()}
    if (
        len(places) < len(points)
        or wanted - places
        or (places - wanted and not settings.target_bler)
    ):
        raise ValueError('"points" must have each curve once at each SNR of the settings.')


def _require_point(point: Any, place: str, curves: list[str]) -> None:
    if not isinstance(point, dict) or set(point) != set(TABLE_COLUMNS):
        raise ValueError(f"the keys {place} must be {', '.join(TABLE_COLUMNS)}.")
    for key, kind in (("curve", str), ("note", str), ("converged", bool)):
        if not isinstance(point[key], kind):
            wanted = "text" if kind is str else "true or false"
            raise ValueError(f"{key} {place} must be {wanted}, got {_checks.brief(point[key])}.")
    if point["curve"] not in curves:
        raise ValueError(
            f"curve {place} is not in the settings, got {_checks.brief(point['curve'])}."
        )
    _checks.choice(f"method {place}", point["method"], (COUNTING, STEERING))
    _checks.whole_number(f"examples {place}", point["examples"])
    _checks.real_number(f"snr_db {place}", point["snr_db"])
    for key in _NUMBERS:
        if not 0 <= _checks.real_number(f"{key} {place}", point[key]) <= 1:
            raise ValueError(f"{key} {place} must lie between 0 and 1, got {point[key]}.")
