"""Whitening for many antennas or a shared covariance, with the library's own factorisation."""

from __future__ import annotations

import math

from .._backends import Ops, Size, Tensor
from .._tensors import arguments

_MAX_UNROLLED = 8  # Antennas.


def _shared_axes(xp: Ops, s: Tensor, batch: list[Size]) -> list[int]:
    own = xp.shape(s)[:-2]
    own = [1] * (len(batch) - len(own)) + own
    return [axis for axis, size in enumerate(own) if arguments.is_one(size)]


def should_prewhiten(xp: Ops, s: Tensor, batch: list[Size], tree: bool) -> bool:
    """Whether `whitened` is quicker than whitening each row along with its search."""
    shared = not all(arguments.is_one(batch[axis]) for axis in _shared_axes(xp, s, batch))
    return xp.shape(s)[-1] > _MAX_UNROLLED or (shared and not tree)


def white_if_zero(xp: Ops, s: Tensor) -> Tensor:
    """Covariances [..., N, N], with the identity in place of those that are zero."""
    index = xp.arange(xp.shape(s)[-1], "int32", s)
    flat = xp.reshape(s, [*xp.shape(s)[:-2], xp.shape(s)[-1] ** 2])
    silent = xp.sum(xp.abs(flat[..., :: xp.shape(s)[-1] + 1]), -1) == 0
    if (known := xp.static_value(silent)) is not None and not known.any():
        return s
    return xp.where(silent[..., None, None] & (index[:, None] == index), 1.0, s)


def whitened(xp: Ops, y: Tensor, h: Tensor, s: Tensor, batch: list[Size]) -> tuple[Tensor, Tensor]:
    """`L⁻¹ y` and `L⁻¹ H` on the `batch` axes, where `L Lᴴ = s`. NaN if there is no such `L`.

    Each covariance is factored once. The vectors that share it become columns of one system.
    """
    rows, streams = xp.shape(h)[-2:]
    rank, shared = len(batch), _shared_axes(xp, s, batch)
    apart = [axis for axis in range(rank) if axis not in shared]
    count = math.prod(batch[axis] for axis in apart)
    if not all(xp.is_static(size) for size in xp.shape(s)):  # Such a size may turn out to be 1.
        s = xp.broadcast_to(s, [*(1 if a in shared else batch[a] for a in range(rank)), rows, rows])
    parts = (
        arguments.flatten_batch(xp, h, batch, 2),
        arguments.flatten_batch(xp, y, batch, 1)[..., None],
    )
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
