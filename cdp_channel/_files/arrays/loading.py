"""Loading measured channels and correlation matrices."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ... import _checks
from ..._array import Array
from ..._memory import require_memory
from .. import access
from .containers import list_entries
from .entries import MAX_BYTES, Entry, as_complex, with_parts_joined
from .stacks import with_series_stacked
from .text import TWO_COLUMNS

_LISTED = 12
_ORDER = ("snapshot", "symbol", "rx", "tx", "subcarrier", "part")
_AXES = {
    **{
        spelling: name
        for name in _ORDER
        for spelling in ([name] if name in ("rx", "tx") else [name, f"{name}s"])
    },
    **dict.fromkeys(("frequency", "tap", "taps"), "subcarrier"),
}


def axis_names(axes: str | Sequence[str]) -> list[str]:
    given = re.split(r"[,\s]+", axes.strip()) if isinstance(axes, str) else axes
    names = [_AXES[_checks.choice("Each of axes", name, _AXES)] for name in given]
    if len(set(names)) < len(names):
        raise ValueError(f"axes must name each axis once, got {_checks.brief(axes)}.")
    return names


def _rank(entry: Entry) -> int:
    return sum(n > 1 for n in entry.shape)


class ArrayFile:
    """The variables of a file. Use it inside `access.errors_name_file`."""

    def __init__(self, path: Path) -> None:
        found, self._from_matlab = list_entries(path)
        self.entries = with_parts_joined(with_series_stacked(found))

    def _listed(self) -> str:
        items = list(self.entries.items())
        if len(items) > _LISTED:
            items.sort(
                key=lambda item: (
                    item[1].read is None,
                    not item[1].is_stack,
                    -math.prod(item[1].shape),
                )
            )
        shown = [f"{_checks.brief(name)} {entry.shape}" for name, entry in items[:_LISTED]]
        return ", ".join([*shown, "..."] if len(items) > _LISTED else shown)

    def choose(self, variable: str | None) -> str:
        """The name as it is listed, or else that of the one array that can be a channel."""
        entries = self.entries
        if variable is not None:
            dotted = variable.strip("/").replace("/", ".") if isinstance(variable, str) else None
            for name in entries:
                if name == variable or (name == dotted and variable not in entries):
                    return name
            raise ValueError(
                f"variable must be one of {self._listed()}; got {_checks.brief(variable)}."
            )
        if not entries:
            raise ValueError("it holds no arrays.")
        parts = {part for entry in entries.values() for part in entry.parts}
        # Numbers in names need not mean snapshots, so a stack is read only if it is asked for.
        whole = {name: e for name, e in entries.items() if name not in parts and not e.is_stack}
        numeric = [name for name, entry in whole.items() if entry.read]
        larger = [name for name in numeric if _rank(whole[name]) > 1]
        highest = max((_rank(whole[name]) for name in larger), default=1)
        channels = [name for name in larger or numeric if whole[name].is_complex]
        if not any(_rank(whole[name]) == highest for name in channels):
            channels = []
        # Beside cells that cannot be read, a lone number is hardly what is wanted.
        hidden = any(entry.nested for entry in whole.values())
        for names in (larger, channels, [] if hidden else numeric, list(whole)):
            if len(names) == 1:
                return names[0]
        raise ValueError(f"variable must say which array to read: {self._listed()}.")

    def read(self, name: str) -> Array:
        entry, label = self.entries[name], _checks.brief(name)
        if entry.read is None:
            inside = [other for other in self.entries if other.startswith(f"{name}.")]
            hint = f" Name one of {_checks.brief(inside)}." if inside else ""
            raise ValueError(f"{label} must be an array of numbers, got {entry.kind}.{hint}")
        if not math.prod(entry.shape) or entry.size > MAX_BYTES:
            raise ValueError(
                f"{label} must hold data, and at most {MAX_BYTES / 2**30:g} GiB, got the shape "
                f"{entry.shape} ({entry.size / 2**30:,.1f} GiB)."
            )
        require_memory(2 * entry.size, f"Reading {label}", "Save a part of it.")
        with access.errors_mean_damage("readable"):
            array = entry.read()
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def arranged(self, name: str, array: Array, names: list[str]) -> Array:
        """An array whose axes have these names, as [snapshots, N_r, N_t, subcarriers]."""
        stored = array.shape
        if self.entries[name].kind == TWO_COLUMNS:  # Its parts are joined already.
            names = [axis for axis in names if axis != "part"]
        if array.ndim > len(names) == np.squeeze(array).ndim:
            array = np.squeeze(array)
        # MATLAB drops axes of size 1 from the end.
        if array.ndim > len(names) or (array.ndim < len(names) and not self._from_matlab):
            message = (
                f"axes (--axes) must name each axis of {_checks.brief(name)}, whose shape is "
                f"{stored}, got {','.join(names)}."
            )
            if 2 in stored and not np.iscomplexobj(array) and "part" not in names:
                message += " An axis for the real and the imaginary part is named part."
            raise ValueError(message)
        order = [*names, *(axis for axis in _ORDER if axis not in names)]
        array = array.reshape(*array.shape, *[1] * (len(_ORDER) - array.ndim))
        array = array.transpose([order.index(axis) for axis in _ORDER])
        if "part" in names and (array.shape[-1] != 2 or np.iscomplexobj(array)):
            raise ValueError(
                f"The axis named part must hold two real parts, got {array.shape[-1]} of "
                f"{array.dtype} in {_checks.brief(name)}, whose shape is {stored}."
            )
        array = as_complex(array[..., 0], array[..., 1]) if "part" in names else array[..., 0]
        return array.reshape(-1, *array.shape[2:])


def load_array(
    path: str | os.PathLike[str],
    variable: str | None = None,
    *,
    axes: str | Sequence[str] | None = None,
) -> Array:
    """Read measured channels from a .npy, .npz, .mat, HDF5, CSV or text file.

    A MATLAB array has the shape that MATLAB shows. Cells of one shape are stacked on a first
    axis. So are numbered groups: "run.H" stands for "run.snap_0.H", "run.snap_1.H" and so on.
    Pickles are never loaded. Text is a table of values such as 1+2j or 1+2i. Two real columns
    with no header are the real and the imaginary part of one vector.

    Args:
        path: The file. The array in it may have up to 4 GiB, and a text file 128 MiB.
        variable: The array's name, such as "H", or "meas.H" for a field. "H" also joins
            "H_real" and "H_imag". It is not needed if only one array is more than a vector, or
            if only one of those is complex.
        axes: The order of the stored axes, such as "rx,tx,subcarrier,snapshot". "tap" may stand
            for "subcarrier", "symbol" is a second axis of snapshots, and "part" holds the real
            and the imaginary part.

    Returns:
        The array. With `axes` it is [snapshots, N_r, N_t, subcarriers], as the fits take it, and
        an axis that was not named has the size 1.

    Notes:
        Numbered arrays must have one shape, unless they are lists of paths. Those are filled up
        with zeros, if a series named like delay, tau, toa or paths has the same lengths. A file
        with 50,000 variables or more cannot be stacked. The declared size is checked before
        reading, and is at most a million cells. In a v5 file the limits hold for the whole struct
        or cell array.

        In text, cells are read as those of a tap table. Titles, comments, a row of units, columns
        of text and the index column of pandas are passed over. Under a header each column is a
        variable, and names such as re and im are joined. A row for each snapshot is read with
        `axes="snapshot,subcarrier"`.

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> np.save("h.npy", np.ones((4, 2, 64, 100), complex))
        >>> cdp.load_array("h.npy", axes="rx,tx,subcarrier,snapshot").shape
        (100, 4, 2, 64)
    """
    file, names = access.as_path("path", path), None if axes is None else axis_names(axes)
    with access.errors_name_file(file):
        arrays = ArrayFile(file)
        name = arrays.choose(variable)
        array = arrays.read(name)
        return array if names is None else arrays.arranged(name, array, names)
