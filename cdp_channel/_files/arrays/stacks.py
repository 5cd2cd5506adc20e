"""Numbered groups or variables, such as one for each snapshot, as one array."""

from __future__ import annotations

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ..._array import Array
from .entries import MAX_ENTRIES, Entry

_OF_PATHS = re.compile(r"delay|tau|toa|path", re.IGNORECASE)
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


def _read(readers: list[Callable[[], Array]], shape: tuple[int, ...]) -> Array:
    arrays = [read() for read in readers]
    stack = np.zeros(shape, np.result_type(*{array.dtype for array in arrays}))
    for index, array in enumerate(arrays):
        parts = [slice(index, index + 1), *(slice(size) for size in array.shape)]
        stack[tuple(parts)] = array
    return stack


def _lengths(series: list[Entry]) -> list[int] | None:
    """Along the axis on which they differ, if they do."""
    axes = zip(*(entry.shape for entry in series), strict=False)
    return next((list(axis) for axis in axes if len(set(axis)) > 1), None)


def _stack(series: list[Entry], path_counts: list[list[int] | None], is_whole: bool) -> Entry:
    """Lists of paths are filled up with paths of no power. Their names or delays show them."""
    shapes, readers = {entry.shape for entry in series}, [e.read for e in series if e.read]
    sizes = [set(axis) for axis in zip(*shapes, strict=False)]
    shape = (len(series), *map(max, sizes))
    if not is_whole:
        kind = f"a series in a file of more than {MAX_ENTRIES:,} variables"
    elif len(readers) < len(series):
        kind = "a series in which not all are arrays of numbers"
    elif len(set(map(len, shapes))) > 1 or sum(len(axis) > 1 for axis in sizes) > 1:
        kind = "a series whose shapes differ on more than one axis"
    elif (lengths := _lengths(series)) and lengths not in path_counts:
        kind = (
            f"a series whose lengths differ, from {min(lengths):,} to {max(lengths):,}. Load each "
            "by its own name, and join them. Only lists of paths are filled up with zeros, if the "
            "file has their delays in a series named like delay, tau, toa or paths"
        )
    else:
        bytes_each = max(entry.size // max(math.prod(entry.shape), 1) for entry in series)
        is_complex = any(entry.is_complex for entry in series)
        read = functools.partial(_read, readers, shape)
        size = bytes_each * math.prod(shape)
        return Entry(shape, series[0].kind, size, read, is_complex, is_stack=True)
    return Entry(shape, kind, is_stack=True)


def with_series_stacked(entries: dict[str, Entry]) -> dict[str, Entry]:
    """The entries, and `run.H` for `run.snap_0.H`, `run.snap_1.H` and so on, in that order."""
    found: dict[str, list[tuple[str, int, Entry]]] = defaultdict(list)
    for name, entry in entries.items():
        if place := _place_in_series(name):
            found[place[0] or "all"].append((place[1], place[2], entry))
    in_order = {
        name: [entry for _, _, entry in sorted(items, key=lambda item: item[1])]
        for name, items in found.items()
        if len(items) > 1 and len({series for series, _, _ in items}) == 1 and name not in entries
    }
    counts = [_lengths(x) for name, x in in_order.items() if _OF_PATHS.search(name.split(".")[-1])]
    is_whole = len(entries) < MAX_ENTRIES
    return {**{name: _stack(x, counts, is_whole) for name, x in in_order.items()}, **entries}
