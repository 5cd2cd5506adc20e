"""The result of `sweep_link` as text."""

from __future__ import annotations

import textwrap
from collections import Counter
from typing import Any

from .... import _checks
from ...table import aligned
from .point import DOUBTS, STEERING

_UNSEEN = (
    "Steering sends the link over bad fades. It cannot see rare failures on ordinary fades, such "
    'as a decoder\'s error floor. Their rate is at most that under "unseen", so the whole rate is '
    "at most the upper limit plus that."
)


def _interval(point: dict[str, Any], name: str) -> str:
    if not point[name]:
        return f"< {point[f'{name}_high']:.2e} (no errors)"
    return f"{point[name]:.2e} [{point[f'{name}_low']:.2e}, {point[f'{name}_high']:.2e}]"


def _remarks(settings: dict[str, Any], points: list[dict[str, Any]]) -> list[str]:
    remarks = []
    kinds = Counter((point["method"], point["note"]) for point in points if point["note"])
    for (method, note), count in kinds.items():
        remarks.append(f"{count:,} point(s) by {method}: {_checks.printable(note)}.")
        if method == STEERING and note in DOUBTS:
            remarks.append(
                "The rate may be far too low there, so its upper limit is from counting."
            )
    may_steer = settings["relative_error"] or settings["target_bler"]
    if not may_steer and not all(point["converged"] for point in points):
        remarks.append("To reach lower rates with fewer examples, pass relative_error=0.2.")
    if any(point["method"] == STEERING for point in points):
        remarks += textwrap.wrap(_UNSEEN, 100)
    return remarks


def as_table(settings: dict[str, Any], points: list[dict[str, Any]]) -> str:
    """For the settings and the points as a result's document holds them."""
    rows = [
        ["curve", "SNR dB", "examples", "block error rate", "bit error rate", "method", "unseen"]
    ]
    for point in points:
        row = [_checks.printable(point["curve"]), f"{point['snr_db']:g}", f"{point['examples']:,}"]
        row += [_interval(point, "bler"), _interval(point, "ber")]
        row.append(point["method"] + ("" if point["converged"] else ", fell short"))
        rows.append([*row, f"< {point['unseen_limit']:.1e}" if point["unseen_limit"] else ""])
    if not any(point["unseen_limit"] for point in points):
        rows = [row[:-1] for row in rows]
    confidence = f"Intervals are at {settings['confidence'] * 100:g}% confidence."
    return "\n".join([*aligned(rows), *_remarks(settings, points), confidence])
