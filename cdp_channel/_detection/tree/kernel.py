"""The depth-first tree search, compiled by Numba. Importing this module compiles or loads it.

After a sorted QR factorisation the metric is `Σ_i (z_i - Σ_{j >= i} R_ij x_j)²`, with one level `i`
for each real or imaginary part and whole numbers `x` from 0 to `side - 1`. The search fixes the
last level first, and tries each level's values in order of distance.

A first pass finds the best vector, shrinking its radius at each leaf. A second finds each bit's
best rival, and enters only branches that could still improve on one (Studer, Burg and Bölcskei,
"Soft-output sphere decoding", 2008). The clip is the radius that the rivals start from.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..._array import Array

_STOP_CHECK = 2**16 - 1  # A mask on the count of nodes.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_SIGNATURE = (
    "i8(c16[:, :, ::1], c16[:, :, ::1], f8[:, :, ::1], i8[::1], i4[:, ::1], f8, f8, i8, b1, b1,"
    " u1[::1], f8[:, ::1], i4[:, :, ::1])"
)


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(_SIGNATURE, cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # There is no folder to keep it in.
        return numba.njit(_SIGNATURE, **_OPTIONS)(function)


_helper: Any = numba.njit(_nrt=False, forceinline=True, **_OPTIONS)  # They allocate nothing.


@_helper
def _whiten(system: Array, s: Array, white_if_zero: bool) -> None:
    """Columns `system` [N_t + 1, N_r] times `L⁻¹`, where `L Lᴴ = s`. `L` takes the place of `s`."""
    size, trace = len(s), 0.0
    for i in range(size):
        trace += abs(s[i, i].real)
    if white_if_zero and trace == 0:
        return
    for i in range(size):
        for j in range(i + 1):
            rest = s[i, j]
            for k in range(j):
                rest -= s[i, k] * s[j, k].conjugate()
            # The diagonal holds reciprocals. They are not finite if `s` is not positive definite.
            s[i, j] = rest * s[j, j].real if j < i else 1 / np.sqrt(rest.real)
        for column in range(len(system)):
            rest = system[column, i]
            for k in range(i):
                rest -= s[i, k] * system[column, k]
            system[column, i] = rest * s[i, i].real


@_helper
def _power(system: Array, column: int) -> float:
    total = 0.0
    for i in range(system.shape[1]):
        total += system[column, i].real ** 2 + system[column, i].imag ** 2
    return total


@_helper
def _factor(system: Array, parts: int, order: Array, weights: Array) -> None:
    """Modified Gram-Schmidt that takes the weakest stream first, so that it is searched last.

    `order` lists the streams as taken, and `weights[k, column]` is row `k` of `[R z]`.
    """
    streams, rows = system.shape[0] - 1, system.shape[1]
    for k in range(streams + 1):
        order[k] = k
    for k in range(streams):
        least, weakest = np.inf, k
        for j in range(k, streams):
            power = _power(system, order[j])
            if power < least:
                least, weakest = power, j
        order[k], order[weakest] = order[weakest], order[k]
        own, norm = order[k], np.sqrt(least)
        inverse = 1 / norm if norm > 0 else 0.0
        weights[k, own] = norm
        for j in range(k + 1, streams + 1):
            other, weight = order[j], 0j
            for i in range(rows):
                weight += system[own, i].conjugate() * system[other, i]
            weight = (weight if parts == 2 else complex(weight.real)) * inverse
            weights[k, other] = weight
            weight *= inverse
            for i in range(rows):
                system[other, i] -= weight * system[own, i]


@_helper
def _levels(weights: Array, order: Array, parts: int, side: int, step: float, r: Array) -> None:
    """Real `[R z]` in `r`, shifted and scaled for the unknowns 0 to `side - 1`."""
    streams = len(weights)
    size = parts * streams
    for k in range(streams):
        target = weights[k, streams]
        for j in range(k, streams):
            w = weights[k, order[j]] * step
            target += w * complex(1, parts - 1) * ((side - 1) / 2)
            r[parts * k, parts * j] = w.real
            if parts == 2:
                r[2 * k, 2 * j + 1], r[2 * k + 1, 2 * j] = -w.imag, w.imag
                r[2 * k + 1, 2 * j + 1] = w.real
        r[parts * k, size] = target.real
        if parts == 2:
            r[2 * k + 1, size] = target.imag


@_helper
def _bit_costs(llrs: Array, order: Array, parts: int, labels: Array, costs: Array) -> None:
    """`costs[level, value, 0]`: how much less likely a value is than the level's likeliest."""
    bits = llrs.shape[1] // parts
    for level in range(len(costs)):
        for value in range(len(labels)):
            total = 0.0
            for bit in range(bits):
                llr = llrs[order[level // parts], bit * parts + level % parts]
                total += max(-llr if labels[value] >> (bits - 1 - bit) & 1 else llr, 0.0)
            costs[level, value, 0] = total


@_helper
def _point_costs(logits: Array, order: Array, grid: Array, costs: Array) -> None:
    """The same for points. A real part's cost depends on the imaginary part, on the last axis."""
    high, side = grid.shape
    parts = 2 if high > 1 else 1
    for k in range(len(logits)):
        top = -np.inf
        for point in range(grid.size):
            top = max(top, logits[order[k], point])
        for b in range(high):
            best = -np.inf
            for a in range(side):
                best = max(best, logits[order[k], grid[b, a]])
            for a in range(side):
                costs[parts * k, a, b] = best - logits[order[k], grid[b, a]]
            if parts == 2:
                costs[2 * k + 1, b, 0] = top - best


@_helper
def _worst(gaps: Array, level: int, differing: int) -> float:
    """The largest gap among a level's bits in the mask `differing`."""
    worst = -np.inf
    for bit in range(gaps.shape[1]):
        if differing >> bit & 1:
            worst = max(worst, gaps[level, bit])
    return worst


@_helper
def _walk(
    r: Array,
    costs: Array,
    labels: Array,
    offset: float,
    soft: bool,
    best: Array,
    gaps: Array,
    rivals: Array,
    floats: Array,
    whole: Array,
    budget: int,
    stop: Array,
) -> tuple[float, int]:
    """One pass. It fills `best`, or if `soft` lowers `gaps` and fills `rivals`.

    Metrics start at `offset`. Returns the best one, and what is left of the budget of nodes.
    """
    size, side, joint = len(r), len(labels), costs.shape[2] > 1
    target, centre, metric = floats[0], floats[1], floats[2]
    # A branch matters while its metric is below the gap of a bit that is still open, `below`, or
    # of one in which it differs from the best vector already, `path`.
    below, path = floats[3], floats[4]
    x, low, high = whole[0], whole[1], whole[2]
    metric[size], path[size], radius = offset, -np.inf, np.inf
    below[0] = -np.inf if soft else np.inf
    for i in range(size):
        below[i + 1] = max(below[i], _worst(gaps, i, -1)) if soft else np.inf
    level, fresh = size - 1, True
    while level < size:
        if fresh:
            rest = r[level, size]
            for j in range(level + 1, size):
                rest -= r[level, j] * x[j]
            middle = min(max(rest / r[level, level], -1.0), side - 1.0) if r[level, level] else 0.0
            target[level], centre[level], fresh = rest, middle, False
            low[level] = math.floor(middle)
            high[level] = low[level] + 1
        a, b = low[level], high[level]
        if b < side and (a < 0 or a + b < 2 * centre[level]):
            value, high[level] = b, b + 1
        elif a >= 0:
            value, low[level] = a, a - 1
        else:
            level += 1
            continue
        budget -= 1
        if (budget < 0 and (soft or radius < np.inf)) or (budget & _STOP_CHECK == 0 and stop[0]):
            return radius, -1
        total = metric[level + 1] + (target[level] - r[level, level] * value) ** 2
        if total >= max(below[level + 1], path[level + 1]):  # Later values are farther still.
            level += 1
            continue
        total += costs[level, value, x[level + 1] if joint and level % 2 == 0 else 0]
        own = path[level + 1]
        if soft:
            own = max(own, _worst(gaps, level, labels[value] ^ labels[best[level]]))
        if total >= max(own, below[level]):
            continue
        x[level] = value
        if level:
            metric[level], path[level], fresh = total, own, True
            level -= 1
        elif not soft:
            radius = total
            for i in range(size):
                best[i], below[i], below[i + 1] = x[i], total, total
        else:
            for i in range(size):
                differing = labels[x[i]] ^ labels[best[i]]
                for bit in range(gaps.shape[1]):
                    if differing >> bit & 1 and total < gaps[i, bit]:
                        gaps[i, bit] = total
                        for j in range(size):
                            rivals[i, bit, j] = x[j]
                below[i + 1] = max(below[i], _worst(gaps, i, -1))
            for i in range(size - 1, 0, -1):
                path[i] = max(path[i + 1], _worst(gaps, i, labels[x[i]] ^ labels[best[i]]))
    return radius, budget


@_helper
def _first_rivals(
    r: Array,
    costs: Array,
    labels: Array,
    clip: float,
    best: Array,
    gaps: Array,
    rivals: Array,
    e: Array,
) -> None:
    """For each bit, the best vector that differs from `best` in that bit's level alone."""
    size = len(r)
    for i in range(size):
        e[i] = r[i, size]
        for j in range(i, size):
            e[i] -= r[i, j] * best[j]
    for level in range(size):
        power = pull = 0.0
        for i in range(level + 1):
            power, pull = power + r[i, level] ** 2, pull + r[i, level] * e[i]
        for bit in range(gaps.shape[1]):
            gaps[level, bit] = clip
            for j in range(size):
                rivals[level, bit, j] = best[j]
        for value in range(len(labels)):
            move = value - best[level]
            gap = (
                move * (move * power - 2 * pull)
                + costs[level, value, 0]
                - costs[level, best[level], 0]
            )
            for bit in range(gaps.shape[1]):
                if (labels[value] ^ labels[best[level]]) >> bit & 1 and gap < gaps[level, bit]:
                    gaps[level, bit], rivals[level, bit, level] = gap, value


@_helper
def _points(x: Array, order: Array, grid: Array, out: Array) -> None:
    for k in range(len(out)):
        out[order[k]] = grid[x[2 * k + 1], x[2 * k]] if len(grid) > 1 else grid[0, x[k]]


@_compiled
def search(
    systems: Array,
    covariances: Array,
    priors: Array,
    labels: Array,
    grid: Array,
    step: float,
    clip: float,
    budget: int,
    per_bit: bool,
    white_if_zero: bool,
    stop: Array,
    llrs: Array,
    winners: Array,
) -> int:
    """Detect on the columns of `[H y]`, [n, N_t + 1, N_r]. Returns how many exceeded the budget.

    `covariances` and `priors` are empty if there are none. `labels` holds the bits of each value
    of a level, and `grid` the points by imaginary and real part. `winners` [n, 1 or 1 + bits, N_t]
    gets the points of the best vector and of each bit's rival. What is not finite is skipped.
    """
    streams, side, parts = systems.shape[1] - 1, len(labels), 2 if len(grid) > 1 else 1
    size, soft, bits = parts * streams, winners.shape[1] > 1, round(math.log2(side))
    order, weights = (
        np.empty(streams + 1, np.int64),
        np.empty((streams, streams + 1), np.complex128),
    )
    r, floats = np.empty((size, size + 1)), np.empty((5, size + 1))
    costs = np.zeros((size, side, len(grid) if len(priors) and not per_bit else 1))
    best, whole = np.zeros(size, np.int64), np.zeros((3, size + 1), np.int64)
    gaps, rivals = np.empty((size, bits)), np.empty((size, bits, size), np.int64)
    exceeded = 0
    for n in range(len(systems)):
        system = systems[n]
        if len(covariances):
            _whiten(system, covariances[n], white_if_zero)
        total = 0.0
        for column in range(streams + 1):
            total += _power(system, column)
        if len(priors):
            for k in range(streams):
                for j in range(priors.shape[2]):
                    total += priors[n, k, j]
        if not math.isfinite(total) or stop[0]:
            continue
        _factor(system, parts, order, weights)
        _levels(weights, order, parts, side, step, r)
        if len(priors) and per_bit:
            _bit_costs(priors[n], order, parts, labels, costs)
        elif len(priors):
            _point_costs(priors[n], order, grid, costs)
        metric, left = 0.0, budget
        for second in range(1 + soft):
            if second:
                _first_rivals(r, costs, labels, clip, best, gaps, rivals, floats[0])
            metric, left = _walk(
                r, costs, labels, -metric, second > 0, best, gaps, rivals, floats, whole, left, stop
            )
        exceeded += left < 0
        _points(best, order, grid, winners[n, 0])
        for level in range(size if soft else 0):
            for bit in range(bits):
                place = (order[level // parts] * bits + bits - 1 - bit) * parts + level % parts
                llrs[n, place] = gaps[level, bit] * (2 * (labels[best[level]] >> bit & 1) - 1)
                _points(rivals[level, bit], order, grid, winners[n, 1 + place])
    return exceeded
