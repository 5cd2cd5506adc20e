"""Exact hard decisions on square QAM.

After a QR factorisation the metric is a sum of squares down a tree with one level for each real
and imaginary part. All branches are walked at once, except that the last stream is found by
rounding. Residuals are subtracted before they are squared, so a high SNR causes no cancellation.
"""

from __future__ import annotations

from typing import Any

from einops import rearrange

from .._backends import Ops, Tensor
from .._model.lattice import Lattice
from .._tensors.arguments import power
from .._tensors.blocks import block_size
from .._tensors.columns import SplitMatrices, real_triangle

_BLOCK_LEAVES = 2**18
_MIN_BLOCK = 16  # Vectors, so that operations along them still fill a vector register.
_MAX_DIRECT = 256  # An argmin is slower than a min, so it is taken over at most this many values.


def _nearest(xp: Ops, x: Tensor, num_amplitudes: int) -> Tensor:
    return xp.clip(xp.round(x), 0.0, num_amplitudes - 1.0)


def _leaves(xp: Ops, triangle: Tensor, num_amplitudes: int) -> Tensor:
    """The metric [leaves, batch] of every branch. The last level of `triangle` varies fastest.

    With `[R z]` triangular, `‖z - R x‖² = Σ_i (z_i - Σ_{j >= i} R_ij x_j)²`. Each pass fixes the
    highest open level in every way: it takes that column off the rows above (`rest`), and adds
    the square of the row that is now complete to `metric`. The first stream's two rows (`last`)
    share a pivot and have no cross term, so its best point is their rounding.
    """
    levels, _, batch = xp.shape(triangle)
    values = xp.arange(num_amplitudes, xp.dtype(triangle), triangle)[:, None, None]
    pivot = triangle[0, 0]
    sliced, upper = triangle[:2] / pivot, triangle[2:]
    last, rest, metric = sliced[:, -1:], upper[:, -1:], None
    for level in range(levels - 1, 1, -1):
        count = power(num_amplitudes, levels - level)
        last = last[:, None] - sliced[:, level, None, None] * values
        rest = rest[:, None] - upper[: level - 1, level, None, None] * values
        square = rest[-1] * rest[-1]
        metric = xp.reshape(square if metric is None else square + metric, [count, batch])
        last = xp.reshape(last, [2, count, batch])
        rest = xp.reshape(rest[:-1], [level - 2, count, batch])
    error = last - _nearest(xp, last, num_amplitudes)
    error = error * error
    return metric + (error[0] + error[1]) * (pivot * pivot)


def _best_branch(xp: Ops, triangle: Tensor, num_amplitudes: int, depth: int) -> Tensor:
    """The values of the last `depth` levels on the best branch, as digits of one number."""
    levels, _, num_vectors = xp.shape(triangle)
    leaves = power(num_amplitudes, levels - 2)

    def search(batch: Any, triangle: Tensor) -> Tensor:
        metric = _leaves(xp, triangle, num_amplitudes)
        if power(num_amplitudes, depth) < leaves:
            metric = xp.min(
                xp.reshape(
                    metric,
                    [leaves // power(num_amplitudes, depth), power(num_amplitudes, depth), batch],
                ),
                0,
            )
        return xp.asarray(xp.argmin(metric, 0), "int32")

    for_cache = max(_BLOCK_LEAVES // leaves, _MIN_BLOCK if leaves <= _BLOCK_LEAVES else 1)
    size = block_size(xp, triangle, bytes_each=16 * leaves, for_cache=for_cache)
    if isinstance(num_vectors, int) and num_vectors <= size:
        return search(num_vectors, triangle)

    def block(batch: Any, batch_first: Tensor) -> Tensor:
        return search(
            batch, xp.contiguous(rearrange(batch_first, "batch row column -> row column batch"))
        )

    batch_first = rearrange(triangle, "row column batch -> batch row column")
    return xp.map_blocks(block, num_vectors, size, "int32", batch_first)


def detect_qam(xp: Ops, system: SplitMatrices, lattice: Lattice) -> Tensor:
    """Point indices [batch, N_t] for finite `[H y]`."""
    re, im = system
    num_amplitudes, real_dtype = lattice.num_amplitudes, xp.dtype(re)
    # Shift and scale y, so that the unknowns are whole numbers from 0 to side - 1.
    a, b = (xp.sum(part[:-1], 0) * ((num_amplitudes - 1) / 2) for part in system)
    re = xp.concat([re[:-1], (re[-1] / lattice.step.real + (a - b))[None]], 0)
    im = xp.concat([im[:-1], (im[-1] / lattice.step.real + (a + b))[None]], 0)
    size = xp.sum(xp.abs(re) + xp.abs(im), (0, 1))
    size = xp.where(size > 0, size, 1.0)
    triangle = real_triangle(xp, (re / size, im / size))

    digits = []  # From the last level to the first.
    while (levels := xp.shape(triangle)[0]) > 2:
        depth = (
            levels - 2 if power(num_amplitudes, levels - 2) <= _MAX_DIRECT else (levels - 1) // 2
        )
        branch = _best_branch(xp, triangle, num_amplitudes, depth)
        remaining, target = levels - depth, triangle[: levels - depth, -1]
        for offset in range(depth):
            digits.append(branch // power(num_amplitudes, offset) % num_amplitudes)
            target = target - triangle[:remaining, levels - 1 - offset] * xp.asarray(
                digits[-1], real_dtype
            )
        triangle = xp.concat([triangle[:remaining, :remaining], target[:, None]], 1)
    first = xp.asarray(_nearest(xp, triangle[:, -1] / triangle[0, 0], num_amplitudes), "int32")
    digits = [first[0], first[1], *digits[::-1]]
    cells = xp.stack(digits[0::2], 1) + num_amplitudes * xp.stack(digits[1::2], 1)
    return xp.take(xp.asarray(lattice.grid, "int32", re), cells)
