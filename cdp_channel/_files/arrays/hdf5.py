"""The arrays in an HDF5 file, which is also what a MATLAB v7.3 file is."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._array import Array
from .entries import MAX_CELLS, MAX_ENTRIES, Entry, as_complex, uneven_cells

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_MAX_DEPTH = 16  # A damaged cell may hold itself.
_PARTS = {("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")}


def _describe(item: Any, axis_step: int) -> Entry:
    """Without `read`. It has a size if it is an array of numbers."""
    if not isinstance(item, h5py.Dataset):
        return Entry((1, 1), "a MATLAB struct")
    label = item.attrs.get("MATLAB_class", b"double")
    kind, dtype = label.decode() if isinstance(label, bytes) else str(label), item.dtype
    shape = tuple(item.shape or ())[::axis_step]
    if item.is_virtual or item.external:
        return Entry(shape, "data kept in another file")
    if item.attrs.get("MATLAB_empty", 0) or item.shape is None or not item.size:
        return Entry((0,), "an empty array")
    paired = tuple(name.lower() for name in dtype.names or ()) in _PARTS
    parts = [dtype[name] for name in dtype.names] if paired else [dtype]
    if kind not in _MATLAB_NUMBERS or any(part.kind not in "iufc" for part in parts):
        return Entry(shape, f"a MATLAB {kind}" if "MATLAB_class" in item.attrs else str(dtype))
    size = math.prod(shape) * max(dtype.itemsize, 4 * len(parts))
    return Entry(shape, kind, size, None, paired or dtype.kind == "c")


def _values(item: Any, axis_step: int) -> Array:
    data = np.asarray(item[()])
    data = as_complex(*(data[name] for name in data.dtype.names)) if data.dtype.names else data
    return data.T if axis_step < 0 else data


def _is_cell_array(item: Any) -> bool:
    """A field of an array of structs is stored in the same way, as references."""
    return (
        isinstance(item, h5py.Dataset)
        and h5py.check_ref_dtype(item.dtype) is h5py.Reference
        and not (item.is_virtual or item.external)
        and 0 < (item.size or 0) <= MAX_CELLS
    )


def _fields(item: Any) -> set[str]:
    """Of a struct, without any that link to another file."""
    if not isinstance(item, h5py.Group):
        return set()
    return {key for key in item if isinstance(item.get(key, getlink=True), h5py.HardLink)}


def _read(path: Path, references: list[Any], axis_step: int, shape: tuple[int, ...]) -> Array:
    with h5py.File(path, "r") as file:
        arrays = [_values(file[reference], axis_step) for reference in references]
    return arrays[0].reshape(shape) if len(arrays) == 1 else np.stack(arrays).reshape(shape)


def _entries(
    path: Path, name: str, items: list[Any], axis_step: int, lead: tuple[int, ...], depth: int = 0
) -> Iterator[tuple[str, Entry]]:
    """For the `items` that stand at one place in each cell of an array of the shape `lead`."""
    first, *_ = described = [_describe(item, axis_step) for item in items]
    shape = (*lead, *first.shape)
    if any((x.shape, bool(x.size)) != (first.shape, bool(first.size)) for x in described):
        yield name, uneven_cells(lead)
    elif first.size:
        read = functools.partial(_read, path, [item.ref for item in items], axis_step, shape)
        size, is_complex = sum(x.size for x in described), any(x.is_complex for x in described)
        yield name, Entry(shape, first.kind, size, read, is_complex)
    elif depth > _MAX_DEPTH or math.prod(shape) > MAX_CELLS:
        kind = f"over {MAX_CELLS:,} cells, or cells more than {_MAX_DEPTH} levels deep"
        yield name, Entry(shape, kind, nested=True)
    elif all(map(_is_cell_array, items)):
        file, lead = items[0].file, (*lead, *(n for n in first.shape if n > 1))
        cells = [file[reference] for item in items for reference in _values(item, axis_step).flat]
        yield from _entries(path, name, cells, axis_step, lead, depth + 1)
    else:
        yield name, dataclasses.replace(first, shape=shape)
        for key in sorted(set.intersection(*map(_fields, items))):
            inside = [item[key] for item in items]
            yield from _entries(path, f"{name}.{key}", inside, axis_step, lead, depth + 1)


def list_hdf5(path: Path, from_matlab: bool) -> dict[str, Entry]:
    """MATLAB stores its axes in reverse."""
    entries: dict[str, Entry] = {}

    def visit(name: str, item: Any) -> bool | None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            found = _entries(path, name.replace("/", "."), [item], -1 if from_matlab else 1, ())
            entries.update(itertools.islice(found, MAX_ENTRIES))
        return True if len(entries) > MAX_ENTRIES else None  # Anything but None ends the visit.

    with h5py.File(path, "r") as file:
        file.visititems(visit)  # It follows no link to another file.
    return entries
