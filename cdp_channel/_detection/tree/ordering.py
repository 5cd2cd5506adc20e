"""The order in which coordinates are fixed, and what fixing each does to the others.

Fixing coordinate `i` of a Gaussian with the covariance `P`, at the distance `e` from its centre,

- adds `e² / P[i, i]` to the metric. `1 / P[i, i]` is the `precision` at that depth.
- moves the other centres by `e P[i, :] / P[i, i]`. That row holds the `slopes` at that depth.
- leaves the covariance `P - P[:, i] P[i, :] / P[i, i]`. In the root of `P`, that is a projection.

A tree is narrow if the coordinates that are most certain come first, as in V-BLAST.
"""

from __future__ import annotations

import numpy as np

from .compiler import inlined, step
from .lanes import load, store, zeros
from .state import State, groups

# A multiplier presses its coordinate against an edge, which makes it more certain than its
# precision says. This weight was the fastest in trials.
_WEIGHT_OF_MULTIPLIER = 8.0


@inlined
def _set_precision(state: State, depth: int, coordinate: int, variance: float) -> float:
    state.order[depth], state.depth_of[coordinate] = coordinate, depth
    # The walk needs the inverse of what is left of the precision once the ridge is given back.
    state.stiffness[depth] = variance / max(1 - state.ridge[coordinate] * variance, 1e-9)
    state.precision[depth] = 1 / variance
    return 1 / variance


@inlined
def keep_factored_order(state: State) -> None:
    """Take the order that `least_squares.solve` left. Its root holds the slopes already."""
    for depth in range(state.size):
        coordinate = state.order[depth]
        deviation = state.root[depth, coordinate]
        factor = deviation * _set_precision(state, depth, coordinate, deviation * deviation)
        for start in groups(state):
            store(state.slopes[depth], start, load(state.root[depth], start) * factor)


@inlined
def set_variances(state: State) -> None:
    """Compute the diagonal of `P`, from which every other order starts."""
    for start in groups(state):
        variances = zeros()
        for k in range(state.size):
            variances = variances + load(state.root[k], start) * load(state.root[k], start)
        store(state.variance, start, variances)


@step
def open_all(state: State) -> None:
    """Begin an order, with no coordinate fixed. `state.order` lists the open ones last."""
    for start in groups(state):
        store(state.open_variance, start, load(state.variance, start))
        for k in range(state.size):
            store(state.open_root[k], start, load(state.root[k], start))


@step
def fix(state: State, depth: int, coordinate: int) -> None:
    """Put an open coordinate at a depth."""
    size, root, column = state.size, state.open_root, state.column
    displaced, place = state.order[depth], state.depth_of[coordinate]
    state.order[place], state.depth_of[displaced] = displaced, place
    variance = 0.0
    for k in range(size):
        column[k] = root[k, coordinate]
        variance += column[k] * column[k]
    precision = _set_precision(state, depth, coordinate, variance)
    if depth == size - 1:
        return
    for start in groups(state):
        covariances = zeros()
        for k in range(size):
            covariances = covariances + column[k] * load(root[k], start)
        slopes = covariances * precision
        store(state.slopes[depth], start, slopes)
        store(state.open_variance, start, load(state.open_variance, start) - covariances * slopes)
        for k in range(size):
            store(root[k], start, load(root[k], start) - column[k] * slopes)


@step
def fix_the_rest(state: State, first_depth: int, direction: int) -> None:
    """Order the open coordinates, in view of the multipliers of one direction."""
    multipliers = state.multipliers[direction]
    for depth in range(first_depth, state.size):
        # Rounding can leave a variance at 0 or below. That spoils the order, but not the result.
        chosen, highest = state.order[depth], -np.inf
        for coordinate in state.order[depth : state.size]:
            pressure = _WEIGHT_OF_MULTIPLIER * abs(multipliers[coordinate])
            certainty = 1 / state.open_variance[coordinate] + pressure
            chosen, highest = coordinate if certainty > highest else chosen, max(certainty, highest)
        fix(state, depth, np.int64(chosen))
