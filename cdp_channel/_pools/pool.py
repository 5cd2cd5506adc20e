"""A pool of ever worse fades, each with its probability, by subset simulation.

The method is that of Au and Beck (2001). Draw N fades, and keep those whose score is above a level.
Copy them until there are N again, and move each copy by a few steps

    w' = sqrt(1 - s²) w + s z,

where `w` are its white numbers and `z` are new ones. Such a step leaves the normal distribution as
it is, so a step is undone only if it falls below the level. The copies are then fades of the
channel, given that they are above that level. Repeat with a higher level.

The fades that drop out at a level stay in the pool. Each weighs `1 / N` times the product of the
shares that survived the levels before. For any function of a fade, the weighted sum over the pool
then has the channel's own mean, provided that the levels and steps were fixed beforehand. So a
tuning run finds those, and its own fades enter no result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._array import Array
from .fades import Fades

Scoring = Callable[[Array], Array]  # From white numbers [fades, width] to scores [fades].

SURVIVING_SHARE = 0.35
LEAST_PROBABILITY = 1e-14

NUM_MOVES = 4
_STRIDE = 61  # A prime, so that the windows do not fall in step with antennas or taps.
_SCATTER_ALONE = 0.7  # The share of the moves that change only the Gaussian numbers.
_WANTED_ACCEPTANCE = 0.35
_MAX_LEVELS = math.ceil(math.log(LEAST_PROBABILITY) / math.log(SURVIVING_SHARE))
_GENERATION_BYTES = 2**25  # For the white numbers of the N fades.
_POOL_BYTES = 2**27  # For those that the pool keeps.


class Level(NamedTuple):
    """Users' checkpoints hold these fields in this order."""

    score: float
    step: float  # `s`, for the moves above this level.


# In place of levels, a tuning run passes a function that says whether one with a given score and
# probability is deep enough. The levels and steps are then found on the way.
Levels = Sequence[Level] | Callable[[float, float], bool]


class Pool(NamedTuple):
    """Fades, level by level. `ancestors` say from which of the first N each of them stems."""

    white_by_level: list[Array]  # Joined, they would take their memory twice.
    scores: Array
    weights: Array
    ancestors: Array
    num_ancestors: int
    levels: list[Level]
    probabilities: list[float]  # Of being above each level.

    def white(self, indices: Array) -> Array:
        rows = [row for level in self.white_by_level for row in level]
        chosen = np.array([rows[index] for index in indices], np.float32)
        return chosen.reshape(len(indices), len(rows[0]))

    def thinned(self, most: int, rng: np.random.Generator) -> Pool:
        """At most that many fades from all levels alike, in one array."""
        kept = np.sort(rng.permutation(len(self.scores))[:most])
        weights = self.weights[kept] * (len(self.scores) / len(kept))
        return Pool([self.white(kept)], self.scores[kept], weights, self.ancestors[kept], *self[4:])


def most_fades(fades: Fades) -> int:
    """In one generation, so that they fit in memory."""
    return max(_GENERATION_BYTES // (4 * fades.width), 32)


def _moved(
    scoring: Scoring,
    white: Array,
    scores: Array,
    level: Level,
    fades: Fades,
    rng: np.random.Generator,
) -> float:
    """Move each fade once, in place. Returns the share of the moves that were kept."""
    # Steps of several sizes serve fades that differ in how tightly the level holds them.
    steps = np.minimum(level.step * 2 ** rng.uniform(-1, 1, (len(white), 1)), 1).astype(np.float32)
    # Drawing the new numbers would take half the time. So each fade takes its own window of one
    # short sequence. Each window is exactly white, and any two are nearly orthogonal.
    (count, width), stride = white.shape, min(_STRIDE, white.shape[1])
    sequence = rng.standard_normal((count - 1) * stride + width, np.float32)
    proposed = sliding_window_view(sequence, width)[::stride] * steps
    proposed += np.sqrt(1 - steps**2) * white
    is_fixed = False if fades.to_linear is None else fades.to_linear != 1
    if fades.to_linear is not None:
        np.copyto(proposed, white, where=is_fixed)
    if (others := np.flatnonzero(~(fades.is_gaussian | is_fixed))).size:
        # The least turn of a ray may end a deep fade, so most moves change the scatter alone.
        stays = (
            rng.random((count, 1)) < _SCATTER_ALONE * fades.is_gaussian.any()
        ) | fades.is_choice[others]
        proposed[:, others] = np.where(stays, white[:, others], proposed[:, others])
    new_scores = scoring(proposed)
    is_kept = new_scores > level.score
    white[is_kept], scores[is_kept] = proposed[is_kept], new_scores[is_kept]
    return float(is_kept.mean())


def fill_pool(
    scoring: Scoring,
    fades: Fades,
    first: Array,
    probability: float,
    size: int,
    rng: np.random.Generator,
    levels: Levels,
    keeps_white: bool = True,
) -> Pool:
    """A pool of `size` fades on each level, from the `first` ones, which have that `probability`.

    No move changes the member of an ensemble, so each fade keeps that of its ancestor.
    """
    width = fades.width
    num_levels = _MAX_LEVELS if callable(levels) else len(levels)
    most_kept = max(_POOL_BYTES // (4 * width * (num_levels + 1)), 8) if keeps_white else None
    white, scores, ancestors = first, scoring(first), np.arange(len(first))
    by_level: list[tuple[Array, ...]] = []
    passed: list[Level] = []
    probabilities: list[float] = []
    while True:
        level = _next_level(levels, passed, scores, probability)
        survives = scores > (math.inf if level is None else level.score)
        dropped = np.flatnonzero(~survives)
        kept = rng.permutation(dropped)[:most_kept]
        weights = np.full(len(kept), probability / len(white) * len(dropped) / max(len(kept), 1))
        by_level.append(
            (white[kept, : width * keeps_white], scores[kept], weights, ancestors[kept])
        )
        if level is None or not survives.any():
            break
        probability *= float(survives.mean())
        parents = np.resize(rng.permutation(np.flatnonzero(survives)), size)
        white, scores, ancestors = white[parents], scores[parents], ancestors[parents]
        for _ in range(NUM_MOVES):
            acceptance = _moved(scoring, white, scores, level, fades, rng)
            if callable(levels):
                step = level.step * math.exp(1.5 * (acceptance - _WANTED_ACCEPTANCE))
                level = Level(level.score, min(step, 2.0))
        passed.append(level)
        probabilities.append(probability)
    chunks, *columns = zip(*by_level, strict=True)
    scores, weights, ancestors = map(np.concatenate, columns)
    return Pool(list(chunks), scores, weights, ancestors, len(first), passed, probabilities)


def _next_level(
    levels: Levels,
    passed: list[Level],
    scores: Array,
    probability: float,
) -> Level | None:
    if not callable(levels):
        return levels[len(passed)] if len(passed) < len(levels) else None
    if len(passed) == _MAX_LEVELS or (passed and levels(passed[-1].score, probability)):
        return None
    score = float(np.quantile(scores, 1 - SURVIVING_SHARE))
    return Level(score, passed[-1].step if passed else 0.6)
