"""What a result holds: its settings, and one row for each curve at each SNR.

`sweep` and `sweep_link` differ only in their `Layout`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .. import _checks
from .._files import access
from .._version import __version__
from .engine.store import Document, Format
from .estimators import notes
from .problems.link import settings as of_links
from .problems.profiles import settings as of_profiles

Row = dict[str, Any]
Check = Callable[[str, Any], Any]


def _of_type(kind: type, wanted: str) -> Check:
    def check(name: str, value: Any) -> None:
        if not isinstance(value, kind):
            raise ValueError(f"{name} must be {wanted}, got {_checks.brief(value)}.")

    return check


def _share(name: str, value: Any) -> None:
    if not 0 <= _checks.real_number(name, value) <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}.")


def _percentiles(name: str, value: Any) -> None:
    if _checks.finite(name, value).shape != (99,):
        raise ValueError(f"{name} must be 99 numbers.")


class Column(NamedTuple):
    check: Check
    empty: Any = math.nan  # Where a point was not run, or does not hold the column.
    needs: tuple[str, ...] = ()  # The settings without which no point holds it.
    if_null: float | None = None  # What null stands for, if it may be that.


_NUMBER, _SHARE = Column(_checks.real_number), Column(_share)
_OPTIONAL = Column(_checks.real_number, if_null=math.nan)
_COUNT = Column(lambda name, value: _checks.whole_number(name, value, 0), 0)
_FLAG, _TEXT = Column(_of_type(bool, "true or false"), False), Column(_of_type(str, "text"), "")
_METHOD = Column(lambda name, value: _checks.choice(name, value, notes.METHODS), "")


def _with_limits(name: str, column: Column) -> dict[str, Column]:
    return {name + end: column for end in ("", "_low", "_high")}


def _needing(settings: tuple[str, ...], **columns: Column) -> dict[str, Column]:
    return {name: Column(*column[:2], settings) for name, column in columns.items()}


class Rate(NamedTuple):
    """The columns that judge a rate. Without `method`, only a weighted rate has a note."""

    needs: str | None  # The setting without which it is not simulated.
    converged: str
    note: str
    method: str | None = None

    def is_doubtful(self, row: Row) -> bool:
        """Whether it may be far too low, so that only its limits have a meaning."""
        return row.get(self.note) in notes.DOUBTS and row.get(self.method or "") != notes.COUNTING


@dataclass(frozen=True)
class Layout:
    format: str
    version: int
    checkpoint: Format
    curve: str  # What a curve is called. Each row names its own under this key.
    columns: dict[str, Column]
    rates: dict[str, Rate]  # The first is the one that is plotted by default.
    arguments: Callable[[Document], dict[str, Any]]  # From the saved settings.
    require_settings: Callable[[Document], Any]

    def names(self, settings: Document) -> list[str]:
        return [curve["name"] for curve in settings[f"{self.curve}s"]]

    def snr_db(self, settings: Document, rows: Iterable[Row]) -> list[float]:
        """In the user's order, unless the sweep found points of its own."""
        given = settings["snr_db"] or []
        if settings.get("target_bler"):
            return sorted({*given, *(row["snr_db"] for row in rows)})
        return list(given)

    def held(self, settings: Document) -> list[str]:
        """The keys of each row."""
        names = (key for key, x in self.columns.items() if all(map(settings.get, x.needs)))
        return [self.curve, *names]

    def row(self, settings: Document, cells: Row) -> Row:
        return {key: cells[key] for key in self.held(settings)}

    def document(self, settings: Document, rows: Iterable[Row]) -> Document:
        """A result. One that lacks a point of its settings says so."""
        by_place = {(row[self.curve], row["snr_db"]): row for row in rows}
        names, snr_db = self.names(settings), self.snr_db(settings, by_place.values())
        head = {"format": self.format, "version": self.version, "cdp_channel_version": __version__}
        rows = [by_place[name, snr] for name in names for snr in snr_db if (name, snr) in by_place]
        wanted = {(name, snr) for name in names for snr in settings["snr_db"] or ()}
        is_partial = {"partial": True} if wanted - set(by_place) or not rows else {}
        return {**head, **is_partial, "settings": settings, "points": rows}

    def grid(self, document: Document) -> list[Row]:
        """A row for each curve at each SNR, curve by curve. One that was not run has a note."""
        settings, rows = document["settings"], document["points"]
        by_place = {(row[self.curve], row["snr_db"]): row for row in rows}
        not_run = dict.fromkeys((rate.note for rate in self.rates.values()), "not run")
        all_snr_db = self.snr_db(settings, rows)
        return [
            by_place.get((name, snr)) or {**not_run, "snr_db": snr}
            for name in self.names(settings)
            for snr in all_snr_db
        ]

    def cell(self, row: Row, name: str) -> Any:
        column = self.columns[name]
        value = row.get(name, column.empty)
        return column.if_null if value is None else value

    def require_valid(self, document: Document) -> None:
        with access.errors_mean_damage("a sweep result"):
            settings = document["settings"]
            names = self.names(settings)
            if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
                raise ValueError(f"the curves need different names, got {_checks.brief(names)}.")
            self.require_settings(settings)
        rows, keys = document.get("points"), self.held(settings)
        if not isinstance(rows, list):
            raise ValueError(f'"points" must list the points, got {_checks.brief(rows)}.')
        for index, row in enumerate(rows):
            if not isinstance(row, dict) or set(row) != set(keys):
                raise ValueError(f"point {index} must have the keys {', '.join(keys)}.")
            _TEXT.check(f"{self.curve} of point {index}", row[self.curve])
            for key in keys[1:]:
                if row[key] is not None or self.columns[key].if_null is None:
                    self.columns[key].check(f"{key} of point {index}", row[key])
        whole = self.document(settings, rows)
        if len(whole["points"]) < len(rows) or whole.get("partial") != document.get("partial"):
            raise ValueError('"points" must have each curve once at each SNR of the settings.')


OF_PROFILES = Layout(
    format="cdp-channel sweep",
    version=5,
    checkpoint=Format(b"CDPs", "sweep", 5, of_profiles.ADJUSTABLE),
    curve="profile",
    columns={
        "snr_db": _NUMBER,
        "draws": _COUNT,
        **_with_limits("ergodic_capacity", _NUMBER),
        **_with_limits("outage_capacity", _NUMBER),
        "outage_capacity_high": Column(_checks.real_number, if_null=math.inf),
        **_with_limits("ber", _OPTIONAL),
        "bit_errors": _COUNT,
        "bits": _COUNT,
        "ber_is_upper_limit": _FLAG,
        "ber_union_bound": _OPTIONAL,
        **_needing(("modulation",), over_budget=_COUNT, ber_method=_METHOD, ber_converged=_FLAG),
        **_needing(("modulation", "relative_error"), ber_note=_TEXT, aimed_draws=_COUNT),
        **_needing(("rate",), **_with_limits("outage_probability", _SHARE)),
        **_needing(("relative_error",), outage_converged=_FLAG),
        **_needing(("relative_error", "rate"), outage_note=_TEXT),
        "capacity_percentiles": Column(_percentiles, [math.nan] * 99),
    },
    rates={
        "ber": Rate("modulation", "ber_converged", "ber_note", "ber_method"),
        "outage_probability": Rate("rate", "outage_converged", "outage_note"),
    },
    arguments=of_profiles.arguments_of,
    require_settings=of_profiles.require_saved,
)
OF_LINKS = Layout(
    format="cdp-channel link sweep",
    version=2,
    checkpoint=Format(b"CDPl", "sweep_link", 2, of_links.ADJUSTABLE),
    curve="curve",
    columns={
        "snr_db": _NUMBER,
        **_with_limits("bler", _SHARE),
        **_with_limits("ber", _SHARE),
        "examples": _COUNT,
        "method": _METHOD,
        "converged": _FLAG,
        "note": _TEXT,
        "unseen_limit": _SHARE,
        "cause": _TEXT,
        "fades": _TEXT,
    },
    rates=dict.fromkeys(("bler", "ber"), Rate(None, "converged", "note", "method")),
    arguments=of_links.arguments_of,
    require_settings=of_links.require_saved,
)
LAYOUTS = OF_PROFILES, OF_LINKS


def layout_of(document: Any) -> Layout:
    is_of_links = isinstance(document, dict) and document.get("format") == OF_LINKS.format
    return OF_LINKS if is_of_links else OF_PROFILES
