"""The arrays in .npy, .npz and .mat files, listed before any is read."""

from __future__ import annotations

import functools
import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._checks import Array
from .access import parsing, require_file

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_MAX_ENTRIES = 10_000


@dataclass(frozen=True)
class Entry:
    """What a file declares of one variable. `read` is None if it is not an array of numbers."""

    shape: tuple[int, ...]
    kind: str
    itemsize: int = 0
    read: Callable[[], Array] | None = None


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

    return Entry(shape, str(dtype), dtype.itemsize, read)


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


def _mat5(path: Path) -> dict[str, Entry]:
    from scipy import io

    from .mat5_check import require_sound

    def read(name: str) -> Array:
        require_sound(path, name)
        return io.loadmat(path, appendmat=False, variable_names=[name])[name]

    return {
        name: Entry(shape, kind, 8 if kind == "single" else 16, functools.partial(read, name))
        if kind in _MATLAB_NUMBERS
        else Entry(shape, f"a MATLAB {kind}")
        for name, shape, kind in io.whosmat(str(path), appendmat=False)
    }


def _mat73(path: Path) -> dict[str, Entry]:
    import h5py

    def read(name: str) -> Array:
        with h5py.File(path, "r") as file:
            data = file[name][()]
        if data.dtype.names:
            joined = np.empty(data.shape, np.result_type(data["real"], np.complex64))
            joined.real, joined.imag = data["real"], data["imag"]
            data = joined
        return data.T  # MATLAB stores its axes in reverse.

    def describe(item: Any) -> Entry:
        label = item.attrs.get("MATLAB_class", b"double")
        kind, dtype = label.decode() if isinstance(label, bytes) else str(label), item.dtype
        shape = tuple(item.shape or ())[::-1]
        if item.is_virtual or item.external:
            return Entry(shape, "data kept in another file")
        if item.attrs.get("MATLAB_empty", 0):
            return Entry((0,), "an empty array")
        parts = (
            [dtype[name] for name in dtype.names] if dtype.names == ("real", "imag") else [dtype]
        )
        if kind not in _MATLAB_NUMBERS or any(part.kind not in "iufc" for part in parts):
            return Entry(shape, f"a MATLAB {kind}")
        return Entry(
            shape, kind, max(dtype.itemsize, 4 * len(parts)), functools.partial(read, item.name)
        )

    entries: dict[str, Entry] = {}

    def visit(name: str, item: Any) -> bool | None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            entries[name.replace("/", ".")] = describe(item)
        return len(entries) > _MAX_ENTRIES or None

    with h5py.File(path, "r") as file:
        file.visititems(visit)  # It follows no link to another file.
    return entries


def list_entries(path: Path) -> tuple[dict[str, Entry], bool]:
    """The variables of a file by name, and whether it is MATLAB's. Its content tells its type."""
    size = require_file(path)
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        with parsing("a .npy file"):
            return {path.stem: _npy_entry(lambda: path.open("rb"), size)}, False
    if head.startswith(b"PK"):
        with parsing("a .npz file"):
            return _npz(path), False
    if head[512:].startswith(b"\x89HDF") or head.startswith(b"MATLAB 7.3"):
        with parsing("a MATLAB v7.3 file"):
            return _mat73(path), True
    if head[126:128] in (b"IM", b"MI"):
        with parsing("a MATLAB file"):
            return _mat5(path), True
    if head.startswith(b"\x80"):
        raise ValueError("it is a pickle, and those are never loaded. Save it with numpy.save.")
    raise ValueError("it is truncated, or not a .npy, .npz or MATLAB (v5 to v7.3) file.")
