"""Whitening for many antennas or a shared covariance, with the library's own factorisation."""

from __future__ import annotations

import math

from .._backends import Ops, Size, Tensor
from .._tensors import arguments

_MAX_UNROLLED = 8  # Antennas.


def _shared_axes(xp: Ops, s: Tensor, batch: list[Size]) -> list[int]:
    """The batch axes along which all vectors have the same covariance."""
    sizes = arguments.with_rank(xp.shape(s)[:-2], len(batch))
    return [axis for axis, size in enumerate(sizes) if arguments.is_one(size)]


def should_prewhiten(xp: Ops, s: Tensor, batch: list[Size], takes_tree: bool) -> bool:
    """Whether `whitened` is quicker than whitening each vector along with its search."""
    shared = not all(arguments.is_one(batch[axis]) for axis in _shared_axes(xp, s, batch))
    size = xp.shape(s)[-1]
    return not xp.is_static(size) or size > _MAX_UNROLLED or (shared and not takes_tree)


def white_if_zero(xp: Ops, s: Tensor, batch_last: bool = False) -> Tensor:
    """Covariances, or their real parts, with the identity in place of those that are zero.

    The nearest vector does not depend on the noise level, so a noiseless link has one too. `s` is
    [..., N, N], or with `batch_last` [N, N, batch].
    """
    real_part = xp.real_and_imag(s)[0] if "complex" in xp.dtype(s) else s
    is_zero = xp.sum(xp.abs(real_part), (0, 1) if batch_last else (-2, -1)) == 0
    if (static := xp.value_at_hand(is_zero)) is not None and not static.any():
        return s
    index = xp.arange(xp.shape(s)[0 if batch_last else -1], "int32", s)
    on_diagonal = index[:, None] == index
    if batch_last:
        return xp.where(on_diagonal[..., None] & is_zero, 1.0, s)
    return xp.where(is_zero[..., None, None] & on_diagonal, 1.0, s)


def whitened(xp: Ops, y: Tensor, h: Tensor, s: Tensor, batch: list[Size]) -> tuple[Tensor, Tensor]:
    """`L⁻¹ y` and `L⁻¹ H` on the `batch` axes, where `L Lᴴ = s`. NaN if there is no such `L`.

    Each covariance is factored once. The vectors that share it become columns of one system.
    """
    num_rx_ant, num_streams = xp.shape(h)[-2:]
    rank, shared = len(batch), _shared_axes(xp, s, batch)
    own_axes = [axis for axis in range(rank) if axis not in shared]
    num_covariances = math.prod([batch[axis] for axis in own_axes])
    if not all(xp.is_static(size) for size in xp.shape(s)):  # Such a size may turn out to be 1.
        s = xp.broadcast_to(
            s, [*(1 if a in shared else batch[a] for a in range(rank)), num_rx_ant, num_rx_ant]
        )
    parts = (
        arguments.flatten_batch(xp, h, batch, 2),
        arguments.flatten_batch(xp, y, batch, 1)[..., None],
    )
    system = xp.reshape(xp.concat(parts, -1), [*batch, num_rx_ant, num_streams + 1])
    order = [*own_axes, rank, *shared, rank + 1]
    system = xp.transpose(system, order)
    num_columns = math.prod([batch[axis] for axis in shared]) * (num_streams + 1)
    factor = xp.cholesky(xp.reshape(s, [num_covariances, num_rx_ant, num_rx_ant]))
    solved = xp.solve_lower(factor, xp.reshape(system, [num_covariances, num_rx_ant, num_columns]))
    system = xp.transpose(
        xp.reshape(solved, xp.shape(system)), [order.index(a) for a in range(rank + 2)]
    )
    return system[..., -1], system[..., :-1]
