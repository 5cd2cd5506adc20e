"""Text files and workbooks as grids of cells."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
from dataclasses import dataclass
from itertools import islice
from typing import Any

import charset_normalizer

from ..access import errors_mean_damage
from .cells import DELIMITERS, rows_of

MAX_ROWS = 50_000
MAX_COLUMNS = 256
_MAX_UNPACKED = 2**25
_MAX_SHEETS = 32

# What editors and spreadsheets write. µ and the dashes are the same in all these code pages.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_ENCODINGS += [f"cp{number}" for number in range(1250, 1259)]


class Number(str):
    """A cell that was stored as a number, so that its point is no thousands mark."""


@dataclass(frozen=True)
class Grid:
    """Rows of cells with their line numbers. A sheet has a name and no delimiter."""

    rows: list[tuple[int, list[str]]]
    delimiter: str = ""
    name: str = ""


def decode(data: bytes) -> str:
    # The library ranks readings by how much they look like prose, which a table of numbers does
    # not. So none is too messy, and valid UTF-8 goes first: it may rank below its misreading.
    found = charset_normalizer.from_bytes(data, threshold=math.inf, cp_isolation=_ENCODINGS)
    ranked = (str(each) for each in sorted(found, key=lambda each: each.encoding != "utf_8"))
    if (text := next((each for each in ranked if "\0" not in each), None)) is None:
        raise ValueError("it is not text. A profile is a JSON, CSV or xlsx file.")
    return text.lstrip("\ufeff").rstrip("\x1a")  # Old editors end a file with the second.


def text_grids(text: str) -> list[Grid]:
    """The text as it reads with each delimiter that occurs in it."""
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        raise ValueError(f"a table must have at most {MAX_ROWS:,} rows.")
    return [Grid(list(rows_of(text, each)), each) for each in DELIMITERS if each in text]


def json_grids(document: Any) -> list[Grid]:
    """Lists under the names of columns, or a list of taps with such names."""

    def cell(value: Any) -> str:
        return _cell(value, None) if not isinstance(value, list | dict) else "(a list)"

    while isinstance(document, dict):
        inner = [v for v in document.values() if isinstance(v, dict | list) and v]
        if len(inner) != 1 or not isinstance(
            inner[0] if isinstance(inner[0], dict) else inner[0][0], dict
        ):
            break
        document = inner[0]
    if isinstance(document, list) and all(isinstance(tap, dict) for tap in document):
        names = list(dict.fromkeys(name for tap in document[:MAX_ROWS] for name in tap))
        document = {name: [tap.get(name) for tap in document] for name in names[:MAX_COLUMNS]}
    if not isinstance(document, dict):
        return []
    lengths = {len(value) for value in document.values() if isinstance(value, list)}
    if len(lengths) > 1 or (length := max(lengths, default=1)) > MAX_ROWS:
        raise ValueError(f"its lists must have one length of at most {MAX_ROWS:,}, got {lengths}.")
    columns = [
        [name, *map(cell, value if isinstance(value, list) else [value] * length)]
        for name, value in islice(document.items(), MAX_COLUMNS)
    ]
    return [Grid(list(enumerate(map(list, zip(*columns, strict=True)))))]


def _cell(value: Any, formula: Any) -> str:
    if value is None:
        return "" if formula is None else "(a formula that was never calculated)"
    return Number(value) if isinstance(value, int | float) else str(value)


def workbook_grids(data: bytes) -> list[Grid]:
    """Each sheet of an xlsx file."""
    import openpyxl

    with errors_mean_damage("an xlsx workbook"):
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if unpacked > _MAX_UNPACKED:
        raise ValueError(
            f"a workbook must unpack to at most {_MAX_UNPACKED:,} bytes, got {unpacked:,}."
        )

    def cells(sheet: Any) -> Any:
        sheet.reset_dimensions()  # Some programs declare them wrongly.
        return islice(sheet.iter_rows(values_only=True), MAX_ROWS + 1)

    grids = []
    with errors_mean_damage("an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values).worksheets
            for values in (True, False)
        ]
        for values, formulas in islice(zip(*books, strict=True), _MAX_SHEETS):
            pairs = enumerate(zip(cells(values), cells(formulas), strict=True), 1)
            rows = [(n, list(map(_cell, a[:MAX_COLUMNS], b))) for n, (a, b) in pairs]
            grids.append(Grid(rows, name=values.title))
    if len(books[0]) > _MAX_SHEETS or any(len(grid.rows) > MAX_ROWS for grid in grids):
        raise ValueError(f"a workbook must have at most {_MAX_SHEETS} sheets of {MAX_ROWS:,} rows.")
    return grids
