"""The order in which coordinates are fixed, and what fixing each does to the others.

Fixing coordinate `i` of a Gaussian with the covariance `P`, at the distance `e` from its centre,

- adds `e² / P[i, i]` to the metric. `1 / P[i, i]` is the `precision` at that depth.
- moves the other centres by `e P[i, :] / P[i, i]`. That row holds the `slopes` at that depth.
- leaves the covariance `P - P[:, i] P[i, :] / P[i, i]`.

That subtraction loses as many digits as the condition number of `P` has. Where those are too many,
the same step is taken on the root of `P`. There it is a projection, which loses half as many digits
and takes three times as long.

A tree is narrow if the coordinates that are most certain come first, as in V-BLAST.
"""

from __future__ import annotations

import numpy as np

from ..._array import Array
from .compiler import inlined, step
from .lanes import load, store, zeros
from .state import State, groups

# A multiplier presses its coordinate against an edge, which makes it more certain than its
# precision says. This weight was the fastest in trials.
_WEIGHT_OF_MULTIPLIER = 8.0
_MAX_CONDITION = 1e5  # Up to this, subtracting leaves a metric more than ten digits.


@inlined
def _set_precision(state: State, depth: int, coordinate: int, variance: float) -> float:
    state.order[depth], state.depth_of[coordinate] = coordinate, depth
    precision = state.precision[depth] = 1 / variance
    share = max(1 - state.ridge[coordinate] * variance, 1e-9)  # It is 0 for a silent stream.
    state.curvature[depth], state.compliance[depth] = precision * share, variance / share
    return precision


@inlined
def keep_factored_order(state: State) -> None:
    """Take the order that `least_squares.solve` left. Its root holds the slopes already."""
    for depth in range(state.size):
        coordinate = np.int64(state.order[depth])
        deviation = state.root[depth, coordinate]
        factor = deviation * _set_precision(state, depth, coordinate, deviation * deviation)
        for start in groups(state):
            store(state.slopes[depth], start, load(state.root[depth], start) * factor)


@step
def _square(state: State, root: Array, covariance: Array) -> None:
    for i in range(state.size):
        for start in groups(state):
            row = zeros()
            for k in range(state.size):
                row = row + root[k, i] * load(root[k], start)
            store(covariance[i], start, row)


@inlined
def _copy(state: State, source: Array, target: Array) -> None:
    for start in groups(state):
        for i in range(state.size):
            store(target[i], start, load(source[i], start))


@step
def set_covariance(state: State) -> None:
    """Compute `P`, from which every other order starts, and see how it is conditioned."""
    _square(state, state.root, state.covariance)
    condition = 0.0
    for i in range(state.size):
        state.variance[i] = state.covariance[i, i]
        condition = max(condition, state.variance[i] * state.powers[i >> (state.parts - 1)])
    state.needs_root = condition > _MAX_CONDITION


@inlined
def _subtract(state: State, depth: int, coordinate: int) -> None:
    """Fix a coordinate, where `state.open` is the covariance."""
    covariance = state.open
    precision = _set_precision(state, depth, coordinate, covariance[coordinate, coordinate])
    for start in groups(state):
        covariances = load(covariance[coordinate], start)
        slopes = covariances * precision
        store(state.slopes[depth], start, slopes)
        store(state.open_variance, start, load(state.open_variance, start) - covariances * slopes)
        for i in state.order[depth + 1 : state.size]:
            rest = load(covariance[i], start) - covariance[coordinate, i] * slopes
            store(covariance[i], start, rest)


@step
def _project(state: State, depth: int, coordinate: int) -> None:
    """Fix a coordinate, where `state.open` is the root of the covariance."""
    root, column, variance = state.open, state.column, 0.0
    for k in range(state.size):
        column[k] = root[k, coordinate]
        variance += column[k] * column[k]
    precision = _set_precision(state, depth, coordinate, variance)
    for start in groups(state):
        covariances = zeros()
        for k in range(state.size):
            covariances = covariances + column[k] * load(root[k], start)
        slopes = covariances * precision
        store(state.slopes[depth], start, slopes)
        store(state.open_variance, start, load(state.open_variance, start) - covariances * slopes)
        for k in range(state.size):
            store(root[k], start, load(root[k], start) - column[k] * slopes)


@step
def fix(state: State, depth: int, coordinate: int) -> None:
    """Put an open coordinate at a depth. `state.order` lists the open ones after that."""
    displaced, place = state.order[depth], state.depth_of[coordinate]
    state.order[place], state.depth_of[displaced] = displaced, place
    if state.needs_root:
        _project(state, depth, coordinate)
    else:
        _subtract(state, depth, coordinate)


@step
def begin(state: State, top: int) -> None:
    """Begin an order with the coordinate `top`, or with none if that is -1.

    `state.covariance_below` then holds the covariance of the others, for the multipliers.
    """
    _copy(state, state.root if state.needs_root else state.covariance, state.open)
    for start in groups(state):
        store(state.open_variance, start, load(state.variance, start))
    if top >= 0:
        fix(state, 0, top)
    if state.needs_root:
        _square(state, state.open, state.covariance_below)
    else:
        _copy(state, state.open, state.covariance_below)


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
