"""Recognising data whose axes are in another order than was said."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from ..._array import Array
from ..diagnose import messages
from ..diagnose.findings import Finding
from ..diagnose.observations import MIN_SNAPSHOTS
from .shapes import ShapeError, evenly_spaced

_SAMPLE = 64  # Places on each axis.
# These limits were tuned.
_EVEN_DB = 3  # The quarters of an axis of snapshots are within this of one another.
_UNRELATED = 0.7  # Of `_change`.
_LEAST_DELAYS = 4  # A shorter last axis holds no taps or subcarriers.
_MOST_ANTENNAS = 8  # A longer last axis is taken to hold subcarriers.
_LIVE_DB, _DEAD_DB = -6, -25  # Below the strongest. Few antennas lie between these.
_LEAST_BETWEEN = 3


def _change(sample: Array, axis: int) -> float:
    """1 if neighbours along the axis are unrelated, and 0 if they are alike."""
    along = np.moveaxis(sample, axis, 0)
    first, second = along[:-1].ravel(), along[1:].ravel()
    sizes = float(np.linalg.norm(first) * np.linalg.norm(second))
    return 1 - float(abs(np.vdot(first, second))) / max(sizes, 1e-300)


def _levels_db(array: Array, axis: int, parts: int) -> Array:
    """The power of so many parts of an axis, relative to the strongest."""
    others = (
        np.arange(n) if i == axis else evenly_spaced(n, 16) for i, n in enumerate(array.shape)
    )
    power = np.moveaxis(np.abs(np.nan_to_num(array[np.ix_(*others)])).astype(float) ** 2, axis, 0)
    levels = [part.mean() + 1e-300 for part in np.array_split(power, min(parts, len(power)))]
    return 10 * np.log10(np.divide(levels, max(levels)))


def _likely_axes(array: Array, last: str, last_size: int | None = None) -> list[str] | None:
    """Names for the four axes, if the snapshots or the `last` kind look to be on another.

    Snapshots are many, and have about one mean power from first to last. Taps differ in power, and
    subcarriers are like their neighbours. `last_size` is the known number of those.
    """
    sizes = array.shape
    sample = np.nan_to_num(array[(slice(_SAMPLE),) * 4]).astype(complex)
    snapshot = 0
    if sizes[0] < MIN_SNAPSHOTS:
        long_axes = [axis for axis in (1, 2, 3) if sizes[axis] >= MIN_SNAPSHOTS]
        even = [axis for axis in long_axes if _levels_db(array, axis, 4).min() > -_EVEN_DB]
        # Many taps or subcarriers are no surprise, unless they are as unrelated as snapshots.
        found = [
            axis
            for axis in even
            if _change(sample, axis) > _UNRELATED or (axis != 3 and sizes[3] < _LEAST_DELAYS)
        ]
        snapshot = max(found, key=lambda axis: sizes[axis], default=0)
    rest = [axis for axis in range(4) if axis != snapshot]
    candidates = [axis for axis in rest if last_size in (None, sizes[axis])]
    if not candidates:
        return None
    if last == "tap":
        scores = [-_levels_db(array, axis, 8).min() for axis in candidates]
    else:
        scores = [sizes[axis] for axis in candidates]
    own = candidates[int(np.argmax(scores))]
    if last == "tap":  # Antennas are live or dead, while taps have every level between.
        levels = _levels_db(array, own, _SAMPLE)
        num_between = np.count_nonzero((levels < _LIVE_DB) & (levels > _DEAD_DB))
        is_misplaced = sizes[3] == 1 and num_between >= _LEAST_BETWEEN
    else:
        is_misplaced = sizes[3] <= min(_MOST_ANTENNAS, sizes[own] / 4)
    if snapshot == 0 and 3 in candidates and not is_misplaced:
        return None
    names = dict(zip([axis for axis in rest if axis != own], ("rx", "tx"), strict=True))
    return [{snapshot: "snapshot", own: last, **names}[axis] for axis in range(4)]


def transposition(array: Array, last: str, last_size: int | None = None) -> Finding | None:
    """The likely remedy, for an array that the user gave with four axes."""
    names = _likely_axes(array, last, last_size) if array.ndim == 4 and array.size else None
    if names is None:
        return None
    order = tuple(names.index(name) for name in ("snapshot", "rx", "tx", last))
    return Finding("transpose", order=order, names=",".join(names))


def advice(array: Array, last: str, last_size: int | None) -> str | None:
    """The same in words, for an error about shapes."""
    if (remedy := transposition(array, last, last_size)) is None:
        return None
    return f"{messages.OTHER_AXES.format(last=last)} Try {messages.text(remedy)}."


@contextlib.contextmanager
def in_errors(array: Array, last: str, last_size: int) -> Iterator[None]:
    """Add the advice to an error about shapes. `last_size` counts the delays or frequencies."""
    try:
        yield
    except ShapeError as error:
        found = advice(array, last, last_size if last_size in array.shape else None)
        raise (ShapeError(f"{error} {found}") if found else error) from None
