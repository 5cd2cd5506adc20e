"""Recognising a square QAM or a PAM in a list of points."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._array import Array


@dataclass(frozen=True, kw_only=True)
class Lattice:
    """Points at `centre + step (a + j b)`, where `a` and `b` take values 1 apart around 0.

    A square QAM has two `real_dimensions`. A PAM has one, and `b` is 0. `grid` lists the indices of
    the points by rising `b` and then `a`.
    """

    centre: complex
    step: complex
    grid: tuple[int, ...]
    real_dimensions: int

    @property
    def num_amplitudes(self) -> int:
        """The number of values that `a` takes."""
        return math.isqrt(len(self.grid)) if self.real_dimensions == 2 else len(self.grid)


def find_lattice(points: Array, rounding: float) -> Lattice | None:
    """The lattice of any scale, angle and offset that the points fill, if there is one.

    A point may miss its place by `rounding` times the size of the largest.
    """
    centre, size = points.mean(), np.abs(points).max()
    offsets = points - centre
    outermost = offsets[np.argmax(np.abs(offsets))]  # An end of a PAM, or a corner of a QAM.
    if abs(outermost) <= rounding * size:
        return None
    for real_dimensions, side in ((1, points.size), (2, math.isqrt(points.size))):
        if side**real_dimensions != points.size:
            continue
        corner = (side - 1) / 2 * complex(1, real_dimensions - 1)
        places = np.round(offsets / outermost * corner + corner)
        grid = np.lexsort((places.real, places.imag))
        rows, columns = np.divmod(np.arange(points.size), side)
        ideal = columns + 1j * rows - corner
        step = np.vdot(ideal, offsets[grid]) / np.vdot(ideal, ideal).real
        if np.abs(offsets[grid] - step * ideal).max() <= rounding * size:
            return Lattice(
                centre=complex(centre),
                step=complex(step),
                grid=tuple(grid.tolist()),
                real_dimensions=real_dimensions,
            )
    return None
