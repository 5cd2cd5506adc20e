"""The rate of each stream through many small matrices, and its gradient.

With `A = I + gᴴ g / noise`, the rate of stream `k` in nats is `-log (A⁻¹)ₖₖ` behind an LMMSE
receiver, and `log Aₖₖ` if the others have been cancelled. Their joint rate is `log det A`. The
streams are the side of `g` that has fewer antennas.
"""

from __future__ import annotations

import numpy as np

from ...._array import Array
from ...._pools.fades import power

JOINT, LMMSE, ALONE = "joint", "lmmse", "alone"

_SINGLE_PRECISION_LIMIT = 3e4  # Of an entry of `A`. Beyond it, the identity would be rounded away.


def _gram(g: Array) -> Array:
    """[streams, streams, examples, groups, probes]."""
    size = g.shape[3]
    columns = np.ascontiguousarray(g.transpose(3, 2, 0, 1, 4))  # Long rows are the fastest.
    gram, product = np.empty((size, size, *columns.shape[2:]), g.dtype), np.empty_like(columns[0])
    for i, column in enumerate(columns.conj()):
        for j in range(i + 1):
            np.multiply(column, columns[j], out=product).sum(0, out=gram[i, j])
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
    """For `g` [examples, groups, rows, columns, probes] and `noise` [examples, 1, probes or 1].

    `rates` are [examples, groups, streams, probes]. Joint ones are shared by a single stream.
    """

    def __init__(self, g: Array, noise: Array, receiver: str) -> None:
        self._is_turned = g.shape[2] < g.shape[3]
        self._g = g = g.swapaxes(2, 3) if self._is_turned else g
        self._receiver, self._inverse = receiver, None
        self._snr = snr = (1 / noise).astype(g.real.dtype)
        if g.shape[3] == 1 or receiver == ALONE:
            self._diagonal = power(g).sum(2) * snr[:, :, None]
            self.rates = np.log1p(self._diagonal)
            return
        matrices = _gram(g)
        matrices *= snr.astype(g.dtype)
        is_rough = np.einsum("kk...->k...", matrices).real.max((0, 2, 3)) > _SINGLE_PRECISION_LIMIT
        if g.dtype == np.complex64 and is_rough.any():
            precise = _gram(g[is_rough].astype(complex)) * snr[is_rough]
            matrices[:, :, is_rough] = 0
            self.rates = self._solve(matrices)
            self.rates[is_rough] = self._solve(precise)
            matrices[:, :, is_rough] = precise
        else:
            self.rates = self._solve(matrices)
        self._inverse = matrices

    def _solve(self, matrices: Array) -> Array:
        diagonal = np.einsum("kk...->k...", matrices)
        diagonal += 1
        logs = _invert(matrices)
        if self._receiver == JOINT:
            return logs[:, :, None] / len(matrices)
        return -np.log(np.moveaxis(diagonal.real, 0, 2))

    def gradient(self, weights: Array) -> Array:
        """`D` like `g`, such that `Σ weights × rates` changes by `2 Re Σ conj(D) dg`."""
        g, inverse = self._g, self._inverse
        weights = (weights * self._snr[:, :, None]).astype(g.real.dtype)
        if inverse is None:
            slopes = g * (weights / (1 + self._diagonal))[:, :, None]
        else:
            size = len(inverse)
            if self._receiver == JOINT:
                right = inverse * (weights[:, :, 0] / size)
            else:
                scales = np.moveaxis(weights, 2, 0) / np.einsum("kk...->k...", inverse).real
                right = sum(inverse[:, k, None] * (scales[k] * inverse[k]) for k in range(size))
            right = np.moveaxis(right, 1, 3)[:, :, :, None]
            slopes = sum(g[:, :, :, k, None] * right[k] for k in range(size))
        return slopes.swapaxes(2, 3) if self._is_turned else slopes
