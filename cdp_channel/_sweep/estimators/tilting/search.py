"""The differences `d` that may dominate a channel's error rate, at any SNR.

The Chernoff bound on an error is `E exp(-|H d|² / 4 no)`. Minus its log is concave in `d dᴴ`, and
its tangents are weighted sums of the taps' `E[Hᴴ H]`. So the likeliest error is the shortest under
some such weighting. That need not be the even one: on taps that are nearly plane waves, most errors
are long differences that null one tap. So the search tries many weightings.
"""

from __future__ import annotations

import numpy as np

from ...._array import Array
from ...._model.narrowband import SubcarrierChannel
from .differences import Steps
from .error_vectors import MAX_CONDITION, lower_triangles

_ENUMERATED = 2**16  # Up to this many differences of all members, there is no search.
_NUM_WEIGHTINGS, _DECADES = 24, 4
_FOUND = 2**14  # The differences to find, over all members and weightings.
_LEAST_COUNT, _LEAST_WIDTH = 4, 16
_MOST_CANDIDATES = 2**22  # That the search weighs on one level, over all that it is unsure of.
_BLOCK_CANDIDATES = 2**20


def _beam_search(table: Steps, triangles: Array, width: int, count: int) -> tuple[Array, Array]:
    """The `count` differences with the least `|L d|`, for each triangle `L`.

    It keeps the `width` shortest beginnings from level to level. Returns the steps [triangles, .,
    levels], and whether it is sure [triangles, .] that no shorter difference is missing.
    """
    size, num_streams, _ = triangles.shape
    members = np.arange(size)[:, None]
    steps = np.zeros((size, 1, 0), np.int32)
    rows = np.zeros((size, 1, num_streams), complex)  # `L d`, of the steps so far
    lengths, shortest_dropped = np.zeros((size, 1)), np.full((size, 1), np.inf)
    for level in range(table.levels.count):
        stream, axis = divmod(level, table.levels.num_axes)
        diagonal = triangles[:, None, stream, stream, None]
        row = rows[..., stream, None] + diagonal * table.values[axis]
        if table.levels.num_axes == 2:  # They are at right angles, so each settles its own part.
            direction = table.levels.values[axis, 1]
            row = (row * (abs(direction) / direction)).real
        longer = (lengths[..., None] + np.abs(row) ** 2).reshape(size, -1)
        order = np.argpartition(longer, min(width, longer.shape[1] - 1), 1)
        if longer.shape[1] > width:
            shortest_dropped = np.minimum(shortest_dropped, longer[members, order[:, [width]]])
        parents, taken = np.divmod(order[:, :width], table.values.shape[1])
        lengths = longer[members, order[:, :width]]
        steps = np.concatenate([steps[members, parents], taken[..., None].astype(np.int32)], 2)
        columns = triangles[:, None, :, stream] * table.values[axis, taken, None]
        rows = rows[members, parents] + columns
    lengths[~steps.any(2)] = np.inf  # No difference is no error. It is the shortest of all.
    best = np.argsort(lengths, 1, "stable")[:, :-1][:, :count]
    return steps[members, best], lengths[members, best] <= shortest_dropped


def _shortest(table: Steps, forms: Array, count: int) -> tuple[Array, Array]:
    """Which of the quadratic `forms` each difference was found for, and its steps.

    Only sure ones are kept. A list with gaps makes the weights look even while it misses errors.
    """
    sizes = np.maximum(np.einsum("ftt->f", forms).real, 1e-100)[:, None, None]
    triangles = lower_triangles(forms / sizes + np.eye(forms.shape[-1]) / MAX_CONDITION)
    num_steps, width = table.values.shape[1], max(2 * count, _LEAST_WIDTH)
    unsure, found = np.arange(len(forms)), []
    while unsure.size:
        size = max(_BLOCK_CANDIDATES // (width * num_steps), 1)
        blocks = (triangles[unsure[i : i + size]] for i in range(0, unsure.size, size))
        results = [_beam_search(table, block, width, count) for block in blocks]
        steps, is_sure = (np.concatenate(parts) for parts in zip(*results, strict=True))
        found.append((np.repeat(unsure, is_sure.sum(1)), steps[is_sure]))
        unsure = unsure[~is_sure[:, : max(count // 2, _LEAST_COUNT)].all(1)]
        wider = min(8 * width, _MOST_CANDIDATES // (max(unsure.size, 1) * num_steps))
        if wider < 2 * width:
            break
        width = wider
    indices, steps = zip(*found, strict=True)
    return np.concatenate(indices), np.concatenate(steps)


def find_differences(channel: SubcarrierChannel, table: Steps) -> tuple[Array, Array]:
    """The members [E] in ascending order, and the steps [E, levels] of their differences."""
    num_members, num_steps = len(channel.weights), table.values.shape[1]
    if num_members * num_steps**table.levels.count <= _ENUMERATED:
        steps = np.indices([num_steps] * table.levels.count).reshape(table.levels.count, -1).T[1:]
        return np.repeat(np.arange(num_members), len(steps)), np.tile(steps, (num_members, 1))
    parts = channel.num_parts
    weightings = 10 ** np.random.default_rng(0).uniform(-_DECADES, 0, (_NUM_WEIGHTINGS, parts))
    weightings = weightings[: _NUM_WEIGHTINGS if min(parts, channel.num_tx_ant) > 1 else 0]
    # With many parts, some always get a large weight. So half the weightings single out a few.
    weightings[::2] **= max(parts / 4, 1)
    weightings /= weightings.max(1, keepdims=True, initial=0)
    weightings = np.maximum(weightings, 10.0**-_DECADES)
    count = _FOUND // num_members
    members, steps = _shortest(table, channel.gram, max(count // 4, 2 * _LEAST_COUNT))
    if len(weightings):
        forms = channel.weighted_grams(weightings).reshape(-1, *channel.gram.shape[1:])
        indices, more = _shortest(table, forms, max(count // len(weightings), _LEAST_COUNT))
        members, steps = np.r_[members, indices // len(weightings)], np.r_[steps, more]
    rows = np.unique(np.c_[members, steps], axis=0)
    return rows[:, 0], rows[:, 1:]
