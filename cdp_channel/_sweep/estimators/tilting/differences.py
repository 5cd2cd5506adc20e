"""A vector of constellation points as a row of small choices, called levels.

A level is a stream, or for a square QAM its real or its imaginary part. Its choices are called
places. Vectors are indices of points, [n, N_t], and as places they are [n, levels].

The difference between two vectors is held as one step for each level, which is an index into the
distinct differences between that level's places.
"""

from __future__ import annotations

import numpy as np

from ...._array import Array
from ...._model.constellations import Alphabet

MAX_PLACES = 256  # Other constellations have too many differences to be searched.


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


class Steps:
    """The distinct differences between the places of a level, and the pairs that have each."""

    def __init__(self, levels: Levels) -> None:
        self.levels = levels
        gaps = levels.values[:, None] - levels.values[:, :, None]  # [axes, sent, wrong]
        rounded = np.round(gaps[0] / np.abs(gaps).max(), 9) + 0j
        # Step 0 keeps the place. It stays apart from a move between two points that coincide.
        keys = np.where(np.eye(levels.num_places, dtype=bool), -2, rounded)
        _, first, steps, self._counts = np.unique(keys, True, True, True)
        self._steps = steps.reshape(keys.shape)
        self._pairs = np.argsort(self._steps, None, "stable")
        self.values = gaps.reshape(levels.num_axes, -1)[:, first]  # [axes, steps]

    def between(self, sent: Array, wrong: Array) -> Array:
        return self._steps[self.levels.to_places(sent), self.levels.to_places(wrong)]

    def log_share_of_sent(self, steps: Array) -> Array:
        """The log of the share of sent vectors from which these steps lead to another vector."""
        return np.log(self._counts[steps] / self.levels.num_places).sum(1)

    def draw_vectors(self, rng: np.random.Generator, steps: Array) -> tuple[Array, Array]:
        """A sent and a wrong vector for each row of `steps`, evenly among those so far apart."""
        starts = np.cumsum(self._counts) - self._counts
        pairs = self._pairs[starts[steps] + rng.integers(self._counts[steps])]
        sent, wrong = np.divmod(pairs, self.levels.num_places)
        return self.levels.to_vectors(sent), self.levels.to_vectors(wrong)
