"""The arrays in NumPy, MATLAB, HDF5 and text files, listed before any is read."""

from __future__ import annotations

import functools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from ..._array import Array
from ..access import errors_mean_damage, require_file
from .entries import Entry
from .mat5 import list_mat5
from .text import is_text, list_text


def _npy_entry(open_file: Callable[[], IO[bytes]], size: int) -> Entry:
    with open_file() as file:
        formats = np.lib.format
        newer = formats.read_magic(file) > (1, 0)
        shape, _, dtype = (
            formats.read_array_header_2_0 if newer else formats.read_array_header_1_0
        )(file)
        stored = size - file.tell()
    if dtype.kind not in "iufc":
        return Entry(
            shape, "pickled objects, which are never loaded" if dtype.hasobject else str(dtype)
        )
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > stored:
        raise EOFError(f"it declares the shape {shape} but holds {stored:,} bytes")

    def read() -> Array:
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Entry(shape, str(dtype), math.prod(shape) * dtype.itemsize, read, dtype.kind == "c")


def _npz(path: Path) -> dict[str, Entry]:
    def member(name: str) -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            return archive.open(name)

    with zipfile.ZipFile(path) as archive:
        items = [item for item in archive.infolist() if item.filename.endswith(".npy")]
    if len(items) > 1000:
        raise ValueError("it has more than 1,000 variables")
    return {
        item.filename[:-4]: _npy_entry(functools.partial(member, item.filename), item.file_size)
        for item in items
    }


def list_entries(path: Path) -> tuple[dict[str, Entry], bool]:
    """The variables of a file by name, and whether it is MATLAB's. Its content tells its type."""
    size = require_file(path)
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        with errors_mean_damage("a .npy file"):
            return {path.stem: _npy_entry(lambda: path.open("rb"), size)}, False
    if head.startswith(b"PK"):
        with errors_mean_damage("a .npz file"):
            return _npz(path), False
    from_matlab = head[512:].startswith(b"\x89HDF") or head.startswith(b"MATLAB 7.3")
    if from_matlab or head.startswith(b"\x89HDF"):
        from .hdf5 import list_hdf5

        with errors_mean_damage("a MATLAB v7.3 file" if from_matlab else "an HDF5 file"):
            return list_hdf5(path, from_matlab), from_matlab
    if head[126:128] in (b"IM", b"MI"):
        with errors_mean_damage("a MATLAB file"):
            return list_mat5(path), True
    if head.startswith(b"\x80"):
        raise ValueError("it is a pickle, and those are never loaded. Save it with numpy.save.")
    if is_text(head):
        return list_text(path), False
    raise ValueError(
        "it is truncated, or not a .npy, .npz, HDF5, MATLAB (v5 to v7.3), CSV or text file."
    )
