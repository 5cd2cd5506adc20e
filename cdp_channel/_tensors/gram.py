"""Gram matrices in bulk, in double precision. Their size does not grow with the rows."""

from __future__ import annotations

from einops import rearrange

from .._backends import Ops, Tensor


def as_pairs(xp: Ops, matrices: Tensor) -> Tensor:
    """Complex [batch, rows, columns] as real [batch, rows, 2 columns], parts alternating."""
    batch, rows, columns = xp.shape(matrices)
    return xp.reshape(xp.to_pairs(matrices), [batch, rows, 2 * columns])


def gram(xp: Ops, pairs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The parts of `Hᴴ H` from `as_pairs`, and which matrices are finite. Others are zero."""
    pairs = xp.asarray(pairs, "float64")
    is_finite = xp.isfinite(xp.sum(pairs * pairs, (1, 2)))
    if (static := xp.value_at_hand(is_finite)) is None or not static.all():
        pairs = xp.where(is_finite[:, None, None], pairs, 0.0)
    products = rearrange(pairs, "batch row column -> batch column row") @ pairs
    first, second = products[:, 0::2], products[:, 1::2]
    return first[..., 0::2] + second[..., 1::2], first[..., 1::2] - second[..., 0::2], is_finite


def real_form(xp: Ops, re: Tensor, im: Tensor) -> Tensor:
    """`G` [batch, 2 n, 2 n] with `vᵀ G v = xᴴ (re + j im) x`, where `v` alternates x's parts."""
    batch, size, _ = xp.shape(re)
    blocks = xp.stack([xp.stack([re, -im], -1), xp.stack([im, re], -1)], 2)
    return xp.reshape(blocks, [batch, 2 * size, 2 * size])
