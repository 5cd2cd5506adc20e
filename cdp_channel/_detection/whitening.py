"""Whitening for many antennas, with the library's own factorisation."""

from __future__ import annotations

import math

from .._backends import Ops, Size, Tensor
from .._tensors import arguments

MAX_UNROLLED = 8  # Antennas up to which each row's noise is whitened along with the search.


def white_if_zero(xp: Ops, s: Tensor) -> Tensor:
    """Covariances [..., N, N], with the identity in place of those that are zero."""
    index = xp.arange(xp.shape(s)[-1], "int32", s)
    flat = xp.reshape(s, [*xp.shape(s)[:-2], xp.shape(s)[-1] ** 2])
    silent = xp.sum(xp.abs(flat[..., :: xp.shape(s)[-1] + 1]), -1) == 0
    if (known := xp.known(silent)) is not None and not known.any():
        return s
    return xp.where(silent[..., None, None] & (index[:, None] == index), 1.0, s)


def whitened(xp: Ops, y: Tensor, h: Tensor, s: Tensor, batch: list[Size]) -> tuple[Tensor, Tensor]:
    """`L⁻¹ y` and `L⁻¹ H` on the `batch` axes, where `L Lᴴ = s`. NaN if there is no such `L`.

    Each covariance is factored once. The vectors that share it become columns of one system.
    """
    rows, streams = xp.shape(h)[-2:]
    rank, own = len(batch), xp.shape(s)[:-2]
    own = [1] * (rank - len(own)) + own
    shared = [axis for axis in range(rank) if arguments.is_one(own[axis])]
    apart = [axis for axis in range(rank) if axis not in shared]
    count = math.prod(batch[axis] for axis in apart)
    if not all(xp.is_static(size) for size in own):  # Such a size may turn out to be 1.
        s = xp.broadcast_to(s, [*(1 if a in shared else batch[a] for a in range(rank)), rows, rows])
    parts = arguments.as_rows(xp, h, batch, 2), arguments.as_rows(xp, y, batch, 1)[..., None]
    system = xp.reshape(xp.concat(parts, -1), [*batch, rows, streams + 1])
    order = [*apart, rank, *shared, rank + 1]
    system = xp.transpose(system, order)
    width = math.prod(batch[axis] for axis in shared) * (streams + 1)
    factor = xp.cholesky(xp.reshape(s, [count, rows, rows]))
    solved = xp.solve_lower(factor, xp.reshape(system, [count, rows, width]))
    system = xp.transpose(
        xp.reshape(solved, xp.shape(system)), [order.index(a) for a in range(rank + 2)]
    )
    return system[..., -1], system[..., :-1]
