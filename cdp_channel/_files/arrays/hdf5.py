"""The arrays in an HDF5 file, which is also what a MATLAB v7.3 file is."""

from __future__ import annotations

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._array import Array
from .entries import MAX_CELLS, MAX_ENTRIES, Entry, as_complex, uneven_cells

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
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


def _cells(item: Any, axis_step: int) -> list[Any]:
    return [item.file[reference] for reference in _values(item, axis_step).flat]


def _read(path: Path, name: str, axis_step: int, shape: tuple[int, ...]) -> Array:
    with h5py.File(path, "r") as file:
        if file[name].dtype != h5py.ref_dtype:
            return _values(file[name], axis_step)
        return np.stack(
            [_values(cell, axis_step) for cell in _cells(file[name], axis_step)]
        ).reshape(shape)


def _entry(path: Path, item: Any, axis_step: int) -> Entry:
    entry = _describe(item, axis_step)
    stored = not (item.is_virtual or item.external)
    if (
        h5py.check_ref_dtype(item.dtype) is h5py.Reference
        and stored
        and 0 < (item.size or 0) <= MAX_CELLS
    ):
        first, *others = cells = [_describe(cell, axis_step) for cell in _cells(item, axis_step)]
        if not all(cell.size and cell.shape == first.shape for cell in cells):
            return uneven_cells(entry.shape)
        shape = (*(n for n in entry.shape if n > 1), *first.shape)
        is_complex = first.is_complex or any(cell.is_complex for cell in others)
        entry = Entry(shape, first.kind, sum(cell.size for cell in cells), None, is_complex)
    read = functools.partial(_read, path, item.name, axis_step, entry.shape)
    return dataclasses.replace(entry, read=read) if entry.size else entry


def list_hdf5(path: Path, from_matlab: bool) -> dict[str, Entry]:
    """MATLAB stores its axes in reverse."""
    entries: dict[str, Entry] = {}

    def visit(name: str, item: Any) -> bool | None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            entries[name.replace("/", ".")] = _entry(path, item, -1 if from_matlab else 1)
        return True if len(entries) > MAX_ENTRIES else None  # Anything but None ends the visit.

    with h5py.File(path, "r") as file:
        file.visititems(visit)  # It follows no link to another file.
    return entries
