"""Text as rows of cells, and the numbers in them. Tap tables and text arrays both read by this."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterator

Row = tuple[int, list[str]]  # With the number of its line.

DELIMITERS = "\t;,| "
UNPAIRED_QUOTES = "(quotes that do not pair up)"

_DASHES = {**dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-"), 0x200B: None, ord("∞"): "inf"}
# Spaces may surround a sign or a unit. Between digits they would join two numbers.
_SPARE_SPACE = re.compile(r"(?<![\d.,]) | (?![\d.,])")
# A unit in brackets belongs to the word before it, and MATLAB's "1 + 2i" is one cell.
_WORD = re.compile(r"[^\s(\[]+(?: [+-] [\d.]+(?:e[+-]?\d+)?[ij]\b|\s?[(\[][^\s)\]j]*[)\]])?|\S+")
_UNIT_FIRST = re.compile(r"j((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)$")
_IMAGINARY_UNIT = re.compile(r"i(?![a-z])")


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    if delimiter == " ":
        yield from ((number, _WORD.findall(line)) for number, line in enumerate(lines, 1))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            cells = [UNPAIRED_QUOTES]
        yield reader.line_num, cells


def tidy(cell: str) -> str:
    """In lower case, with plain signs and no spare spaces."""
    text = unicodedata.normalize("NFKC", cell).lower().translate(_DASHES)
    return _SPARE_SPACE.sub("", " ".join(text.split()))


def complex_number(text: str) -> complex:
    """From a tidy cell such as `0.5`, `1+2i`, `(1+2j)` or `1+j*2`. Else a ValueError."""
    text = _UNIT_FIRST.sub(r"\1j", _IMAGINARY_UNIT.sub("j", text.replace("*", "")))
    # In a spreadsheet, brackets around a real number may mean that it is negative.
    if "_" in text or (text.startswith("(") and "j" not in text):
        raise ValueError("must be a number")
    return complex(text)


def is_blank(cells: list[str]) -> bool:
    """Also a line such as the one under the header of a Markdown table, or a fence around it."""
    return re.fullmatch(r"\s*|[\s:|+=-]*(--|==|```\w*)[\s:|+=-]*", " ".join(cells)) is not None


def is_comment(cells: list[str]) -> bool:
    first = cells[0].lstrip()
    # A spreadsheet's error values, such as #N/A and #REF!, start with the same sign.
    return first.startswith(("#", "%")) and not re.fullmatch(r"#(\d+|[A-Z/0]+[!?]?)", first)
