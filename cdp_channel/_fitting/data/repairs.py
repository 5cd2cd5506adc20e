"""Repairs that cut or scale the values, for the command line and for the trial of remedies.

Zeros and NaN mark what was not measured. Each link on the `link_axes` is treated by itself.
"""

from __future__ import annotations

import numpy as np

from ..._array import Array


def _mean(x: Array, kept: tuple[int, ...]) -> Array:
    others = tuple(axis for axis in range(x.ndim) if axis not in kept)
    is_held = np.isfinite(x) & (x != 0)
    total = np.sum(x, others, np.result_type(x, float), where=is_held, keepdims=True)
    return total / np.maximum(is_held.sum(others, keepdims=True), 1)


def _power(values: Array, kept: tuple[int, ...]) -> Array:
    return _mean(np.abs(values).astype(float) ** 2, kept)


def without_offset(values: Array) -> Array:
    return np.where(values != 0, values - _mean(values, ()), 0)


def without_weak_snapshots(
    values: Array, limit_db: float, link_axes: tuple[int, ...] = ()
) -> Array:
    """Those below the limit, relative to the median, become zeros, which a fit leaves out."""
    levels = _power(values, (0, *link_axes))
    return np.where(levels < np.median(levels, 0) * 10 ** (min(limit_db, 300) / 10), 0, values)


def equalized(
    values: Array, antenna_axes: tuple[int, int], link_axes: tuple[int, ...] = ()
) -> Array:
    for axis in antenna_axes:
        levels = _power(values, (axis, *link_axes))
        values = values * np.sqrt(_power(values, link_axes) / np.where(levels > 0, levels, np.inf))
    return values
