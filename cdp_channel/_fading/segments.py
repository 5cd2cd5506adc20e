"""A window cut into segments, in each of which the fading follows from its values at a few steps.

Fading is band-limited. So over `D` steps, `h(n) = Σ_q w_q(n) h(n_q)` with a handful of nodes `n_q`
and real weights that depend on the band's edge alone.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._array import Array

TOLERANCE = {"float32": 5e-6, "float64": 1e-11}  # The rms error at any step, for unit power.
MAX_CYCLES = 4.0  # In one segment.
MAX_LENGTH = 2**16
MAX_EDGE = 0.125  # Cycles per step. Beyond this, interpolation saves nothing.

_FREQUENCIES = 40  # Enough to stand for the whole band over `MAX_CYCLES`.


def max_segment_length(band_edge: float) -> int:
    """The most steps in a segment, for a band that ends at `band_edge` cycles per step."""
    if band_edge > MAX_EDGE:
        return 1
    return 2 ** math.floor(math.log2(MAX_CYCLES / max(band_edge, MAX_CYCLES / MAX_LENGTH)))


def nodes_needed(band_edge: float, length: int, tolerance: float) -> int:
    """An estimate: over `c` cycles, `Q` nodes leave an error of about `4 (π c / 4)**Q / Q!`."""
    count, error = 0, 4.0
    while error > tolerance and count < length:
        count += 1
        error *= math.pi * band_edge * length / 4 / count
    return count


@dataclass(frozen=True, eq=False)
class Segments:
    """`steps` in segments of D, the last perhaps in part, with `nodes` [Q] and `weights` [Q, D]."""

    steps: int
    nodes: Array
    weights: Array

    @property
    def length(self) -> int:
        return self.weights.shape[1]

    @property
    def count(self) -> int:
        return -(-self.steps // self.length)

    @property
    def times(self) -> Array:
        """The steps of all nodes, segment by segment. The last ones may lie past the window."""
        return np.add.outer(self.length * np.arange(self.count), self.nodes).ravel()

    def gram(self) -> Array:
        """[count, Q, Q]: the energy in a segment is this quadratic form in its values."""
        last = self.weights[:, : self.steps - self.length * (self.count - 1)]
        whole = np.tile(self.weights @ self.weights.T, (self.count - 1, 1, 1))
        return np.concatenate([whole, (last @ last.T)[None]])


@functools.lru_cache(16)
def segments_of(steps: int, length: int, band_edge: float, tolerance: float) -> Segments:
    """A pivoted QR factorisation of the band's waves picks the steps that say most of the rest."""
    band = band_edge * np.cos(np.pi / 2 * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES)
    phases = 2 * np.pi * np.outer(band, np.arange(length))
    waves = np.vstack([np.cos(phases), np.sin(phases)]) / math.sqrt(_FREQUENCIES)
    triangle, order = linalg.qr(waves, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diagonal(triangle)) > tolerance)
    weights = np.empty((rank, length))
    weights[:, order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return Segments(steps, order[:rank], weights)
