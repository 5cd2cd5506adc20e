"""A list of the differences that cause most errors, from which draws can aim directly.

On a nearly singular channel, a few long differences `d` make `H d` almost vanish. They cause most
errors, and the ladder of `ladder.py` seldom meets them. A search finds them instead.

A difference is held as one step for each level, which is an index into the distinct differences
between that level's places.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ..._array import Array
from .levels import Levels

MAX_PLACES = 256  # Other constellations have too many differences to be searched.

# The candidates that the search weighs at each level, over all members. The second number is for
# a search that could not show that it had found even the shortest.
_CANDIDATES, _MOST_CANDIDATES = 2**17, 2**21
_LEAST_WIDTH = 16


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


@dataclass(frozen=True)
class Shortlist:
    """E differences, in the order of their members."""

    members: Array  # [E]
    steps: Array  # [E, levels]
    shares: Array  # [E], which add up to 1 for each member that has any

    def draw(self, rng: np.random.Generator, members: Array) -> Array:
        """One entry's steps for each of `members`, which must be on the list."""
        first, end = (np.searchsorted(self.members, members, side) for side in ("left", "right"))
        sums = np.r_[0, np.cumsum(self.shares)]
        entries = np.searchsorted(sums, sums[first] + rng.random(len(members)), "right") - 1
        return self.steps[np.clip(entries, first, end - 1)]

    def shares_of(self, members: Array, steps: Array) -> Array:
        """The probability that `draw` gives these steps, which is 0 if they are not listed."""
        (listed, shares), wanted = self._by_key, _as_keys(members, steps)
        entries = np.searchsorted(listed, wanted) % len(listed)
        return np.where(listed[entries] == wanted, shares[entries], 0)

    @functools.cached_property
    def _by_key(self) -> tuple[Array, Array]:
        keys = _as_keys(self.members, self.steps)
        order = np.argsort(keys)
        return keys[order], self.shares[order]


def _as_keys(members: Array, steps: Array) -> Array:
    """Each member and its steps as one string of bytes."""
    rows = np.ascontiguousarray(np.c_[members, steps], np.int32)
    return rows.view(f"S{4 * rows.shape[1]}")[:, 0]
