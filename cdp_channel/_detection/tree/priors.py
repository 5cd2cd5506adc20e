"""Priors as costs that a walk can add one coordinate at a time.

A point costs the log of how much less likely it is than its stream's likeliest point. That is split
into a cost for its imaginary value, one for its real value, and a rest that is due once both are
fixed. Each part is as large as it can be without making the next negative.
"""

from __future__ import annotations

import numpy as np

from ..._array import Array
from .compiler import step
from .state import State
from .walk import Tables


@step
def set_costs(state: State, tables: Tables, priors: Array, are_llrs: bool, logits: Array) -> None:
    """From `priors` [streams, bits or points]. `logits` is scratch for one stream's points."""
    grid, costs, parts = tables.grid, tables.costs, state.parts
    for stream in range(len(priors)):
        if are_llrs:  # Each bit, from the last, doubles the labels that are known.
            logits[0], known = 0.0, 1
            for bit in range(priors.shape[1] - 1, -1, -1):
                for label in range(known):
                    logits[known + label] = logits[label] + min(priors[stream, bit], 0.0)
                    logits[label] -= max(priors[stream, bit], 0.0)
                known *= 2
        likeliest = -np.inf
        for point in range(len(logits)):
            if not are_llrs:
                logits[point] = priors[stream, point]
            likeliest = max(likeliest, logits[point])

        real, imaginary = costs[parts * stream], costs[parts * stream + parts - 1]
        if parts == 1:
            for a in range(state.side):
                real[a] = likeliest - logits[grid[0, a]]
            continue
        rest = tables.pair_costs[stream]
        for b in range(state.side):
            real[b] = imaginary[b] = np.inf
            for a in range(state.side):
                rest[b, a] = likeliest - logits[grid[b, a]]
                imaginary[b] = min(imaginary[b], rest[b, a])
        for a in range(state.side):
            for b in range(state.side):
                real[a] = min(real[a], rest[b, a] - imaginary[b])
            for b in range(state.side):
                rest[b, a] -= imaginary[b] + real[a]
