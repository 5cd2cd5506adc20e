"""The rate of each stream through many small matrices, and its gradient.

With `A = I + gᴴ g / noise`, the rate of stream `k` in nats is `-log (A⁻¹)ₖₖ` behind an LMMSE
receiver, and `log Aₖₖ` if the others have been cancelled. Their joint rate is `log det A`. The
streams are the side of `g` that has fewer antennas.
"""

from __future__ import annotations

import numpy as np

from ...._array import Array
from ...._pools.fades import examples_last, power

JOINT, LMMSE, ALONE = "joint", "lmmse", "alone"

_SINGLE_PRECISION_LIMIT = 3e4  # Of an entry of `A`. Beyond it, the identity would be rounded away.


def _gram(columns: Array) -> Array:
    """[streams, streams, ...] for `columns` [streams, antennas, ...]."""
    size = len(columns)
    gram, product = np.empty((size, size, *columns.shape[2:]), columns.dtype), columns[0].copy()
    for i in range(size):
        conjugate = columns[i].conj()
        for j in range(i + 1):
            np.multiply(conjugate, columns[j], out=product).sum(0, out=gram[i, j])
            if j < i:
                np.conjugate(gram[i, j], out=gram[j, i])
    return gram


def _invert(matrices: Array) -> Array:
    """In place, by Gauss and Jordan. Returns the logs of the determinants."""
    logs = np.zeros(matrices.shape[2:], matrices.real.dtype)
    for k in range(len(matrices)):
        inverse_pivot = 1 / matrices[k, k].real
        logs -= np.log(inverse_pivot)
        matrices[k, k] = 1
        matrices[k] *= inverse_pivot.astype(matrices.dtype)
        for i in range(len(matrices)):
            if i != k:
                factor = matrices[i, k].copy()
                matrices[i, k] = 0
                matrices[i] -= factor * matrices[k]
    return logs


class Streams:
    """For `g` [examples, groups, rows, columns, probes] and `noise` [examples, cases, probes].

    Each probe is taken in each case of its noise. `rates` are [examples, groups, streams,
    cases × probes]. Joint ones are shared by a single stream.

    Inside, the last axes are the groups, the cases, the probes and the examples.
    """

    def __init__(self, g: Array, noise: Array, receiver: str) -> None:
        self._axes = (2, 3, 1, 4, 0) if g.shape[2] < g.shape[3] else (3, 2, 1, 4, 0)
        self._columns = columns = g.transpose(self._axes)[:, :, :, None]
        self._receiver = receiver
        self._inverse: Array | None = None
        self._snr = snr = (1 / examples_last(noise)).astype(g.real.dtype, "C")
        if len(columns) == 1 or receiver == ALONE:
            self._diagonal = power(columns).sum(1) * snr
            rates = np.log1p(self._diagonal)
        else:
            rates = self._joint_rates(_gram(columns) * snr.astype(g.dtype))
        self._shape = rates.shape
        self.rates = rates.reshape(*rates.shape[:2], -1, len(g)).transpose(3, 1, 0, 2)

    def _joint_rates(self, matrices: Array) -> Array:
        self._inverse, largest = matrices, np.einsum("kk...->k...", matrices).real.max((0, 1, 2, 3))
        rough = np.flatnonzero(largest > _SINGLE_PRECISION_LIMIT)
        if matrices.dtype != np.complex64 or not rough.size:
            return self._solve(matrices)
        precise = _gram(self._columns.take(rough, -1).astype(complex)) * self._snr.take(rough, -1)
        matrices[..., rough] = 0
        rates = self._solve(matrices)
        rates[..., rough] = self._solve(precise)
        matrices[..., rough] = precise
        return rates

    def _solve(self, matrices: Array) -> Array:
        diagonal = np.einsum("kk...->k...", matrices)
        diagonal += 1
        logs = _invert(matrices)
        return logs[None] / len(matrices) if self._receiver == JOINT else -np.log(diagonal.real)

    def gradient(self, weights: Array) -> Array:
        """`D` like `g`, such that `Σ weights × rates` changes by `2 Re Σ conj(D) dg`."""
        columns, inverse = self._columns, self._inverse
        weights = weights.transpose(2, 1, 3, 0).reshape(self._shape) * self._snr
        weights = weights.astype(columns.real.dtype)
        if inverse is None:
            slopes = columns * (weights / (1 + self._diagonal))[:, None]
        else:
            size = len(inverse)
            if self._receiver == JOINT:
                right = inverse * (weights[0] / size)
            else:
                scales = weights / np.einsum("kk...->k...", inverse).real
                right = sum(inverse[:, k, None] * (scales[k] * inverse[k]) for k in range(size))
            slopes = sum(columns[k] * right[k, :, None] for k in range(size))
        return np.asarray(slopes.sum(3).transpose(np.argsort(self._axes)))
