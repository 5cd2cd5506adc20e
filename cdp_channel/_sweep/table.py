"""The result of a sweep as text."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from .. import _checks
from .problems.profiles import method


def modulation_label(saved: Any) -> str:
    """What to call a modulation, from its name or its points as a result holds them."""
    return saved if isinstance(saved, str) else f"{len(saved['re'])}-point"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _interval(point: dict[str, Any], name: str, style: str) -> str:
    high = math.inf if point[f"{name}_high"] is None else point[f"{name}_high"]
    if name == "ber" and point["ber_is_upper_limit"]:
        is_counted = point.get("ber_method", method.COUNTING) == method.COUNTING
        return f"< {high:{style}}" + (" (no errors)" if is_counted else "")
    if name == "outage_probability" and not point[name]:
        return f"< {high:{style}}"
    return f"{point[name]:{style}} [{point[f'{name}_low']:{style}}, {high:{style}}]"


def _cells(settings: dict[str, Any], point: dict[str, Any]) -> dict[str, str]:
    """A point's cells under their titles."""
    cells = {
        "profile": _checks.printable(point["profile"]),
        "SNR dB": f"{point['snr_db']:g}",
        "draws": f"{point['draws']:,}",
        "ergodic bit/s/Hz": _interval(point, "ergodic_capacity", ".3f"),
        f"{settings['outage'] * 100:g}% outage bit/s/Hz": _interval(
            point, "outage_capacity", ".3f" if point["outage_capacity"] > 0.1 else ".2e"
        ),
    }
    if "rate" in settings:
        cells[f"outage at {settings['rate']:g} bit/s/Hz"] = _interval(
            point, "outage_probability", ".2e"
        )
    if settings["modulation"]:
        title = f"{modulation_label(settings['modulation'])} MLD bit error rate"
        cells[title] = _interval(point, "ber", ".2e")
    if "ber_method" in point:
        cells["method"] = point["ber_method"] + ("" if point["ber_converged"] else ", fell short")
    return cells


def _remarks(settings: dict[str, Any], points: list[dict[str, Any]]) -> list[str]:
    remarks = []
    if exceeded := sum(point.get("over_budget", 0) for point in points):
        remarks.append(f"{exceeded:,} vectors exceeded max_nodes, so error rates may be too high.")
    if short := sum(not point.get("outage_converged", True) for point in points):
        remarks.append(
            f"The outage of {short:,} point(s) fell short of relative_error. A larger max_draws "
            "(--max-draws) helps, unless it is rarer than 1e-14."
        )
    if "relative_error" not in settings:
        if any(point.get("outage_probability") == 0 for point in points) or not all(
            point["outage_capacity_low"] for point in points
        ):
            remarks.append("To find a rare outage, pass relative_error=0.1 (--relative-error 10%).")
        if any(point["ber_is_upper_limit"] for point in points):
            remarks.append(
                "To find the rate of a point with no errors, pass relative_error=0.05 "
                "(--relative-error 5%)."
            )
        return remarks
    if not settings["modulation"]:
        return remarks
    keys = ("ber_method", "ber_converged", "ber_note")
    kinds = Counter(tuple(point[key] for key in keys) for point in points if point["ber_note"])
    for (how, is_converged, note), count in kinds.items():
        outcome = "met" if is_converged else "fell short of"
        remark = f"{count:,} point(s) {outcome} ±{settings['relative_error'] * 100:g}% by {how}"
        remarks.append(f"{remark}: {_checks.printable(note)}.")
        if how == method.IMPORTANCE_SAMPLING and note in method.DOUBTS:
            remarks.append(
                "The rate may be far too low there, so its upper limit is from counting."
            )
    if not all(point["ber_converged"] for point in points):
        remarks.append(
            "A larger max_draws (--max-draws) may let the points that fell short converge."
        )
    return remarks


def as_table(settings: dict[str, Any], points: list[dict[str, Any]]) -> str:
    """For the settings and the points as a result's document holds them."""
    cells = [_cells(settings, point) for point in points]
    lines = aligned([list(cells[0]), *(list(row.values()) for row in cells)])
    confidence = f"Intervals are at {settings['confidence'] * 100:g}% confidence."
    return "\n".join([*lines, *_remarks(settings, points), confidence])
