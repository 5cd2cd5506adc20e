"""What a file declares of its variables, before any is read."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._array import Array

MAX_BYTES = 2**32
MAX_ENTRIES = 50_000
MAX_CELLS = 1_000_000

_REAL_PART = re.compile(
    r"(?<![a-z])(?:real|re|Real|Re|REAL|RE)(?![a-z])|(?<=_)[rI]$|^I$|(?:real|Real|Re)$"
)
_OTHER_PART = {"r": ["i"], "I": ["Q"]}


@dataclass(frozen=True)
class Entry:
    """`read` is None if it is not an array of numbers. Reading it takes `size` bytes."""

    shape: tuple[int, ...]
    kind: str
    size: int = 0
    read: Callable[[], Array] | None = None
    is_complex: bool = False
    parts: tuple[str, ...] = ()  # The two variables that it is joined from.
    nested: bool = False  # Cells or a struct, which may hold arrays that cannot be read.
    is_stack: bool = False  # It stands for a series of numbered variables.


def uneven_cells(shape: tuple[int, ...]) -> Entry:
    return Entry(shape, "cells that differ in shape or type", nested=True)


def as_complex(re: Array, im: Array) -> Array:
    joined = np.empty(re.shape, np.result_type(re, im, np.complex64))
    joined.real, joined.imag = re, im
    return joined


def _joined(re: Entry, im: Entry, names: tuple[str, str]) -> Entry | None:
    first, second = re.read, im.read
    if first is None or second is None or re.is_complex or im.is_complex or re.shape != im.shape:
        return None
    size = max(re.size + im.size, 8 * math.prod(re.shape))
    return Entry(
        re.shape,
        re.kind,
        size,
        lambda: as_complex(first(), second()),
        True,
        names,
        is_stack=re.is_stack,
    )


def with_parts_joined(entries: dict[str, Entry]) -> dict[str, Entry]:
    """The entries, and `H` for each pair such as `H_real` and `H_imag`."""
    joined = {}
    for name, entry in entries.items():
        for match in _REAL_PART.finditer(name):
            word, before, after = match[0], name[: match.start()], name[match.end() :]
            cases = str.lower, str.title, str.upper
            spellings = [case(x) for x in ("imag", "im", "imaginary") for case in cases]
            for other in (f"{before}{x}{after}" for x in _OTHER_PART.get(word, spellings)):
                if other in entries and (both := _joined(entry, entries[other], (name, other))):
                    stem = (before + after).strip("_.")
                    joined[stem if stem and stem not in entries else f"{name}+{other}"] = both
    return {**joined, **entries}
