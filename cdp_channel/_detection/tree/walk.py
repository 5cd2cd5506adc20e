"""The depth-first walk through one tree.

Giving the coordinate at some depth the value `v` adds this to the metric:

    precision (v - centre)²  +  α v (side - 1 - v)  +  2 g (v - edge)  +  its prior cost.

The terms come from `ordering`, `least_squares`, `multipliers` and `priors`. None is negative, so
the sum so far is a lower bound for every leaf below. The first three make a parabola in `v`. Values
are tried by their distance from its vertex, and the first that reaches the radius ends the depth.

The processor cannot predict where a branch ends, and each wrong guess costs as much as a node. So
each node also works out whether its next value could still beat the radius, and only then goes on a
stack. The end of a branch jumps straight to the top of that stack.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..._array import Array
from .compiler import inlined, step
from .lanes import load, store
from .state import State, groups


class Tables(NamedTuple):
    """The arrays of a search whose sizes depend on the constellation."""

    grid: Array  # [imaginary value or 1, real value]: the index of each point, which is its label.
    floors: Array  # [coordinate, value]: no vector with this value has a lower metric.
    costs: Array  # [coordinate or 0, value]: the prior cost of a value.
    pair_costs: Array  # [stream or 0, imaginary value, real value]: what a point costs beyond that.
    stop: Array  # [1]: another thread sets it to end the search.


@inlined
def point_of(state: State, grid: Array, values: Array, stream: int) -> int:
    if state.parts == 1:
        return grid[0, values[stream]]
    return grid[values[2 * stream + 1], values[2 * stream]]


@inlined
def _prior_cost(state: State, tables: Tables, depth: int, coordinate: int) -> float:
    cost, values = tables.costs[coordinate, state.values[coordinate]], state.values
    if len(tables.pair_costs) and state.depth_of[coordinate ^ 1] < depth:
        cost += tables.pair_costs[coordinate >> 1, values[coordinate | 1], values[coordinate & ~1]]
    return cost


@step
def offer_as_rival(state: State, grid: Array, gap: float, winners: Array) -> None:
    """Let the present leaf be the rival of every bit in which it differs, if it is better."""
    streams, num_bits = winners.shape[1], state.num_bits
    for stream in range(streams):
        state.points[stream] = point_of(state, grid, state.values, stream)
    for stream in state.stream_order[state.num_finished : streams]:
        worse = 0  # The bits whose rivals so far are worse, as a label.
        for bit in range(num_bits):
            worse = 2 * worse + (gap < state.gaps[stream, bit])
        improved = worse & (state.points[stream] ^ winners[0, stream])
        while improved:
            bit = num_bits - 1 - trailing_zeros(improved)
            improved &= improved - 1
            state.gaps[stream, bit] = gap
            for other in range(streams):
                winners[1 + stream * num_bits + bit, other] = state.points[other]


@step
def walk(
    state: State,
    tables: Tables,
    first_depth: int,
    direction: int,
    metric: float,
    radius: float,
    winners: Array,
) -> float:
    """Find the best leaf below a node, and return its metric, or `radius` if none beats that.

    The node has the bound `metric` and the centres `state.centres[first_depth]`. From depth 0 the
    leaf becomes the best vector. From depth 1, where one value was fixed, the leaves are rivals.
    Once the budget is spent, the walk follows a single branch.
    """
    size, top, is_for_rivals = state.size, state.side - 1.0, first_depth > 0
    middle = top / 2
    multipliers, has_priors = state.multipliers[direction], len(tables.costs) > 0
    # An unsigned index is not checked for a negative value, which counts from the end.
    depth, num_pending = np.uint8(first_depth), np.uint8(0)
    nodes_left, is_new = state.nodes_left, True
    centre = state.centres[depth, state.order[depth]]
    while True:
        coordinate = state.order[depth]
        if is_new:
            precision, compliance = state.precision[depth], state.compliance[depth]
            ridge, g = state.ridge[coordinate], multipliers[coordinate]
            pull = g + ridge * middle
            vertex = state.vertex[depth] = centre * (precision * compliance) - pull * compliance
            value = lowest = highest = np.rint(min(max(vertex, 0.0), top))
            error = value - centre
            metric += value * (2 * pull - ridge * value) - min(g, 0.0) * (2 * top)
            metric += precision * error * error
        else:
            vertex, value = state.vertex[depth], state.next_value[depth]
            metric, error = state.next_metric[depth], value - state.centres[depth, coordinate]
            lowest = min(state.lowest_tried[depth], value)
            highest = max(state.highest_tried[depth], value)

        goes_up = (highest < top) & ((lowest + highest < 2 * vertex) | (lowest == 0))
        following = highest + 1 if goes_up else lowest - 1
        rise = (following - value) * (following + value - 2 * vertex) * state.curvature[depth]
        bound = state.next_metric[depth] = metric + rise
        state.lowest_tried[depth], state.highest_tried[depth] = lowest, highest
        state.next_value[depth], state.pending[num_pending] = following, depth
        num_pending = np.uint8(num_pending + ((bound < radius) & (following >= 0)))

        nodes_left -= 1
        whole = state.values[coordinate] = np.uint16(value)
        if has_priors:
            metric += _prior_cost(state, tables, depth, coordinate)
        if max(metric, tables.floors[coordinate, whole]) < radius:
            if depth < size - 1:
                centres, slopes = state.centres[depth], state.slopes[depth]
                below = state.order[depth + 1]
                centre = centres[below] + error * slopes[below]
                for start in groups(state):
                    moved = load(centres, start) + error * load(slopes, start)
                    store(state.centres[depth + 1], start, moved)
                depth, is_new = np.uint8(depth + 1), True
                continue
            radius = metric - state.tie
            if is_for_rivals:
                offer_as_rival(state, tables.grid, radius, winners)
            else:
                for i in range(size):
                    state.best[i] = state.values[i]
        if num_pending == 0:
            break
        if nodes_left < 0 or radius < state.good_enough or tables.stop[0]:
            state.is_cut_short = True
            break
        num_pending = np.uint8(num_pending - 1)
        depth, is_new = state.pending[num_pending], False
    state.nodes_left = nodes_left
    return radius
