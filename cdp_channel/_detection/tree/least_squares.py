"""The metric over real vectors, as a Gaussian with a centre and a covariance.

A singular channel has no least-squares solution, and a correlated one has a solution far outside
the constellation. So each coordinate gets a ridge `α`, which pulls it to the middle `m` of its
values. The ridge is given back as a cost, which is never negative on the values 0 to `side - 1`:

    α (x - m)²  +  α x (side - 1 - x)  =  α m².

The metric is therefore exactly

    minimum + (x - centre)ᵀ P⁻¹ (x - centre) + Σ α x (side - 1 - x) + priors,

where `P⁻¹ = AᵀA + diag(α)`. Any ridge gives the same result. A larger one tames the weak
directions, but a bound misses the cost of the coordinates that are still open.

`P` is kept as a root, `P = rootᵀ root`, from a QR factorisation. Inverting `AᵀA` would square the
condition number, and lose the result at a very high SNR.
"""

from __future__ import annotations

import numpy as np

from ..._array import Array
from .compiler import inlined, step
from .lanes import WIDTH, load, store, total, zeros
from .state import State

# The ridge that was fastest in trials: this share of a column's power over `side³`, but at most
# this share of the ridge of an MMSE receiver.
_SHARE_OF_POWER = 0.25
_SHARE_OF_MMSE = 0.2
_LEAST_SHARE_OF_POWER = 1e-12  # It leaves the metric ten digits on a singular channel.


@step
def whiten(system: Array, covariance: Array, scale: float) -> None:
    """Multiply the columns `system` [N_t + 1, N_r] by `L⁻¹`, where `L Lᴴ = scale covariance`.

    `L` takes the place of the covariance, with reciprocals on its diagonal. They are not finite if
    the covariance is not positive definite.
    """
    for i in range(len(covariance)):
        first = 0  # Row `i` of `L` starts with as many zeros as that of the covariance.
        while first < i and covariance[i, first] == 0:
            first += 1
        for j in range(first, i + 1):
            rest = _times(covariance[i, j], scale)
            for k in range(first, j):
                rest -= covariance[i, k] * covariance[j, k].conjugate()
            covariance[i, j] = (
                _times(rest, covariance[j, j].real) if j < i else 1 / np.sqrt(rest.real)
            )
        for column in range(len(system)):
            rest = system[column, i]
            for k in range(first, i):
                rest -= covariance[i, k] * system[column, k]
            system[column, i] = _times(rest, covariance[i, i].real)


@inlined
def _times(z: complex, x: float) -> complex:
    """`z * x`, for which Numba would make `x` complex."""
    return complex(z.real * x, z.imag * x)


@inlined
def _power(column: Array, length: int) -> float:
    squares = zeros()
    for start in range(0, length, WIDTH):
        re, im = load(column[0], start), load(column[1], start)
        squares = squares + (re * re + im * im)
    return total(squares)


@inlined
def _project_out(own: Array, other: Array, length: int, inverse_power: float, parts: int) -> float:
    """Take the part along `own` out of `other`, and return its power. PAM has real weights."""
    inner_re = inner_im = zeros()
    for start in range(0, length, WIDTH):
        a, b = load(own[0], start), load(own[1], start)
        re, im = load(other[0], start), load(other[1], start)
        inner_re, inner_im = inner_re + (a * re + b * im), inner_im + (a * im - b * re)
    dot_re, dot_im = total(inner_re), total(inner_im) if parts == 2 else 0.0
    weight_re, weight_im = dot_re * inverse_power, dot_im * inverse_power
    for start in range(0, length, WIDTH):
        a, b = load(own[0], start), load(own[1], start)
        store(other[0], start, load(other[0], start) - weight_re * a + weight_im * b)
        store(other[1], start, load(other[1], start) - weight_re * b - weight_im * a)
    return dot_re * weight_re + dot_im * weight_im


@inlined
def _stack(state: State, system: Array, stacked: Array) -> bool:
    """Choose the ridges, and fill `stacked` with `[A z; diag(√α) 0]`. False if not finite."""
    streams, rows, powers = len(system) - 1, system.shape[1], state.powers
    for k in range(streams + 1):
        for start in range(rows - rows % WIDTH, rows + streams, WIDTH):
            store(stacked[k, 0], start, 0.0)
            store(stacked[k, 1], start, 0.0)
        for i in range(rows):
            stacked[k, 0, i], stacked[k, 1, i] = system[k, i].real, system[k, i].imag
    scale = 1e-200
    for k in range(streams + 1):
        powers[k] = _power(stacked[k], rows)
        scale += powers[k]
    share = _SHARE_OF_POWER / (state.side * state.side * state.side)
    limit = _SHARE_OF_MMSE * 6 / (state.side * state.side - 1) * state.noise
    # A stream that is not received at all ties with itself on every value. Its ridge lies far
    # below the tolerance for ties, so that the walk does not try them all.
    state.tie = 1e-30 * scale
    for k in range(streams):
        ridge = max(min(share * powers[k], limit), _LEAST_SHARE_OF_POWER * powers[k], 1e-50 * scale)
        state.ridge[state.parts * k] = state.ridge[state.parts * (k + 1) - 1] = ridge
        stacked[k, 0, rows + k] = np.sqrt(ridge)
        state.column[k] = 1 / np.sqrt(ridge)
    return np.isfinite(scale)


@step
def solve(state: State, system: Array, stacked: Array) -> bool:
    """Set the ridge, minimum, centre and root for `state.noise`. False if the system is not finite.

    `system` holds the columns of `[A z]` as complex numbers, for symbols whose mean is 0. `stacked`
    [N_t + 1, 2, rows] is scratch for the parts of those of `[A z; diag(√α) 0]`. Gram-Schmidt turns
    their lower rows into `diag(√α) R⁻¹`, and those of the last into `-diag(√α) centre`.

    The weakest stream is taken first. The root is then triangular in a good order for a walk, which
    is left in `state.order`.
    """
    streams, rows, parts = len(system) - 1, system.shape[1], state.parts
    length, powers, inverse_roots = rows + streams, state.powers_left, state.column
    if not _stack(state, system, stacked):
        return False
    columns = state.columns
    for k in range(streams + 1):
        columns[k], powers[k] = k, state.powers[k]
    for k in range(streams):
        place, least = k, powers[columns[k]]
        for candidate in range(k + 1, streams):
            power = powers[columns[candidate]]
            place, least = (candidate if power < least else place), min(power, least)
        own, columns[place] = columns[place], columns[k]
        inverse_power = 1 / _power(stacked[own], length)
        for later in range(k + 1, streams + 1):
            other = columns[later]
            powers[other] -= _project_out(
                stacked[own], stacked[other], length, inverse_power, parts
            )

        depth, inverse_norm = parts * (streams - 1 - k), np.sqrt(inverse_power)
        for part in range(parts):
            state.order[depth + part] = parts * own + part
            state.depth_of[parts * own + part] = depth + part
        for j in range(streams):
            factor = inverse_roots[j] * inverse_norm
            re, im = stacked[own, 0, rows + j] * factor, stacked[own, 1, rows + j] * factor
            state.root[depth, parts * j] = re
            if parts == 2:
                state.root[depth, 2 * j + 1] = im
                state.root[depth + 1, 2 * j], state.root[depth + 1, 2 * j + 1] = -im, re

    middle = (state.side - 1) / 2
    state.minimum = _power(stacked[streams], length)
    for j in range(streams):
        for part in range(parts):
            offset = stacked[streams, part, rows + j] * inverse_roots[j]
            state.centre[parts * j + part] = middle - offset
            state.minimum -= state.ridge[parts * j] * middle * middle
    return True
