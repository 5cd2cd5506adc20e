"""A vector of constellation points as a row of small choices, called levels.

A level is a stream, or for a square QAM its real or its imaginary part. Its choices are called
places. Vectors are indices of points, [n, N_t], and as places they are [n, levels].

The difference between two vectors is held as one step for each level, which is an index into the
distinct differences between that level's places.
"""

from __future__ import annotations

import numpy as np

from ..._array import Array
from ..._model.constellations import Alphabet

MAX_PLACES = 256  # Other constellations have too many differences to be searched.

# The candidates that the search weighs at each level, over all members. The second number is for
# a search that could not show that it had found even the shortest.
_CANDIDATES, _MOST_CANDIDATES = 2**17, 2**21
_LEAST_WIDTH = 16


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

    def shortest(self, triangles: Array, count: int) -> tuple[Array, Array]:
        """Up to `count` differences with a small `|L d|`, for each of the triangles [M, N_t, N_t].

        Returns their steps [M, ., levels], and whether it is sure [M, .] that no shorter one is
        missing. A list with gaps would make the weights look even while it missed most errors.
        """
        num_steps = self.values.shape[1]
        for candidates in (_CANDIDATES, _MOST_CANDIDATES):
            width = max(candidates // (len(triangles) * num_steps), _LEAST_WIDTH)
            size = max(_MOST_CANDIDATES // (width * num_steps), 1)
            blocks = (triangles[start : start + size] for start in range(0, len(triangles), size))
            found = [self._search(block, width, count) for block in blocks]
            steps, is_sure = (np.concatenate(parts) for parts in zip(*found, strict=True))
            if is_sure[:, :_LEAST_WIDTH].all():
                break
        return steps, is_sure

    def _search(self, triangles: Array, width: int, count: int) -> tuple[Array, Array]:
        """A beam search, which keeps the `width` shortest beginnings from level to level."""
        size, num_streams, _ = triangles.shape
        members = np.arange(size)[:, None]
        steps = np.zeros((size, 1, 0), np.int32)
        rows = np.zeros((size, 1, num_streams), complex)  # `L d`, of the steps so far
        lengths, shortest_dropped = np.zeros((size, 1)), np.full((size, 1), np.inf)
        for level in range(self.levels.count):
            stream, axis = divmod(level, self.levels.num_axes)
            diagonal = triangles[:, None, stream, stream, None]
            row = rows[..., stream, None] + diagonal * self.values[axis]
            if self.levels.num_axes == 2:  # They are at right angles, so each settles its own part.
                direction = self.levels.values[axis, 1]
                row = (row * (abs(direction) / direction)).real
            longer = (lengths[..., None] + np.abs(row) ** 2).reshape(size, -1)
            order = np.argpartition(longer, min(width, longer.shape[1] - 1), 1)
            if longer.shape[1] > width:
                shortest_dropped = np.minimum(shortest_dropped, longer[members, order[:, [width]]])
            parents, taken = np.divmod(order[:, :width], self.values.shape[1])
            lengths = longer[members, order[:, :width]]
            steps = np.concatenate([steps[members, parents], taken[..., None].astype(np.int32)], 2)
            columns = triangles[:, None, :, stream] * self.values[axis, taken, None]
            rows = rows[members, parents] + columns
        lengths[~steps.any(2)] = np.inf  # No difference is no error. It is the shortest of all.
        best = np.argsort(lengths, 1, "stable")[:, :-1][:, :count]
        return steps[members, best], lengths[members, best] <= shortest_dropped
