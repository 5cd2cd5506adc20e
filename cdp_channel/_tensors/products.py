"""Products of complex tensors with fixed matrices, as real products where that is faster."""

from __future__ import annotations

import numpy as np

from .._array import Array
from .._backends import Ops, Tensor
from .arguments import is_one
from .context import Context

_MAX_FUSED = 6  # Terms that are quicker to add up one by one than as a matrix product.


def matmul(xp: Ops, x: Tensor, matrix: Tensor) -> Tensor:
    """`x @ matrix`, as one large product if all of `x` meets the same matrix."""
    *batch, rows, columns = xp.shape(matrix)
    if not all(is_one(size) for size in batch):
        return xp.product(x, matrix)
    flat = xp.product(xp.reshape(x, [-1, rows]), xp.reshape(matrix, [rows, columns]))
    return xp.reshape(flat, [*xp.shape(x)[:-1], columns])


class RightFactor:
    """`x @ matrix` for complex `x`, as one real product on interleaved real and imaginary parts."""

    def __init__(self, context: Context, matrix: Array) -> None:
        self._xp, self.columns = context.xp, matrix.shape[-1]
        *batch, rows, columns = matrix.shape
        real = np.empty((*batch, rows, 2, columns, 2), context.real_dtype)
        real[..., 0, :, 0] = real[..., 1, :, 1] = matrix.real
        real[..., 0, :, 1], real[..., 1, :, 0] = matrix.imag, -matrix.imag
        self._matrix = context.constant(real.reshape(*batch, 2 * rows, 2 * columns))

    def interleaved(self, x: Tensor) -> Tensor:
        """The product for `x` [..., 2 rows], as [..., 2 columns]."""
        return matmul(self._xp, x, self._matrix)

    def __call__(self, x: Tensor) -> Tensor:
        xp = self._xp
        *batch, rows = xp.shape(x)
        product = self.interleaved(xp.reshape(xp.to_pairs(x), [*batch, 2 * rows]))
        return xp.from_pairs(xp.reshape(product, [*batch, self.columns, 2]))


class LeftFactor:
    """`matrix @ x` for complex `x`, at half the cost if the matrix is real."""

    def __init__(self, context: Context, matrix: Array) -> None:
        self._xp, self._is_real = context.xp, not matrix.imag.any()
        self._matrix = (
            context.constant(matrix.real)
            if self._is_real
            else context.constant(matrix, context.complex_dtype)
        )

    def __call__(self, x: Tensor) -> Tensor:
        if not self._is_real:
            return self._xp.product(self._matrix, x)
        xp = self._xp
        *batch, rows, columns = xp.shape(x)
        if xp.is_fusing() and rows <= _MAX_FUSED:  # A product would be copied to make it complex.
            x = xp.reshape(x, [-1, rows, columns])
            weights = [self._matrix[..., k, None] for k in range(rows)]
            sums = (
                sum(w * p[..., k, None, :] for k, w in enumerate(weights))
                for p in xp.real_and_imag(x)
            )
            return xp.reshape(xp.complex(*sums), [*batch, xp.shape(self._matrix)[-2], columns])
        product = xp.product(self._matrix, xp.reshape(xp.to_pairs(x), [*batch, rows, 2 * columns]))
        return xp.from_pairs(xp.reshape(product, [*xp.shape(product)[:-1], columns, 2]))
