"""The compiled search over a batch of vectors. Importing this module compiles or loads it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np

from ..._array import Array
from . import least_squares, priors, searches
from .compiler import compile_or_load
from .state import STATE
from .walk import Tables


class Options(NamedTuple):
    """What is the same for all vectors of a batch."""

    num_bits: int  # Of a point if LLRs are wanted, and otherwise 0.
    clip: float
    noise: float  # Its variance after whitening, which is 1, or infinity if it is not known.
    covariance_scale: float
    budget: int  # Nodes for each vector.
    priors_are_llrs: bool
    splits_bits: bool  # Whether each bit of a label depends on one coordinate alone.


def _search(
    states: Array,
    tables: Tables,
    options: Options,
    systems: Array,
    covariances: Array,
    all_priors: Array,
    stacked: Array,
    logits: Array,
    llrs: Array,
    winners: Array,
) -> int:
    """Detect a batch, and return how many of its vectors exceeded the budget.

    `systems` [n, N_t + 1, N_r] holds the columns of `[A z]`. `covariances` and `all_priors` are
    empty if there are none. `stacked` and `logits` are scratch. `winners` [n, 1 + rivals, N_t] gets
    the points of the best vector and of each bit's rival. A vector that is not finite is skipped.
    """
    state, streams = states[0], systems.shape[1] - 1
    state.side, state.parts = tables.grid.shape[1], 2 if len(tables.grid) > 1 else 1
    state.size, state.num_bits = state.parts * streams, options.num_bits
    exceeded = 0
    for n in range(len(systems)):
        system = systems[n]
        if len(covariances):
            least_squares.whiten(system, covariances[n], options.covariance_scale)
        sum_of_priors = 0.0
        for stream in range(all_priors.shape[1]):
            for j in range(all_priors.shape[2]):
                sum_of_priors += all_priors[n, stream, j]
        if not math.isfinite(sum_of_priors) or tables.stop[0]:
            continue
        if len(all_priors):
            priors.set_costs(state, tables, all_priors[n], options.priors_are_llrs, logits)
        state.nodes_left = options.budget
        metric = searches.find_best(state, tables, system, stacked, options.noise, winners[n])
        if math.isnan(metric):
            continue
        if options.num_bits:
            searches.find_rivals(
                state, tables, metric, options.clip, options.splits_bits, winners[n]
            )
            for stream in range(streams):
                for bit in range(options.num_bits):
                    is_one = winners[n, 0, stream] >> (options.num_bits - 1 - bit) & 1
                    gap = state.gaps[stream, bit]
                    llrs[n, stream * options.num_bits + bit] = gap if is_one else -gap
            for coordinate in range(state.size):
                for value in range(state.side):
                    tables.floors[coordinate, value] = -np.inf
        exceeded += state.is_cut_short
    return exceeded


def _signature() -> tuple[object, ...]:
    real, real_2, real_3 = (np.empty([0] * rank) for rank in (1, 2, 3))
    examples = (
        np.empty(0, STATE),
        Tables(real_2.astype(np.int32), real_2, real_2, real_3, real.astype(np.uint8)),
        Options(0, 0.0, 0.0, 0.0, 0, False, False),
        *(real_3.astype(complex), real_3.astype(complex), real_3),
        *(real_3, real),
        *(real_2, real_3.astype(np.int32)),
    )
    return tuple(map(numba.typeof, examples))


search = compile_or_load(_search, _signature())
