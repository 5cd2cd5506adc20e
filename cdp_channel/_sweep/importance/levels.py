"""A vector of constellation points as a row of small choices, called levels.

A level is a stream, or for a square QAM its real or its imaginary part. Its choices are called
places. Vectors are indices of points, [n, N_t], and as places they are [n, levels].
"""

from __future__ import annotations

import numpy as np

from ..._array import Array
from ..._model.constellations import Alphabet


class Levels:
    """The levels of `num_streams` streams. A point is the sum of one of `values` from each axis."""

    def __init__(self, alphabet: Alphabet, num_streams: int) -> None:
        lattice = alphabet.lattice
        if lattice is None or lattice.real_dimensions == 1:
            self.values, self._indices = np.array([alphabet.points]), np.arange(alphabet.size)
        else:  # Only differences matter, so the lattice's centre is left out.
            side = lattice.num_amplitudes
            self.values = lattice.step * np.outer([1j, 1], np.arange(side))
            self._indices = np.reshape(lattice.grid, (side, side))
        order = np.argsort(self._indices, None)
        self._places = np.stack(np.unravel_index(order, self._indices.shape), 1)
        self.num_streams = num_streams
        self.num_axes, self.num_places = self.values.shape
        self.count = num_streams * self.num_axes

    def to_places(self, vectors: Array) -> Array:
        return self._places[vectors].reshape(len(vectors), self.count)

    def to_vectors(self, places: Array) -> Array:
        by_axis = places.reshape(len(places), self.num_streams, self.num_axes)
        return self._indices[tuple(np.moveaxis(by_axis, 2, 0))]

    def pivots(self, sent: Array, wrong: Array) -> Array:
        """The first level at which each pair of vectors differs."""
        return np.argmax(self.to_places(sent) != self.to_places(wrong), 1)
