"""A result as text."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from .. import _checks
from .columns import Layout, Rate, Row
from .engine.store import Document
from .estimators import notes

_WIDTH = 100
_UNSEEN = (
    "Steering sends the link over bad fades. It cannot see rare failures on ordinary fades, such "
    'as a decoder\'s error floor. Their rate is at most that under "unseen", so the whole rate is '
    "at most the upper limit plus that."
)


def modulation_label(saved: Any) -> str:
    """What to call a modulation, from its name or its points as a result holds them."""
    return saved if isinstance(saved, str) else f"{len(saved['re'])}-point"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _interval(row: Row, name: str, style: str) -> str:
    high = math.inf if row[f"{name}_high"] is None else row[f"{name}_high"]
    return f"{row[name]:{style}} [{row[f'{name}_low']:{style}}, {high:{style}}]"


def _rate(row: Row, name: str, rate: Rate) -> str:
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    if not row[name]:
        is_counted = row.get(rate.method or "") == notes.COUNTING
        return f"< {high:.2e}" + (" (no errors)" if is_counted else "")
    if rate.is_doubtful(row):
        return f"between {low:.2e} and {high:.2e}"
    return _interval(row, name, ".2e")


def _rate_titles(settings: Document) -> dict[str, str]:
    """Of the rates that were simulated, in the order in which they are printed."""
    if "curves" in settings:
        return {"bler": "block error rate", "ber": "bit error rate"}
    titles = {}
    if settings.get("rate"):
        titles["outage_probability"] = f"outage at {settings['rate']:g} bit/s/Hz"
    if settings["modulation"]:
        titles["ber"] = f"{modulation_label(settings['modulation'])} MLD bit error rate"
    return titles


def _cells(layout: Layout, settings: Document, row: Row) -> dict[str, str]:
    """A point's cells under their titles."""
    cells = {layout.curve: _checks.printable(row[layout.curve]), "SNR dB": f"{row['snr_db']:g}"}
    cells |= {name: f"{row[name]:,}" for name in ("draws", "examples") if name in row}
    if "ergodic_capacity" in row:
        cells["ergodic bit/s/Hz"] = _interval(row, "ergodic_capacity", ".3f")
        cells[f"{settings['outage'] * 100:g}% outage bit/s/Hz"] = _interval(
            row, "outage_capacity", ".3f" if row["outage_capacity"] > 0.1 else ".2e"
        )
    for name, title in _rate_titles(settings).items():
        cells[title] = _rate(row, name, layout.rates[name])
    rate = layout.rates["ber"]
    if rate.method and rate.note in row:
        cells["method"] = row[rate.method] + ("" if row[rate.converged] else ", fell short")
    cells["unseen"] = f"< {row['unseen_limit']:.1e}" if row.get("unseen_limit") else ""
    return cells


def _causes(rows: list[Row]) -> list[str]:
    found = [
        [
            f"  {_checks.printable(row['curve'])}",
            f"{row['snr_db']:g} dB",
            _checks.printable(row["cause"]),
        ]
        for row in rows
        if row.get("cause")
    ]
    return ["Blocks fail because:", *aligned(found)] if found else []


def _notes(layout: Layout, settings: Document, rows: list[Row]) -> Iterator[str]:
    """Each note once, with the number of its points."""
    goal = settings.get("relative_error")
    for rate in dict.fromkeys(layout.rates.values()):
        kinds = Counter(
            (row.get(rate.method or "", notes.STEERING), row[rate.converged], row[rate.note])
            for row in rows
            if row.get(rate.note)
        )
        for (method, is_converged, note), count in kinds.items():
            outcome = "met" if is_converged else "fell short of"
            verdict = f" {outcome} ±{goal * 100:g}%" if goal else ""
            yield f"{count:,} point(s){verdict} by {method}: {_checks.printable(note)}."
    if any(rate.is_doubtful(row) for rate in layout.rates.values() for row in rows):
        yield (
            "Where the estimate may be far too low, only its limits are shown. The upper one is "
            "from counting."
        )


def _advice_on_profiles(settings: Document, rows: list[Row]) -> Iterator[str]:
    if exceeded := sum(row.get("over_budget", 0) for row in rows):
        yield f"{exceeded:,} vectors exceeded max_nodes, so error rates may be too high."
    if short := sum(not row.get("outage_converged", True) for row in rows):
        yield (
            f"The outage of {short:,} point(s) fell short of relative_error. A larger max_draws "
            "(--max-draws) helps, unless it is rarer than 1e-14."
        )
    if "relative_error" in settings:
        if not all(row.get("ber_converged", True) for row in rows):
            yield "A larger max_draws (--max-draws) may let the points that fell short converge."
        return
    if any(row.get("outage_probability") == 0 or not row["outage_capacity_low"] for row in rows):
        yield "To find a rare outage, pass relative_error=0.1 (--relative-error 10%)."
    if any(row["ber_is_upper_limit"] for row in rows):
        yield (
            "To find the rate of a point with no errors, pass relative_error=0.05 "
            "(--relative-error 5%)."
        )


def _advice_on_links(settings: Document, rows: list[Row]) -> Iterator[str]:
    may_steer = settings["relative_error"] or settings["target_bler"]
    if not may_steer and not all(row["converged"] for row in rows):
        yield "To reach lower rates with fewer examples, pass relative_error=0.3."
    if names := dict.fromkeys(row["curve"] for row in rows if row["fades"] == notes.NORMALIZED):
        yield from textwrap.wrap(
            f"The fades of {_checks.printable(', '.join(map(repr, names)))} are normalised "
            "(normalize_channel=True), so their whole power never fades. Low rates then take far "
            "less SNR than on the channel as it is.",
            _WIDTH,
        )
    if any(row["method"] == notes.STEERING for row in rows):
        yield from textwrap.wrap(_UNSEEN, _WIDTH)


def as_table(layout: Layout, document: Document) -> str:
    settings, rows = document["settings"], document["points"]
    if not rows:
        return "No point is finished."
    cells = [_cells(layout, settings, row) for row in rows]
    titles = [title for title in cells[0] if any(each[title] for each in cells)]
    lines = aligned([titles, *([each[title] for title in titles] for each in cells)])
    lines += _causes(rows)
    lines += _notes(layout, settings, rows)
    lines += (_advice_on_links if "curves" in settings else _advice_on_profiles)(settings, rows)
    if document.get("partial"):
        lines.append("Points that are not listed have not been run.")
    return "\n".join([*lines, f"Intervals are at {settings['confidence'] * 100:g}% confidence."])
