"""Small complex matrices in bulk, stored column by column.

`SplitMatrices` are their real and imaginary parts, each of shape [columns, rows, batch]. With the
batch last, a factorisation is a few elementwise operations over long vectors, which is much faster
than a library call per matrix.
"""

from __future__ import annotations

import operator
from typing import TypeAlias

from einops import rearrange

from .._backends import Ops, Tensor
from . import blocks

SplitMatrices: TypeAlias = tuple[Tensor, Tensor]

TINY = 1e-30


def split_matrices(xp: Ops, matrices: Tensor) -> SplitMatrices:
    """From complex [batch, rows, columns]."""
    order = "batch row column -> column row batch"
    re, im = (xp.contiguous(rearrange(part, order)) for part in xp.real_and_imag(matrices))
    return re, im


def inner(xp: Ops, vector: SplitMatrices, columns: SplitMatrices) -> SplitMatrices:
    """`vectorᴴ column` for each column: [columns, batch]."""
    (a, b), (re, im) = vector, columns
    return xp.sum(a * re + b * im, 1), xp.sum(a * im - b * re, 1)


def subtract_outer(
    columns: SplitMatrices, vector: SplitMatrices, weights: SplitMatrices
) -> SplitMatrices:
    """Each column less `vector` [rows, batch] times its weight [columns, batch]."""
    (re, im), (a, b) = columns, vector
    c, d = weights[0][:, None], weights[1][:, None]
    return re - (a * c - b * d), im - (a * d + b * c)


def whiten(xp: Ops, columns: SplitMatrices, covariance: SplitMatrices) -> SplitMatrices:
    """`L⁻¹ columns`, where `L Lᴴ = covariance`. NaN if that is not positive definite."""
    size = xp.shape(covariance[0])[0]
    re, im = (xp.concat([s, x], 0) for s, x in zip(covariance, columns, strict=True))
    rows = []
    for remaining in range(size - 1, -1, -1):
        scale = 1 / xp.sqrt(re[0, 0])
        row = re[1:, 0] * scale, im[1:, 0] * scale
        rows.append((row[0][remaining:], row[1][remaining:]))
        if remaining:
            below = re[0, 1:] * scale, im[0, 1:] * scale
            re, im = subtract_outer((re[1:, 1:], im[1:, 1:]), below, row)
    return xp.stack([row[0] for row in rows], 1), xp.stack([row[1] for row in rows], 1)


def real_triangle(xp: Ops, columns: SplitMatrices) -> Tensor:
    """`[R z]` of the QR factorisation of `[H y]`, as a real [2 N_t, 2 N_t + 1, batch].

    Real and imaginary parts alternate along both axes. Modified Gram-Schmidt keeps `‖y - H x‖²`
    up to a constant whatever the rank of `H`.
    """
    re, im = columns
    num_streams, _, batch = xp.shape(re)
    num_streams -= 1
    rows = []
    for k in range(num_streams):
        norm = xp.sqrt(xp.sum(re[0] * re[0] + im[0] * im[0], 0) + TINY)
        unit, rest = (re[0] / norm, im[0] / norm), (re[1:], im[1:])
        weights = inner(xp, unit, rest)
        before = xp.zeros([k, batch], re)
        a = xp.concat([before, norm[None], weights[0]], 0)
        b = xp.concat([before, xp.zeros([1, batch], re), weights[1]], 0)
        rows += [xp.stack([a, -b], 1), xp.stack([b, a], 1)]
        if k < num_streams - 1:
            re, im = subtract_outer(rest, unit, weights)
    return xp.reshape(xp.stack(rows, 0), [2 * num_streams, 2 * num_streams + 2, batch])[:, :-1]


def all_finite(xp: Ops, columns: SplitMatrices) -> Tensor:
    """Which matrices hold neither NaN nor infinity: [batch]."""
    return xp.isfinite(xp.sum(xp.abs(columns[0]) + xp.abs(columns[1]), (0, 1)))


def nan_unless_finite(x: Tensor) -> Tensor:
    """NaN where `x` is not finite and 0 elsewhere, to add to a result that would hide it."""
    return 0 * x


def block_size(xp: Ops, like: Tensor, entries: int) -> int:
    """How many matrices of this many complex entries to take at a time."""
    entries = operator.index(entries)
    for_cache = 1 << max(xp.block_entries() // entries, 16).bit_length()
    return blocks.block_size(xp, like, bytes_each=16 * entries, for_cache=for_cache)
