"""Loading measured channels and correlation matrices."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence

import numpy as np

from .. import _checks
from .._checks import Array
from .._memory import require_memory
from . import access
from .containers import Entry, list_entries

MAX_BYTES = 2**32

_AXES = {
    **dict.fromkeys(("snapshot", "snapshots"), 0),
    "rx": 1,
    "tx": 2,
    **dict.fromkeys(("subcarrier", "subcarriers", "frequency", "tap", "taps"), 3),
}


def _choose(entries: dict[str, Entry], variable: str | None) -> str:
    shown = [f"{_checks.brief(name)} {entry.shape}" for name, entry in list(entries.items())[:12]]
    listed = ", ".join(shown) + ", ..." * (len(entries) > 12)
    if variable is not None:
        if variable not in entries:
            raise ValueError(f"variable must be one of {listed}; got {_checks.brief(variable)}.")
        return variable
    if not entries:
        raise ValueError("it holds no arrays.")
    numeric = [name for name, entry in entries.items() if entry.read]
    larger = [name for name in numeric if sum(n > 1 for n in entries[name].shape) > 1]
    for names in (larger, numeric, list(entries)):
        if len(names) == 1:
            return names[0]
    raise ValueError(f"variable must say which array to read: {listed}.")


def _positions(axes: str | Sequence[str]) -> list[int]:
    names = re.split(r"[,\s]+", axes.strip()) if isinstance(axes, str) else axes
    positions = [_AXES[_checks.choice("Each of axes", name, _AXES)] for name in names]
    if len(set(positions)) < len(positions):
        raise ValueError(f"axes must name each axis once, got {_checks.brief(axes)}.")
    return positions


def load_array(
    path: str | os.PathLike[str],
    variable: str | None = None,
    *,
    axes: str | Sequence[str] | None = None,
) -> Array:
    """Read an array of at most 4 GiB from a .npy, .npz or .mat file. Pickles are never loaded.

    A MATLAB array has the shape that MATLAB shows, in v7.3 files too.

    Args:
        path: The file.
        variable: Its name in the file. Not needed if only one array is more than a vector.
        axes: The order of the stored axes, such as "rx,tx,subcarrier,snapshot". The result is
            then [snapshots, N_r, N_t, subcarriers], with size 1 for any axis not named. "tap"
            may stand for "subcarrier".
    """
    file, positions = access.as_path("path", path), None if axes is None else _positions(axes)
    with access.naming(file):
        entries, from_matlab = list_entries(file)
        name = _choose(entries, variable)
        entry, label = entries[name], _checks.brief(name)
        if entry.read is None:
            raise ValueError(f"{label} must be an array of numbers, got {entry.kind}.")
        size = math.prod(entry.shape) * entry.itemsize
        if not 0 < size <= MAX_BYTES:
            raise ValueError(
                f"{label} must hold data, and at most {MAX_BYTES / 2**30:g} GiB, got the shape "
                f"{entry.shape} ({size / 2**30:,.1f} GiB)."
            )
        require_memory(2 * size, f"Reading {label}", "Save a part of it.")
        with access.parsing("readable"):
            array = entry.read()
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        if positions is None:
            return array
        # MATLAB drops axes of size 1 from the end.
        if array.ndim > len(positions) or (array.ndim < len(positions) and not from_matlab):
            raise ValueError(
                f"axes must name each axis of {label}, whose shape is {array.shape}, got "
                f"{_checks.brief(axes)}."
            )
        order = [*positions, *(i for i in range(4) if i not in positions)]
        return array.reshape(*array.shape, *[1] * (4 - array.ndim)).transpose(np.argsort(order))
