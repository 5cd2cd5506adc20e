"""The search for the best vector, and the searches for each bit's best rival.

A bit's max-log LLR is the gap in metric between the best vector and its rival, which is the best
vector with the other value of that bit. One tree could find all rivals, but a bit at its bottom
would keep the radius wide at every depth above. So there is a tree for each coordinate and each of
its other values, with that coordinate fixed at the top. Its radius is the largest gap, so far, of
the bits that this value flips. Most such trees are ruled out by the bound at their root.

The trees help each other in two ways. Every leaf is offered as a rival to every bit, which narrows
the later radii. And a finished tree leaves a floor under the metric of its value, so that later
trees can skip that value.
"""

from __future__ import annotations

import numpy as np

from ..._array import Array
from . import least_squares, multipliers, ordering
from .compiler import inlined, pasted, step
from .lanes import load, store
from .state import State, groups
from .walk import Tables, offer_as_rival, point_of, walk

_QUICK_NODES = 6  # For each coordinate. Most hard decisions take fewer.
_SHARE_FOR_RESTART = 0.1


@pasted
def find_best(
    state: State, tables: Tables, system: Array, stacked: Array, noise: float, winners: Array
) -> float:
    """Put the best vector in `state.best` and `winners[0]`, and return its metric, or else NaN.

    A decision without priors first gets a quick try, with next to no ridge and no multipliers. If
    that does not end, the metric so far limits the `noise`, which may have been unknown. The ridge
    should suit the noise, so the walk starts again whenever a leaf shows that it is far smaller.
    """
    is_quick_try = is_nearest_vector = state.num_bits == 0 and len(tables.costs) == 0
    metric, rows = np.inf, system.shape[1]
    while True:
        state.noise = 0.0 if is_quick_try else max(min(noise, metric / rows), 0.0)
        if not least_squares.solve(state, system, stacked):
            return np.nan
        multipliers.clear(state, 0)
        for start in groups(state):
            store(state.free_centre, start, load(state.centre, start))
        bound, kept_back = state.minimum, 0
        if is_quick_try:
            ordering.keep_factored_order(state)
            kept_back = max(state.nodes_left - _QUICK_NODES * state.size, 0)
        else:
            ordering.set_covariance(state)
            ordering.begin(state, -1)
            bound += multipliers.ascend(state, 0, -1, np.inf)
            ordering.fix_the_rest(state, 0, 0)
        _start_at(state, 0, 0)

        may_restart = is_nearest_vector and state.noise > 0
        state.good_enough = _SHARE_FOR_RESTART * state.noise * rows if may_restart else -np.inf
        state.is_cut_short, is_quick_try = False, False
        state.nodes_left -= kept_back
        metric = walk(state, tables, 0, 0, bound, metric, winners)
        state.nodes_left += kept_back
        if metric == np.inf:  # Numbers near the limits of double precision have overflowed.
            return np.nan
        if not state.is_cut_short or state.nodes_left < 0 or tables.stop[0]:
            break
    for stream in range(winners.shape[1]):
        winners[0, stream] = point_of(state, tables.grid, state.best, stream)
    return metric


@inlined
def _start_at(state: State, depth: int, direction: int) -> None:
    """Give a walk its first centres."""
    for start in groups(state):
        centres = load(state.free_centre, start) + load(state.shifts[direction], start)
        store(state.centres[depth], start, centres)


@inlined
def _radius(state: State, tables: Tables, stream: int, winners: Array) -> float:
    """The largest gap among the bits that a stream's point in `state.values` flips."""
    flipped = point_of(state, tables.grid, state.values, stream) ^ winners[0, stream]
    radius = -np.inf
    for bit in range(state.num_bits):
        is_flipped = flipped >> (state.num_bits - 1 - bit) & 1
        radius = max(radius, state.gaps[stream, bit] if is_flipped else -np.inf)
    return radius


@step
def _search_coordinate(
    state: State, tables: Tables, coordinate: int, partner: int, winners: Array
) -> None:
    """Search the trees that have one coordinate on top.

    `partner` is -1, or else the other coordinate of the stream, which must keep its best value.
    """
    stream, other = coordinate // state.parts, coordinate ^ (state.parts - 1)
    best, top = np.int64(state.best[coordinate]), state.side - 1
    is_on_top = is_ordered = False
    lowest, highest = best + 1, best - 1  # Of the values that were tried.
    if partner < 0:
        lowest = highest = best
    for _ in range(top if partner < 0 else top + 1):
        # The nearest value that is left. Its direction is 0 above the best one, and 1 below.
        goes_down = (highest == top) | ((lowest > 0) & (best - lowest < highest - best))
        value, direction = (lowest - 1 if goes_down else highest + 1), int(goes_down)
        lowest, highest = min(lowest, value), max(highest, value)
        state.values[other] = state.best[other] if partner < 0 else partner
        state.values[coordinate] = value
        radius = _radius(state, tables, stream, winners)
        error = value - state.centre[coordinate]
        bound = state.minimum + error * error / state.variance[coordinate]
        bound += state.ridge[coordinate] * value * (top - value)
        if len(tables.costs):
            bound += tables.costs[coordinate, value]
        if bound < radius:
            if not is_on_top:
                ordering.begin(state, coordinate)
                multipliers.clear(state, 0)
                multipliers.clear(state, 1)
                is_on_top = True
            for start in groups(state):
                centres = load(state.centre, start) + error * load(state.slopes[0], start)
                store(state.free_centre, start, centres)
            # The multipliers of the last value in this direction are a good start.
            bound += multipliers.ascend(state, direction, coordinate, radius - bound)
        if bound < radius:
            if not is_ordered:
                if partner >= 0:
                    ordering.fix(state, 1, other)
                ordering.fix_the_rest(state, 2 if partner >= 0 else 1, direction)
                is_ordered = True
            _start_at(state, 1, direction)
            if state.size == 1:
                offer_as_rival(state, tables.grid, bound, winners)
            else:
                bound = walk(state, tables, 1, direction, bound, radius, winners)
        if partner < 0 and not state.is_cut_short:
            tables.floors[coordinate, value] = bound


@pasted
def find_rivals(
    state: State, tables: Tables, metric: float, clip: float, splits_bits: bool, winners: Array
) -> None:
    """Fill `state.gaps` and `winners[1:]`, for a best vector of this metric.

    `splits_bits` says that each bit of a label depends on one coordinate alone, as with Gray
    labels. Otherwise each point needs its own tree.
    """
    streams = winners.shape[1]
    state.minimum -= metric  # From here on, a metric is a gap.
    for stream in range(streams):
        for bit in range(state.num_bits):
            state.gaps[stream, bit] = clip
            for other in range(streams):
                winners[1 + stream * state.num_bits + bit, other] = winners[0, other]

    # The most certain streams come first, as their floors are the highest.
    for stream in range(streams):
        place, variance = 0, state.variance[state.parts * stream]
        for other in range(streams):
            rival = state.variance[state.parts * other]
            place += (rival < variance) | ((rival == variance) & (other < stream))
        state.stream_order[place] = stream
    for place in range(streams):
        stream, state.num_finished = int(state.stream_order[place]), place
        if splits_bits:
            for part in range(state.parts):
                _search_coordinate(state, tables, state.parts * stream + part, -1, winners)
            continue
        floors = tables.floors[2 * stream + 1]
        for imaginary in range(state.side):
            for value in range(state.side):
                floors[value] = -np.inf if value == imaginary else np.inf
            _search_coordinate(state, tables, 2 * stream, imaginary, winners)
        for value in range(state.side):
            floors[value] = -np.inf
