"""A profile from a grid of cells, as people save and type them."""

from __future__ import annotations

import math
import re
import unicodedata
import warnings
from decimal import Decimal
from typing import Any

from .. import _checks
from .._model.profile import MAX_TAPS
from .headers import DELAY_EXPONENTS, Column, chosen_columns, header_of, unit_of
from .text import Grid

_HEADER_ROWS = 200
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?"
_WITH_UNIT = re.compile(rf"([+-]?(?:{_REAL}|inf(?:inity)?))([^\W\d_]*)")
_COMPLEX = re.compile(rf"[+-]?{_REAL}|(?:[+-]?{_REAL}(?=[+-]))?[+-]?(?:{_REAL})?j")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}(?!\d|e)[^\d]*")

Rows = list[tuple[int, list[str]]]


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).lower().strip().replace("∞", "inf")
    text = re.sub("[\u2010-\u2015\u2212]", "-", text.replace("\u200b", ""))
    # Spaces may surround a sign or a unit. Between digits they would join two numbers.
    return re.sub(r"(?<![\d.,]) | (?![\d.,])", "", " ".join(text.split()))


def _is_comment(cells: list[str]) -> bool:
    first = cells[0].lstrip()
    # A spreadsheet's error values, such as #N/A and #REF!, start with the same sign.
    return first.startswith(("#", "%")) and not re.fullmatch(r"#(\d+|[A-Z/0]+[!?]?)", first)


def _locate(grid: Grid) -> tuple[list[Column], int, Rows] | None:
    """The header's columns and width, and the rows below it."""
    rows = [(line, cells) for line, cells in grid.rows if any(map(str.strip, cells))]
    found = None
    for position, (_, cells) in enumerate(rows[:_HEADER_ROWS]):
        if columns := header_of(cells):
            # A title may mention delay and power too, so the clearest header wins.
            clarity = sum(c.unit is not None for c in columns)
            if found is None or clarity >= found[0]:
                found = clarity, position, columns
        elif found and found[0] > 1 and sum(bool(_WITH_UNIT.match(_tidy(c))) for c in cells) > 1:
            break
    if found is None:
        return None
    _, position, columns = found
    header = rows[position][1]
    if header[0] in ("#", "%") and grid.delimiter == " ":  # As numpy.savetxt writes it.
        header, columns = header[1:], header_of(header[1:])
    return columns, len(header), [row for row in rows[position + 1 :] if not _is_comment(row[1])]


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
    cells = [(line, c, _tidy(_cell(row, c))) for line, row in rows for c in columns]
    doubtful = [item for item in cells if _THOUSANDS.fullmatch(item[2])]
    clear = {m for *_, text in cells if not _THOUSANDS.fullmatch(text) for m in ".," if m in text}
    decimal = clear or {"," if grid.delimiter == ";" else "."}
    for line, column, text in doubtful:
        mark = "," if "," in text else "."
        if decimal != {mark} and (grid.delimiter or mark == ","):
            raise ValueError(
                f"row {line}, {column}: the {mark!r} in {text!r} could mark decimals or thousands. "
                "Write it without a thousands mark, and use one decimal mark throughout."
            )


def _coefficient(text: str, column: Column) -> complex:
    text = text.removeprefix("(").removesuffix(")").replace("*", "").replace("i", "j")
    text = re.sub(rf"j({_REAL})$", r"\1j", text)
    if not _COMPLEX.fullmatch(text) or (column.unit in ("real", "imag") and "j" in text):
        raise ValueError("must be a number such as 0.5 or 0.3+0.4i")
    value = complex(text)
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
        if not unit:
            raise ValueError("needs a unit: name the column like delay_ns or 'Delay (µs)'")
        seconds = float(number.scaleb(DELAY_EXPONENTS[unit]))
        if not 0 <= seconds < 1:
            raise ValueError(f"must be from 0 to below one second, in the unit {unit}")
        return seconds
    if unit != "db" and number < 0:
        raise ValueError("must not be negative unless it is in dB: name the column like power_db")
    value = (
        float(number) if unit != "db" else math.inf if number > 3000 else 10 ** (float(number) / 10)
    )
    if value == 0 and column.field == "xpr":
        raise ValueError("must be above 0 unless it is in dB: name the column xpr_db")
    if value == math.inf and column.field == "powers":
        raise ValueError("must be finite")
    return value


def _value(line: int, cells: list[str], column: Column) -> complex:
    given = _cell(cells, column)
    text = _tidy(given).replace(",", ".")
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
    with_unit = ["db" in _tidy(_cell(cells, column)) for _, cells in rows]
    bare = [value for value, marked in zip(values, with_unit, strict=True) if not marked]
    if any(with_unit) and (bare if column.field == "powers" else any(bare)):
        raise ValueError(f"{column} has cells with and without dB. Put the unit in the header.")
    if (
        max(bare, default=0) > 1
        if column.field == "powers"
        else any(bare) and column.title != column.field
    ):
        warnings.warn(
            f"{column} has no unit and is read as linear. End its name in _linear or _db.",
            stacklevel=4,
        )


def read_table(grids: list[Grid]) -> dict[str, Any]:
    """The arguments of a profile from the one grid that holds a tap table."""
    located = [(grid, place) for grid in grids if (place := _locate(grid))]
    if not located:
        raise ValueError(
            "no header names both a delay and a power column, such as delay_ns and power_db."
        )
    if len(located) > 1 and located[0][0].name:
        names = _checks.brief([grid.name for grid, _ in located])
        raise ValueError(f"the sheets {names} each hold a tap table. Keep one in the file.")
    grid, (columns, width, rows) = max(
        located,
        key=lambda item: sum(c.unit is not None for c in item[1][0]) - (item[0].delimiter == " "),
    )
    columns, rows = _with_units_row(columns, rows)
    columns = chosen_columns(columns)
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
    fields: dict[str, list[Any]] = {}
    for column in columns:
        values = [_value(line, cells, column) for line, cells in rows]
        _warn_if_decibels(column, rows, values)
        other = fields.get(column.field, [0] * len(values))
        fields[column.field] = [a + b for a, b in zip(values, other, strict=True)]
    return fields
