"""Lagrange multipliers, which tell the bounds that every coordinate lies from 0 to `side - 1`.

Without them, a bound assumes that the open coordinates can sit at their centres, which on a
correlated channel are often far outside the constellation. Give coordinate `i` a multiplier `g[i]`
and an edge, which is 0 if `g[i] > 0` and `side - 1` otherwise. The cost `2 g[i] (x[i] - edge[i])`
is then never negative. Adding it to the metric and taking it off the Gaussian changes nothing, but
completing the square moves the Gaussian's centre by `shift = P g`, and raises its minimum by

    gain = Σ g[i] (2 edge[i] - 2 centre[i] - shift[i]).

Any multipliers give a valid bound. Good ones are found by raising the gain in one multiplier at a
time, which is dual coordinate ascent.
"""

from __future__ import annotations

from .compiler import inlined, step
from .lanes import load, store, total, zeros
from .state import State, groups

_MAX_SWEEPS = 100
# A sweep that gains little is the last. The more coordinates a tree has, and the further its
# bound lies below the radius, the more a gain is worth. Both figures are from trials.
_LEAST_GAIN = 0.3  # In noise variances.
_WORTHWHILE = 3000.0


@inlined
def clear(state: State, direction: int) -> None:
    for start in groups(state):
        store(state.multipliers[direction], start, 0.0)
        store(state.shifts[direction], start, 0.0)


@inlined
def _gain(state: State, direction: int) -> float:
    terms = zeros()
    for start in groups(state):
        to_edge = load(state.edges[direction], start) - load(state.free_centre, start)
        shifts = load(state.shifts[direction], start)
        terms = terms + load(state.multipliers[direction], start) * (2.0 * to_edge - shifts)
    return total(terms)


@step
def ascend(state: State, direction: int, fixed: int, enough: float) -> float:
    """Improve the multipliers of one direction for `state.free_centre`, and return their gain.

    The coordinate `fixed` is not open. A gain of `enough` ends the ascent.
    """
    multipliers, shifts, top = (
        state.multipliers[direction],
        state.shifts[direction],
        state.side - 1.0,
    )
    gain = _gain(state, direction)
    for _ in range(_MAX_SWEEPS):
        if gain >= enough:
            break
        for i in range(state.size):
            centre, old = state.free_centre[i] + shifts[i], multipliers[i]
            if (i == fixed) | ((old == 0) & (centre >= 0) & (centre <= top)):
                continue
            # The best multiplier just brings the centre back to the edge that it lies beyond.
            variance = state.covariance_below[i, i]
            unpressed = centre - old * variance
            edge = state.edges[direction, i] = min(max(unpressed, 0.0), top)
            new = multipliers[i] = (edge - unpressed) / variance
            for start in groups(state):
                move = (new - old) * load(state.covariance_below[i], start)
                store(shifts, start, load(shifts, start) + move)
        before, gain = gain, _gain(state, direction)
        worth = (gain - before) * (enough - gain) * (state.size * state.size)
        if gain - before <= _LEAST_GAIN * state.noise or worth < _WORTHWHILE * state.noise**2:
            break
    return gain
