"""The snapshots that become members, and those that judge them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..data.shapes import evenly_spaced

MAX_MEMBERS = 4000
MAX_PATHS = 64  # Of a member.
MAX_ENTRIES = 2**22  # Members × paths × antenna pairs, which is a file of about 100 MB.

_ENOUGH_EXAMPLES = 200  # With fewer, their later time steps count as snapshots too.


@dataclass(frozen=True)
class Split:
    """Indices of snapshots. Each of `fitted` has the neighbour at the same place of `judging`."""

    fitted: Array
    judging: Array
    members: Array  # Rising: all of `fitted`, and as many others as there is room for.


def useful_steps(num_examples: int, num_steps: int) -> Array:
    """The time steps of each example that are used. One example's steps are all one place."""
    return evenly_spaced(num_steps, math.ceil(_ENOUGH_EXAMPLES / num_examples))


def most_members(num_pairs: int, num_paths: int) -> int:
    return min(MAX_MEMBERS, MAX_ENTRIES // (num_pairs * min(num_paths, MAX_PATHS)))


def split(snapshots: Array, most: int) -> Split:
    """Neighbours are paired and a coin parts them, so that both halves cover the whole campaign."""
    chosen = snapshots[evenly_spaced(snapshots.size, 2 * most)]
    if chosen.size == 1:
        return Split(chosen, chosen, chosen)
    pairs = chosen[: chosen.size // 2 * 2].reshape(-1, 2)
    fitted, judging = np.random.default_rng(0).permuted(pairs, axis=1).T
    others = np.setdiff1d(chosen, fitted)
    if (room := most - fitted.size) < others.size:
        others = others[evenly_spaced(others.size, room)][:room]
    return Split(fitted, judging, np.union1d(fitted, others))
