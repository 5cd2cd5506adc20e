"""The arrays in a MATLAB v5 to v7 file, also inside its structs and cells."""

from __future__ import annotations

import functools
import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._array import Array
from .entries import MAX_ENTRIES, Entry, uneven_cells
from .mat5_tags import CELL, CHAR, NUMBERS, STRUCT, Node, variables

_KINDS = {CELL: "cell", STRUCT: "struct", CHAR: "char", 5: "sparse"}


def _stacked(value: Any, steps: tuple[str, ...], dtype: Any) -> Array:
    if not steps:  # MATLAB stores whole numbers in the smallest type that holds them.
        return value.astype(dtype, copy=False)
    items = [
        _stacked(item[steps[0]] if steps[0] else item, steps[1:], dtype) for item in value.flat
    ]
    return np.stack(items).reshape(*(n for n in value.shape if n > 1), *items[0].shape)


def _read(path: Path, name: str, steps: tuple[str, ...], dtype: Any) -> Array:
    from scipy.io import loadmat

    if not steps:  # Cells and structs were checked when they were listed.
        next(stream.body(node) for node, stream in variables(path) if node.name == name)
    return _stacked(loadmat(path, appendmat=False, variable_names=[name])[name], steps, dtype)


def _entries(
    path: Path, top: Node, nodes: list[Node], steps: tuple[str, ...], lead: tuple[int, ...]
) -> Iterator[tuple[str, Entry]]:
    """For the `nodes` that stand at one place in each cell or struct of an array of them."""
    name, first = ".".join([top.name, *filter(None, steps)]), nodes[0]
    shape, is_complex = (*lead, *first.shape), any(node.is_complex for node in nodes)
    if any((node.kind, node.shape) != (first.kind, first.shape) for node in nodes):
        yield name, uneven_cells(lead)
    elif first.kind in NUMBERS and not first.is_logical:
        dtype = np.dtype(NUMBERS[first.kind])
        if is_complex:
            dtype = np.result_type(dtype, np.complex64)
        size = max(math.prod(shape) * dtype.itemsize, top.size)
        read = functools.partial(_read, path, top.name, steps, dtype)
        yield name, Entry(shape, str(dtype), size, read, is_complex)
    else:
        kind = "logical" if first.is_logical else _KINDS.get(first.kind, "object")
        yield name, Entry(shape, f"a MATLAB {kind}")
        lead = (*lead, *(n for n in first.shape if n > 1))
        for key in first.children:
            if all(key in node.children for node in nodes):
                inside = [child for node in nodes for child in node.children[key]]
                yield from _entries(path, top, inside, (*steps, key), lead)


def list_mat5(path: Path) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for node, stream in itertools.islice(variables(path), MAX_ENTRIES):
        if not node.name or node.name in entries:  # The data of MATLAB's objects has no name.
            continue
        try:
            node = stream.body(node) if node.kind in (CELL, STRUCT) else node
        except (ValueError, EOFError, IndexError, struct.error, zlib.error) as error:
            kind = f"a MATLAB {_KINDS[node.kind]}, but {error}"
            entries[node.name] = Entry(node.shape, kind, nested=True)
        else:
            entries.update(itertools.islice(_entries(path, node, [node], (), ()), MAX_ENTRIES))
    return entries
