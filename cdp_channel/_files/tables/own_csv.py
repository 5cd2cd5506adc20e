"""The CSV that `save_profile` writes. A profile's is a tap table; an ensemble's is strict."""

from __future__ import annotations

import csv
import io
import itertools
import re

from ... import _checks
from ..._model.ensemble import MAX_MEMBERS, Ensemble, ProfileOrEnsemble
from ..._model.profile import CorrelationDelayProfile, taps_of, with_nominal_spread
from ..._model.taps import ALL_FIELDS, FIELDS, sums_to_one
from ..document import ENSEMBLE_FORMAT, ENSEMBLE_VERSION, FORMAT
from ..format_versions import require_version

CSV_VERSION = 2  # Version 1 had only `FIELDS`.

_TITLES = {
    "delays": "delay_s",
    "powers": "power_linear",
    "k_factor": "k_factor_linear",
    "xpr": "xpr_linear",
}
_OF_MEMBER = ["member", "weight", "nominal_spread_s"]


def _titles(fields: tuple[str, ...]) -> list[str]:
    return [_TITLES.get(field, field) for field in fields]


def _rows(profile: CorrelationDelayProfile) -> list[str]:
    def cell(value: complex) -> str:
        return f"{value.real!r}{value.imag:+}j" if value.imag else repr(value.real)

    if profile.antennas:
        raise ValueError("A profile that carries matrices must be saved as .json, got .csv.")
    columns = (taps_of(profile).fields[field].tolist() for field in ALL_FIELDS)
    return [",".join(map(cell, row)) for row in zip(*columns, strict=True)]


def as_csv(profile: ProfileOrEnsemble) -> str:
    # The first line has no delimiter in it, so that it survives a spreadsheet.
    if isinstance(profile, Ensemble):
        lines = [
            f"# {ENSEMBLE_FORMAT} version {ENSEMBLE_VERSION} members={len(profile.profiles)}",
            ",".join([*_OF_MEMBER, *_titles(ALL_FIELDS)]),
        ]
        weights = profile.weights.tolist()
        for index, member in enumerate(profile.profiles):
            spread = taps_of(member).nominal_spread
            start = f"{index},{weights[index]},{'' if spread is None else spread},"
            lines += [start + row for row in _rows(member)]
        return "\n".join(lines) + "\n"
    first = f"# {FORMAT} version {CSV_VERSION}"
    if not sums_to_one(profile.powers):
        first += " normalize=no"
    if taps_of(profile).nominal_spread is not None:
        first += f" nominal_delay_spread_s={taps_of(profile).nominal_spread!r}"
    return "\n".join([first, ",".join(_titles(ALL_FIELDS)), *_rows(profile)]) + "\n"


def holds_ensemble(start: str) -> bool:
    """Whether a table that starts so is an ensemble's, even if it has lost its first line."""
    return bool(re.search(rf"{ENSEMBLE_FORMAT} version|member\W+weight\W+nominal", start))


def _member(
    index: int, rows: list[list[str]], fields: tuple[str, ...]
) -> tuple[CorrelationDelayProfile, float]:
    own = len(_OF_MEMBER)
    for row in rows:
        if row[0] != str(index) or row[:own] != rows[0][:own] or len(row) != own + len(fields):
            raise ValueError(
                f"its rows must have {own + len(fields)} cells and all start with its number, "
                f"weight and spread, got {_checks.brief(row)}."
            )
    columns: dict[str, list[complex]] = {
        field: [complex(cell) if field.startswith("r_") else float(cell) for cell in cells]
        for field, cells in zip(fields, list(zip(*rows, strict=True))[own:], strict=True)
    }
    _, weight, spread = rows[0][:own]
    profile = CorrelationDelayProfile(**columns, normalize=False)
    return with_nominal_spread(profile, float(spread) if spread else None), float(weight)


def read_ensemble(text: str) -> Ensemble:
    try:
        rows = [row for row in csv.reader(io.StringIO(text, newline=None)) if any(row)]
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}).") from None
    first = re.fullmatch(
        rf"# {ENSEMBLE_FORMAT} version (\d{{1,9}}) members=(\d{{1,9}})", rows[0][0]
    )
    if first:
        require_version("It", int(first[1]), ENSEMBLE_VERSION)
        del rows[0]
    fields = next((x for x in (FIELDS, ALL_FIELDS) if rows[:1] == [_OF_MEMBER + _titles(x)]), None)
    if fields is None:
        header = ",".join(_OF_MEMBER + _titles(ALL_FIELDS))
        raise ValueError(
            f"an ensemble's table must have the header {header}, "
            f"as save_profile writes it, got {_checks.brief(rows[:1])}."
        )
    found, groups = [], itertools.groupby(rows[1:], lambda row: row[0])
    for index, (_, group) in enumerate(itertools.islice(groups, MAX_MEMBERS + 1)):
        try:
            found.append(_member(index, list(group), fields))
        except ValueError as error:
            raise ValueError(f"member {index}: {error}") from None
    if first and int(first[2]) != len(found):
        raise ValueError(f"its first line announces {first[2]} members, got {len(found)}.")
    return Ensemble([profile for profile, _ in found], [weight for _, weight in found])
