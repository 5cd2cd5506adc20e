"""The table of numbers in a CSV or text file."""

from __future__ import annotations

import array
import contextlib
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ... import _checks
from ..._array import Array
from ..access import read_limited
from ..tables import cells
from ..tables.cells import Row
from ..tables.grids import decode
from ..tables.headers import letters
from .entries import Entry, as_complex, with_parts_joined

MAX_TEXT_BYTES = 2**27
TWO_COLUMNS = "a real and an imaginary column"

_HEAD_ROWS, _HEAD_CELLS = 2000, 16  # In which the first values are looked for.
_INDEX_TITLES = "", "index", "idx", "unnamed0"
# A word, a date or a time. A missing value and a number with a slip in it are none.
_LABEL = re.compile(
    r"(?!(na|n/a|null|none)$)[^\W\d_]{2}.*|[^\W\d_].?\d*|\d+([-/:.]\d+){2}.*|\d+:\d+"
)
_UNIT = re.compile(
    r"\s*([(\[].*[)\]]|[-–—1]|a\.?u\.?|[kmgtunpµμ]?(hz|s|v|a|w|m)|db\w?|deg|rad|lin\w*)?\s*", re.I
)
_UNIT_IN_A_NAME = re.compile(r"\s+[(\[].*[)\]]$|\[.*\]$")


def is_text(head: bytes) -> bool:
    """For the first bytes of a file, of which there are a multiple of four or all."""
    with contextlib.suppress(ValueError):
        return not re.search(r"^MATLAB \d|[\x01-\x08\x0e-\x19]", decode(head))
    return False


def _number(cell: str, delimiter: str) -> complex | None:
    """Beside a semicolon or a tab, a comma is a decimal point."""
    with contextlib.suppress(ValueError):
        text = cells.tidy(cell).strip("'\"")
        is_word = text in ("i", "j")
        return (
            None
            if is_word
            else cells.complex_number(text.replace(",", ".") if delimiter in ";\t" else text)
        )
    return None


def _is_label(cell: str, delimiter: str) -> bool:
    return _number(cell, delimiter) is None and bool(_LABEL.fullmatch(cell.strip().lower()))


def _holds_values(row: list[str], delimiter: str) -> bool:
    """Whether it is no title. A row with a mistyped value must not pass for one."""
    filled = [cell for cell in row[:_HEAD_CELLS] if cell.strip()]
    are_numbers = [_number(cell.strip("( )"), delimiter) is not None for cell in filled]
    if delimiter != " ":
        return 2 * sum(are_numbers) >= len(are_numbers) and not _is_units(row)
    return are_numbers[0] or 2 * sum(are_numbers) > len(are_numbers)  # "Run 3" is a title.


def _is_units(row: list[str]) -> bool:
    words = "".join(cell for cell in row if _number(cell, ",") is None)
    return all(map(_UNIT.fullmatch, row)) and any(map(str.isalpha, words))


def _filled_rows(text: str, delimiter: str) -> Iterator[Row]:
    return (row for row in cells.rows_of(text, delimiter) if not cells.is_blank(row[1]))


def _delimiter_and_first_line(text: str) -> tuple[str, int]:
    """Of the first line that holds values."""
    for number, line in enumerate(text.splitlines()[:_HEAD_ROWS], 1):
        unquoted = re.sub(r'"[^"]*"', "", line).strip()
        delimiter = next((mark for mark in cells.DELIMITERS if mark in unquoted), " ")
        for _, row in _filled_rows(line, delimiter):
            if not cells.is_comment(row) and _holds_values(row, delimiter):
                return delimiter, number
    raise ValueError("it is truncated, or is text with no line of numbers.")


def _width(row: list[str]) -> int:
    """Without empty cells at its end."""
    return next((size for size in range(len(row), 0, -1) if row[size - 1].strip()), 0)


def _titles(above: list[list[str]], first: list[str], delimiter: str) -> list[str]:
    """One for each cell of the first row of values, or none. A row of units is passed over."""
    rows = [[row[0].lstrip("#% "), *row[1:]] for row in above[-2:]]
    rows = [row[1:] if delimiter == " " and not row[0] else row for row in rows]
    if len(rows) == 2 and _is_units(rows[1]) and _width(rows[1]) <= _width(rows[0]):
        rows.pop()
    titles = [_UNIT_IN_A_NAME.sub("", x.strip(" '\"")) for x in rows[-1]] if rows else []
    is_header = _width(first) <= _width(titles) <= len(first) and _width(titles) > 1
    return titles[: _width(titles)] if is_header else []


def _values(rows: Iterable[Row], columns: list[int], width: int, delimiter: str) -> Array:
    """[rows, columns]. All other cells within that width must be labels, or empty."""
    parts, others = array.array("d"), sorted(set(range(width)) - set(columns))
    for line, row in rows:
        if len(row) < width or _width(row) > width:
            raise ValueError(
                f"line {line} must have {width} values like those before it, got {_width(row)}."
            )
        for index in others:
            if _number(row[index], delimiter) is not None:
                raise ValueError(
                    f"line {line} has the number {_checks.brief(row[index])} in a column that "
                    "starts with no number. Mend its first row."
                )
        for cell in (row[index] for index in columns):
            try:  # Most are plain, and this is many times faster.
                value = _number(cell, delimiter) if "_" in cell else complex(float(cell))
            except ValueError:
                value = _number(cell, delimiter)
            if value is None:
                raise ValueError(
                    f"line {line} must hold only numbers such as 0.5, 1+2j or 1+2i, "
                    f"got {_checks.brief(cell)}."
                )
            parts.extend((value.real, value.imag))
    return np.frombuffer(parts, complex).reshape(-1, len(columns))


def _entry(values: Array, kind: str = "numbers") -> Entry:
    values = values if values.imag.any() or kind == TWO_COLUMNS else values.real
    read = functools.partial(np.copy, values)
    return Entry(values.shape, kind, values.nbytes, read, np.iscomplexobj(values))


def _is_header_of_pandas(row: list[str], following: list[str], delimiter: str) -> bool:
    """It numbers columns that have no names. Without an index, only complex values show that."""
    has_index = not row[0].strip()
    is_counted = [x.strip() for x in row[has_index:]] == list(map(str, range(len(row) - has_index)))
    is_complex = any((_number(cell, delimiter) or 0j).imag or "j" in cell for cell in following)
    return is_counted and (has_index or is_complex)


def _columns_and_titles(text: str) -> tuple[Array, list[str]]:
    """The numbers [rows, columns] without any labels or index, and any titles of theirs."""
    delimiter, first_line = _delimiter_and_first_line(text)
    rows = _filled_rows(text, delimiter)
    above = [row for _, row in itertools.takewhile(lambda x: x[0] < first_line, rows)]
    body = (x for x in _filled_rows(text, delimiter) if x[0] >= first_line)
    body = (x for x in body if not cells.is_comment(x[1]))
    start = list(itertools.islice(body, 2))
    if len(start) == 2 and _is_header_of_pandas(start[0][1], start[1][1], delimiter):
        above = [start.pop(0)[1]]
    first = start[0][1]
    titles = _titles(above, first, delimiter)
    width = max(_width(first), len(titles))

    def is_skipped(index: int) -> bool:
        is_part = titles and letters(titles[index]) in ("re", "im", "real", "imag")
        is_margin = delimiter == "|" and not first[index].strip()
        return is_margin or (_is_label(first[index], delimiter) and not is_part)

    columns = [index for index in range(width) if not is_skipped(index)]
    table = _values(itertools.chain(start, body), columns, width, delimiter)
    titles = [titles[index] for index in columns] if titles else []
    is_whole = (table[:, 0] == np.rint(table[:, 0].real)).all()
    if len(titles) > 1 and letters(titles[0]) in _INDEX_TITLES and is_whole:
        return table[:, 1:], titles[1:]
    return table, titles


def list_text(path: Path) -> dict[str, Entry]:
    """The table under the file's name, and each column under its name in a header.

    Two real columns with no header are the real and the imaginary part of one vector.
    """
    table, titles = _columns_and_titles(decode(read_limited(path, MAX_TEXT_BYTES)))
    if len(set(titles)) == len(titles) > 1 and not all(map(str.isdigit, titles)):
        columns = {name: _entry(column) for name, column in zip(titles, table.T, strict=True)}
        has_parts = len(with_parts_joined(columns)) > len(columns)
        return columns if has_parts else {**columns, path.stem: _entry(table)}
    if table.shape[1] == 2 and not table.imag.any():
        return {path.stem: _entry(as_complex(*table.real.T), TWO_COLUMNS)}
    return {path.stem: _entry(table)}
