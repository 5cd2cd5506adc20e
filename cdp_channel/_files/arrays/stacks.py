"""Numbered groups or variables, such as one for each snapshot, as one array."""

from __future__ import annotations

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ... import _checks
from ..._array import Array
from .entries import MAX_ENTRIES, Entry

_NUMBERED = re.compile(r"(.*?)[_ -]?(\d{1,9})")


def _place_in_series(name: str) -> tuple[str, str, int] | None:
    """The name of the stack, the series within that name, and this variable's number.

    The innermost numbered group counts, and without any the variable's own number.
    """
    *groups, leaf = name.split(".")
    for depth in reversed(range(len(groups))):
        if match := _NUMBERED.fullmatch(groups[depth]):
            return ".".join([*groups[:depth], *groups[depth + 1 :], leaf]), match[1], int(match[2])
    match = _NUMBERED.fullmatch(leaf)
    return (".".join([*groups, match[1]]).strip("."), "", int(match[2])) if match else None


def _read(name: str, readers: list[Callable[[], Array]], shape: tuple[int, ...]) -> Array:
    arrays = [read() for read in readers]
    stack = np.zeros(shape, np.result_type(*{array.dtype for array in arrays}))
    for index, array in enumerate(arrays):
        parts = [slice(index, index + 1), *(slice(size) for size in array.shape)]
        stack[tuple(parts)] = array
    if any(array.shape != shape[1:] for array in arrays):
        _checks.warn(
            f"The parts of {_checks.brief(name)} differ in length, and were filled up with zeros "
            f"to the shape {shape[1:]}. That is right for lists of paths."
        )
    return stack


def _stack(name: str, series: list[Entry], is_whole: bool) -> Entry:
    shapes, readers = {entry.shape for entry in series}, [e.read for e in series if e.read]
    sizes = [set(axis) for axis in zip(*shapes, strict=False)]
    shape = (len(series), *map(max, sizes))
    if not is_whole:
        kind = f"a series in a file of more than {MAX_ENTRIES:,} variables"
    elif len(readers) < len(series):
        kind = "a series in which not all are arrays of numbers"
    elif len(set(map(len, shapes))) > 1 or sum(len(axis) > 1 for axis in sizes) > 1:
        kind = "a series whose shapes differ on more than one axis"
    else:
        bytes_each = max(entry.size // max(math.prod(entry.shape), 1) for entry in series)
        is_complex = any(entry.is_complex for entry in series)
        read = functools.partial(_read, name, readers, shape)
        size = bytes_each * math.prod(shape)
        return Entry(shape, series[0].kind, size, read, is_complex, is_stack=True)
    return Entry(shape, kind, is_stack=True)


def with_series_stacked(entries: dict[str, Entry]) -> dict[str, Entry]:
    """The entries, and `run.H` for `run.snap_0.H`, `run.snap_1.H` and so on, in that order."""
    found: dict[str, list[tuple[str, int, Entry]]] = defaultdict(list)
    for name, entry in entries.items():
        if place := _place_in_series(name):
            found[place[0] or "all"].append((place[1], place[2], entry))
    stacks = {}
    for name, items in found.items():
        is_one_series = len({series for series, _, _ in items}) == 1
        if len(items) > 1 and is_one_series and name not in entries:
            in_order = [entry for _, _, entry in sorted(items, key=lambda item: item[1])]
            stacks[name] = _stack(name, in_order, len(entries) < MAX_ENTRIES)
    return {**stacks, **entries}
