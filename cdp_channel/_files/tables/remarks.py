"""What a tap table says beside its numbers: a tap's kind of fading, other columns, and notes."""

from __future__ import annotations

import math
import re
from typing import Any

from ... import _checks
from .headers import letters

Rows = list[tuple[int, list[str]]]

_KINDS = {
    "scatter": r"|n?/?a|rayleigh.*|nlos.*|classic.*|class|jakes|clarke|diffuse.*|scatter.*",
    "ray": r"(los|lineofsight|specular|direct|static|constant|deterministic)"
    r"(path|ray|tap|component)?",
    "rician": r"(rice|rician|ricean)(fading|tap|distribution)?|los\+rayleigh|rayleigh\+los",
}
_FLAGS = {"scatter": r"|0|00|no?|false", "rician": r"1|10|y|yes|true|x"}
_MEANINGFUL = (
    r"doppler|spectrum|phase|angle|azimuth|elevation|zenith|[az]o[ad]|^[az]s[ad]?(deg)?$|shift|"
    r"freq|hz$|speed|velocity|nakagami|^m$|shadow|polari|^fd"
)
_OF_PROFILES = "member|profile|model|channel|channelmodel|scenario"
_OF_A_RAY = re.compile(r"\b(los|line.of.sight|specular|ric(e|ian|ean)|k.?factor)\b|\bk\d? ?=", re.I)
_DENIED = re.compile(r"\b(no|non|not|without|n)\W+(an? |any )?(los|line.of.sight|specular)\b", re.I)


def _cells(rows: Rows, index: int) -> list[str]:
    return [cells[index] if index < len(cells) else "" for _, cells in rows]


def _kind(cell: str, kinds: dict[str, str]) -> str | None:
    return next((name for name, form in kinds.items() if re.fullmatch(form, letters(cell))), None)


def fading_kinds(others: dict[int, str], rows: Rows) -> tuple[int | None, list[str]]:
    """Which of the `others` says how each tap fades, and what: "scatter", "ray" or "rician"."""
    for index, title in others.items():
        cells, name = _cells(rows, index), letters(title)
        flag = re.fullmatch(r"(is|has)?(los|lineofsight)", name)
        kinds = [_kind(cell, _KINDS) or (_kind(cell, _FLAGS) if flag else None) for cell in cells]
        announced = flag or re.search("fading|distribution", name)
        if announced and None in kinds:
            wrong = kinds.index(None)
            raise ValueError(
                f"row {rows[wrong][0]}, column {_checks.brief(title)} must say Rayleigh, LOS or "
                f"Rice; got {_checks.brief(cells[wrong])}."
            )
        if {"ray", "rician"} & set(kinds):
            return index, [kind or "scatter" for kind in kinds]
    return None, ["scatter"] * len(rows)


def with_rays(fields: dict[str, list[Any]], kinds: list[str], rows: Rows) -> dict[str, list[Any]]:
    """A row of a pure ray joins a row of scatter beside it that differs in nothing but power."""
    k_factors = fields.setdefault("k_factor", [0.0] * len(kinds))
    for tap, kind in enumerate(kinds):
        if kind == "rician" and not k_factors[tap]:
            raise ValueError(
                f"row {rows[tap][0]} is a Rician tap, and needs its K-factor in a column such as "
                "k_factor_db."
            )
    joined, powers = set(), fields["powers"]
    shared = [values for name, values in fields.items() if name not in ("powers", "k_factor")]
    for tap in (tap for tap, kind in enumerate(kinds) if kind == "ray" and not k_factors[tap]):
        k_factors[tap] = math.inf
        for other in (min(tap + 1, len(kinds) - 1), max(tap - 1, 0)):
            alike = all(values[tap] == values[other] for values in shared)
            if alike and kinds[other] == "scatter" and powers[other] and not k_factors[other]:
                k_factors[other] = powers[tap] / powers[other]
                powers[other] += powers[tap]
                joined.add(tap)
                break
    return {
        n: [v for tap, v in enumerate(values) if tap not in joined] for n, values in fields.items()
    }


def check_skipped(
    others: dict[int, str], rows: Rows, notes: list[str], has_k_factors: bool
) -> None:
    for index, title in others.items():
        cells = _cells(rows, index)
        if re.fullmatch(_OF_PROFILES, letters(title)) and len(set(filter(None, cells))) > 1:
            raise ValueError(
                f"column {_checks.brief(title)} shows that the table holds several profiles, got "
                f"{_checks.brief(list(dict.fromkeys(cells)))}. Keep one in the file."
            )
        says = [cell for cell in cells if _kind(cell, _KINDS) is None and letters(cell).strip("0")]
        if says and re.search(_MEANINGFUL, letters(title)):
            _checks.warn(
                f"column {_checks.brief(title)} is left out, as a profile has no such field. "
                "Doppler belongs to the channel's keywords, and angles to angular_corr_coef."
            )
        notes = [*notes, *says]
    affirmed = (note for note in notes if _OF_A_RAY.search(_DENIED.sub("", note)))
    if not has_k_factors and (note := next(affirmed, None)):
        raise ValueError(
            f"it says {_checks.brief(note)}, but its columns give only Rayleigh taps. Give the "
            "K-factor in a column such as k_factor_db, which may be empty if there is no ray."
        )
