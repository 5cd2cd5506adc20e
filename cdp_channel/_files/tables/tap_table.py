"""A profile from a grid of cells, as people save and type them."""

from __future__ import annotations

import cmath
import math
import re
from decimal import Decimal
from itertools import dropwhile, zip_longest
from typing import Any, NamedTuple

from ... import _checks
from ..._model.taps import MAX_TAPS
from . import remarks
from .cells import complex_number, is_blank, is_comment, tidy
from .grids import Grid, Number
from .headers import DELAY_EXPONENTS, SPREADS, Column, chosen_columns, header_of, unit_of
from .remarks import Rows

_HEADER_ROWS = 200
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?"
_WITH_UNIT = re.compile(rf"([+-]?(?:{_REAL}|inf(?:inity)?))([^\W\d_]*)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}(?!\d|e)[^\d]*")

_FOOTER = re.compile(r"(notes?|source|remarks?|table|total|sum|rms|mean)\b", re.IGNORECASE)


class _Table(NamedTuple):
    """The columns that the header names, its cells, the rows of taps, and the text around them."""

    columns: list[Column]
    header: list[str]
    rows: Rows
    notes: list[str]
    two_headers: tuple[int, int] | None  # Their lines, if a second table follows.


def _upright(rows: Rows) -> Rows:
    """A table with its titles down the first column, turned. Its rows are then its columns."""
    rows = [(line, list(dropwhile(lambda cell: not cell.strip(), cells))) for line, cells in rows]
    rows = [row for row in rows if len(row[1]) > 1 and any(map(str.strip, row[1][1:]))]
    if len(rows) > _HEADER_ROWS or not header_of([cells[0] for _, cells in rows]):
        return []
    turned = enumerate(zip_longest(*(cells for _, cells in rows), fillvalue=""), 1)
    return [(line, list(cells)) for line, cells in turned if any(map(str.strip, cells))]


def _holds_a_tap(cells: list[str], columns: list[Column]) -> bool:
    """Whether a row has a number under both the delay and the power."""
    needed = (c for c in columns if c.field in ("delays", "powers"))
    return all(_WITH_UNIT.fullmatch(tidy(_cell(cells, c)).replace(",", ".")) for c in needed)


def _under_header(rows: Rows, delimiter: str) -> _Table | None:
    found = None
    for position, (_, cells) in enumerate(rows[:_HEADER_ROWS]):
        if columns := header_of(cells):
            # A title may mention delay and power too, so the clearest header wins.
            clarity = sum(c.unit is not None for c in columns)
            if found is None or clarity >= found[0]:
                found = clarity, position, columns
        elif found and (
            _holds_a_tap(cells, found[2])
            or (found[0] > 1 and sum(bool(_WITH_UNIT.match(tidy(c))) for c in cells) > 1)
        ):
            break
    if found is None:
        return None
    _, position, columns = found
    header, below = rows[position][1], rows[position + 1 :]
    if header[0] in ("#", "%") and delimiter == " ":  # As numpy.savetxt writes it.
        header, columns = header[1:], header_of(header[1:])
    body = [row for row in below if not is_comment(row[1])]
    second = _second_header(below)
    end = next((i for i, (_, cells) in enumerate(body) if _is_footer(cells, columns)), len(body))
    if any(all(_WITH_UNIT.match(tidy(_cell(row, c))) for c in columns) for _, row in body[end:]):
        end = len(body)  # Taps go on below it, so it is a row that cannot be read.
    beside = [*rows[:position], *(row for row in below if is_comment(row[1])), *body[end:]]
    notes = [" ".join(cells) for _, cells in beside]
    return _Table(
        columns, header, body[:end], notes, (rows[position][0], second) if second else None
    )


def _second_header(below: Rows) -> int | None:
    """The line of another header that has taps under it, perhaps after a row of units."""
    for position, (line, cells) in enumerate(below):
        has_titles = sum(bool(re.search(r"[^\W\d]{3}", cell)) for cell in cells) > 1
        columns = header_of(cells) if has_titles and not is_comment(cells) else None
        following = below[position + 1 : position + 3]
        if columns and any(_holds_a_tap(row, columns) for _, row in following):
            return line
    return None


def _is_footer(cells: list[str], columns: list[Column]) -> bool:
    text = " ".join(cells).strip(" |*")
    numbers = any(_WITH_UNIT.fullmatch(tidy(_cell(cells, c))) for c in columns)
    return bool(_FOOTER.match(text) or (not numbers and re.match(r"[^\W\d]+ \S+ \S", text)))


def _locate(grid: Grid) -> _Table | None:
    rows = [row for row in grid.rows if not is_blank(row[1])]
    return _under_header(rows, grid.delimiter) or _under_header(_upright(rows), grid.delimiter)


def _with_units_row(columns: list[Column], rows: Rows) -> tuple[list[Column], Rows]:
    """Take units from a row of their own below the header, if there is one."""
    below = [unit_of(_cell(rows[0][1], c)) if rows else None for c in columns]
    if None in below or not any(below):
        return columns, rows
    titles = [""] * (max(c.index for c in columns) + 1)
    for column, unit in zip(columns, below, strict=True):
        titles[column.index] = column.title if unit == column.unit else f"{column.title} {unit}"
    merged = header_of(titles)
    if len(merged) < len(columns):
        raise ValueError(f"the units in row {rows[0][0]} do not fit the header.")
    return merged, rows[1:]


def _cell(cells: list[str], column: Column) -> str:
    return cells[column.index] if column.index < len(cells) else ""


def _refuse_thousands(grid: Grid, columns: list[Column], rows: Rows) -> None:
    """1,090 is near one or above a thousand, unless other cells show which mark is decimal."""
    cells = [
        (line, c, tidy(_cell(row, c)))
        for line, row in rows
        for c in columns
        if not isinstance(_cell(row, c), Number)
    ]
    doubtful = [item for item in cells if _THOUSANDS.fullmatch(item[2])]
    clear = {m for *_, text in cells if not _THOUSANDS.fullmatch(text) for m in ".," if m in text}
    decimal = clear or {"," if grid.delimiter == ";" else "."}
    for line, column, text in doubtful:
        mark = "," if "," in text else "."
        if decimal != {mark}:
            raise ValueError(
                f"row {line}, {column}: the {mark!r} in {text!r} could mark decimals or thousands. "
                "Write it without a thousands mark, and use one decimal mark throughout."
            )


def _coefficient(text: str, column: Column) -> complex:
    try:
        value = complex_number(text)
    except ValueError:
        value = math.nan
    if not cmath.isfinite(value) or (column.unit in ("real", "imag") and value.imag):
        raise ValueError("must be a number such as 0.5 or 0.3+0.4i")
    if abs(value) > 1 + 1e-15:
        raise ValueError("must have a magnitude of at most 1")
    return value * 1j if column.unit == "imag" else value


def _quantity(text: str, column: Column) -> float:
    match = _WITH_UNIT.fullmatch(text)
    own = unit_of(match[2]) if match else None
    allowed = DELAY_EXPONENTS if column.field == "delays" else ("db", "linear")
    if match is None or own not in ("", *allowed):
        raise ValueError("must be a number")
    if own and column.unit and own != column.unit:
        raise ValueError(f"must be in the header's unit, {column.unit}")
    unit, number = own or column.unit, Decimal(match[1])
    if column.field == "delays":
        if unit == SPREADS:
            if not 0 <= number < math.inf:
                raise ValueError("must be finite and not negative")
            return float(number)
        if not unit:
            raise ValueError("needs a unit: name the column like delay_ns or 'Delay (µs)'")
        seconds = float(number.scaleb(DELAY_EXPONENTS[unit]))
        if not 0 <= seconds < 1:
            raise ValueError(f"must be from 0 to below one second, in the unit {unit}")
        return seconds
    if unit != "db" and number < 0:
        raise ValueError("must not be negative unless it is in dB: name the column like power_db")
    value = float(number)
    if unit == "db":
        value = math.inf if number > 3000 else 10 ** (value / 10)
    if value == 0 and column.field == "xpr":
        raise ValueError("must be above 0 unless it is in dB: name the column xpr_db")
    if value == math.inf and column.field == "powers":
        raise ValueError("must be finite")
    return value


def _value(line: int, cells: list[str], column: Column) -> complex:
    given = _cell(cells, column)
    text = tidy(given).replace(",", ".")
    if column.field == "k_factor" and text in ("", "-"):
        return 0.0  # Tables give K for the Rician taps only.
    try:
        if len(text) > 100:
            raise ValueError("must be a number")
        return (
            _coefficient(text, column) if column.field.startswith("r_") else _quantity(text, column)
        )
    except ValueError as error:
        raise ValueError(f"row {line}, {column} {error}; got {_checks.brief(given)}.") from None


def _warn_if_decibels(column: Column, rows: Rows, values: list[Any]) -> None:
    """Without a unit a column is linear, as everywhere in the package. Say so if it is in doubt."""
    if column.unit or column.field not in ("powers", "k_factor", "xpr"):
        return
    with_unit = ["db" in tidy(_cell(cells, column)) for _, cells in rows]
    bare = [value for value, marked in zip(values, with_unit, strict=True) if not marked]
    if any(with_unit) and (bare if column.field == "powers" else any(bare)):
        raise ValueError(f"{column} has cells with and without dB. Put the unit in the header.")
    if column.field == "powers":
        is_doubtful = max(bare, default=0) > 1
    else:
        is_doubtful = any(bare) and column.title != column.field
    if is_doubtful:
        _checks.warn(f"{column} has no unit and is read as linear. End its name in _linear or _db.")


def _require_agreement(columns: list[Column], rows: Rows, *both: list[Any]) -> None:
    """For a field in dB and linear. Each may be rounded, and powers may differ by a factor."""
    exact, rounded = both if columns[0].unit == "db" else both[::-1]
    scale = max(rounded) / max(exact) if columns[0].field == "powers" and any(exact) else 1
    for (line, _), a, b in zip(rows, exact, rounded, strict=True):
        if not math.isclose(a * scale, b, rel_tol=0.07, abs_tol=0.006):
            raise ValueError(
                f"row {line}: {columns[0]} and {columns[1]} disagree. Keep one of them."
            )


def _fields(columns: list[Column], rows: Rows) -> dict[str, list[Any]]:
    fields: dict[str, list[Any]] = {}
    for column in columns:
        values = [_value(line, cells, column) for line, cells in rows]
        _warn_if_decibels(column, rows, values)
        if (other := fields.get(column.field)) is None:
            fields[column.field] = values
        elif column.unit in ("real", "imag"):
            fields[column.field] = [a + b for a, b in zip(values, other, strict=True)]
        else:
            _require_agreement([c for c in columns if c.field == column.field], rows, other, values)
            fields[column.field] = values if column.unit == "db" else other
    return fields


def _clarity(grid: Grid, table: _Table) -> int:
    """How well a reading of the text explains it. Spaces are the least likely delimiter."""
    understood = sum(column.unit is not None for column in table.columns)
    return understood - 1 if grid.delimiter == " " else understood


def read_table(grids: list[Grid]) -> tuple[dict[str, Any], bool]:
    """A profile's arguments from the one grid with a table, and whether its delays are scaled."""
    located = [(grid, place) for grid in grids if (place := _locate(grid))]
    if not located:
        raise ValueError(
            "no header names both a delay and a power column, such as delay_ns and power_db."
        )
    if len(located) > 1 and located[0][0].name:
        names = _checks.brief([grid.name for grid, _ in located])
        raise ValueError(f"the sheets {names} each hold a tap table. Keep one in the file.")
    grid, (columns, header, rows, notes, two_headers) = max(
        located, key=lambda item: _clarity(*item)
    )
    if two_headers:
        raise ValueError(
            "it holds two tables, with their headers in rows {} and {}. Keep one in the "
            "file.".format(*two_headers)
        )
    columns, rows = _with_units_row(columns, rows)
    columns, width = chosen_columns(columns), len(header)
    if not 1 <= len(rows) <= MAX_TAPS:
        raise ValueError(f"a table must have 1 to {MAX_TAPS:,} rows of taps, got {len(rows):,}.")
    for line, cells in rows:
        surplus = any(map(str.strip, cells[width:]))
        if grid.delimiter and (surplus or (grid.delimiter == " " and len(cells) != width)):
            raise ValueError(
                f"row {line} has {len(cells)} cells under a header of {width}. With decimal "
                "commas, separate the cells with semicolons."
            )
    _refuse_thousands(grid, columns, rows)
    others = {i: title for i, title in enumerate(header) if i not in {c.index for c in columns}}
    index, kinds = remarks.fading_kinds(others, rows)
    (delays,) = (column for column in columns if column.field == "delays")
    for kind, (_, above), (_, cells) in zip(kinds, rows, rows[1:], strict=False):
        if kind == "ray" and delays.index < len(cells) and not cells[delays.index].strip():
            cells[delays.index] = _cell(above, delays)  # One cell spans a ray and its scatter.
    fields = remarks.with_rays(_fields(columns, rows), kinds, rows)
    others = {i: title for i, title in others.items() if i != index}
    has_k_factors = any(fields["k_factor"]) or any(c.field == "k_factor" for c in columns)
    remarks.check_skipped(others, rows, notes, has_k_factors)
    return fields, delays.unit == SPREADS
