"""The table of numbers in a CSV or text file. NumPy parses the values."""

from __future__ import annotations

import contextlib
import functools
import re
import unicodedata
from pathlib import Path

import numpy as np

from ... import _checks
from ..._array import Array
from ..access import read_limited
from ..tables.grids import decode
from .entries import Entry, as_complex, with_parts_joined

MAX_TEXT_BYTES = 2**27
TWO_COLUMNS = "a real and an imaginary column"

_AS_NUMPY_WRITES_IT = str.maketrans({"\u2212": "-", '"': None, "'": None})
_SPACED_SIGN = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.])")  # As in MATLAB's "1 + 2i".
_REAL_IN_BRACKETS = re.compile(r"\([^)j]*\)")  # A spreadsheet may mean a negative one.
_REMARK = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # A spreadsheet's "#DIV/0!" is none.
_IMAGINARY_UNIT = re.compile(r"(?<=[\d.])[iIJ]\b")


def is_text(head: bytes) -> bool:
    """For the first bytes of a file, of which there are a multiple of four or all."""
    with contextlib.suppress(ValueError):
        return not re.search(r"^MATLAB \d|[\x01-\x08\x0e-\x19]", decode(head))
    return False


def _parsed(lines: list[str], delimiter: str | None) -> Array:
    """[lines, columns]. Beside another delimiter, a comma is a decimal point."""
    if delimiter in (";", "\t"):
        lines = [line.replace(",", ".") for line in lines]
    lines = [_IMAGINARY_UNIT.sub("j", _SPACED_SIGN.sub(r"\1", line)) for line in lines]
    if any(map(_REAL_IN_BRACKETS.search, lines)):
        raise ValueError("a real number is in brackets")
    return np.loadtxt(lines, complex, comments=None, delimiter=delimiter, ndmin=2)


def _delimiter(line: str) -> str | None:
    """None stands for spaces."""
    return next((mark for mark in (";", "\t", ",") if mark in line), None)


def _is_number(cell: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(cell.strip()) and _parsed([cell], ";").size == 1
    return False


def _holds_values(line: str) -> bool:
    """Whether it is no title. A row with a mistyped value must not pass for one."""
    delimiter = _delimiter(line)
    are_numbers = [_is_number(cell.strip("( )")) for cell in line.split(delimiter)[:16]]
    if delimiter:
        return 2 * sum(are_numbers) >= len(are_numbers)
    return are_numbers[0] or 2 * sum(are_numbers) > len(are_numbers)  # "Run 3" is a title.


def _table(lines: dict[int, str], delimiter: str | None) -> Array:
    """The values of these lines, which are given by their numbers in the file."""
    with contextlib.suppress(ValueError):
        return _parsed(list(lines.values()), delimiter)
    widths: list[int] = []
    for number, line in lines.items():
        try:
            widths.append(_parsed([line], delimiter).size)
        except ValueError:
            wrong = next((cell for cell in line.split(delimiter) if not _is_number(cell)), line)
            raise ValueError(
                f"line {number} must hold only numbers such as 0.5, 1+2j or 1+2i, "
                f"got {_checks.brief(wrong)}."
            ) from None
        if widths[-1] != widths[0]:
            break
    raise ValueError(
        f"line {number} must have {widths[0]} values like those before it, got {widths[-1]}."
    )


def _entry(values: Array, kind: str = "numbers") -> Entry:
    read = functools.partial(np.copy, values)
    return Entry(values.shape, kind, values.nbytes, read, np.iscomplexobj(values))


def list_text(path: Path) -> dict[str, Entry]:
    """The table under the file's name, and each column under its name in a header.

    Two real columns with no header are the real and the imaginary part of one vector.
    """
    text = unicodedata.normalize("NFKC", decode(read_limited(path, MAX_TEXT_BYTES)))
    text = text.translate(_AS_NUMPY_WRITES_IT)
    stripped = (line.strip(" ").rstrip(",;\t ") for line in text.splitlines())
    lines = {number: line for number, line in enumerate(stripped, 1) if line}
    is_remark = {number: _REMARK.match(line) for number, line in lines.items()}
    first = next((n for n, line in lines.items() if not is_remark[n] and _holds_values(line)), 0)
    if not first:
        raise ValueError("it is truncated, or is text with no line of numbers.")
    delimiter = _delimiter(lines[first])
    table = _table({n: x for n, x in lines.items() if n >= first and not is_remark[n]}, delimiter)
    if table[1:].imag.any() and np.array_equal(table[0], np.arange(table.shape[1])):
        table = table[1:]  # The header that pandas writes.
    table = table if table.imag.any() else table.real
    above = [line.lstrip("#% ") for number, line in lines.items() if number < first]
    names = [name.strip() for name in above[-1].split(delimiter)] if above else []
    if len(set(names)) == len(names) == table.shape[1] > 1:
        columns = {
            name: _entry(column if column.imag.any() else column.real)
            for name, column in zip(names, table.T, strict=True)
        }
        has_parts = len(with_parts_joined(columns)) > len(columns)
        return columns if has_parts else {**columns, path.stem: _entry(table)}
    if table.shape[1] == 2 and not np.iscomplexobj(table):
        return {path.stem: _entry(as_complex(*table.T), TWO_COLUMNS)}
    return {path.stem: _entry(table)}
