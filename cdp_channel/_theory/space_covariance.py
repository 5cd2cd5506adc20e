"""The exact covariance between the antennas of one link.

Taps are uncorrelated, and so are the scatter and the plane wave of each. The covariance of any
subcarrier's matrix `H` is therefore a sum over taps, and a mean over the members of an ensemble.
A plane wave adds its own outer product. Scatter is `left (weights ∘ G) rightᴴ` for a white `G`,
so at one end it adds the outer products of that end's columns, each times the power that the other
end gives it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._array import Array
from .._memory import require_memory
from .._model.correlation import adjoint
from .._model.links import Links
from .._model.spatial_model import SpatialFactors

_BLOCK = 2**21  # Complex numbers handled at a time.


def _outer_sum(columns: Array) -> Array:
    """`Σ A Aᴴ` over the matrices `A` in [..., n, k]."""
    flat = np.moveaxis(columns, -2, 0).reshape(columns.shape[-2], -1)
    return flat @ adjoint(flat)


def _side_sum(matrices: Array, side: str) -> Array:
    """The sum over [..., N_r, N_t] of `H Hᴴ`, of `Hᴴ H`, or of the flattened outer product."""
    if side == "joint":
        return _outer_sum(matrices.reshape(-1, math.prod(matrices.shape[-2:]), 1))
    return _outer_sum(matrices if side == "rx" else adjoint(matrices))


def _scatter_sum(
    factors: SpatialFactors, powers: Array, antennas: tuple[int, int], side: str
) -> Array:
    """The expected `_side_sum` of the scatter, which has these `powers` [members, taps]."""
    amplitudes = np.sqrt(powers)[..., None, None]
    if factors.right is None or side == "joint":  # Each column of the factor is one matrix.
        columns = (amplitudes * factors.joint()).swapaxes(-1, -2)
        return _side_sum(columns.reshape(-1, *antennas), side)
    own, other = (factors.left, factors.right) if side == "rx" else (factors.right, factors.left)
    column_powers = (np.abs(other) ** 2).sum(-2, keepdims=True)
    if factors.weights is None:
        from_other_end = column_powers.sum(-1, keepdims=True)
    else:
        weights = factors.weights.swapaxes(-1, -2) if side == "rx" else factors.weights
        from_other_end = column_powers @ weights**2
    return _outer_sum(amplitudes * own * np.sqrt(from_other_end))


def space_covariance(links: Links, link: int, side: str) -> Array:
    """`E[H Hᴴ] / N_t` for "rx", `E[Hᴴ H] / N_r` for "tx", or that of flattened `H` for "joint"."""
    model, table, members = links.spatial_model, links.table, links.member_indices(link)
    per_tap = links.num_pairs**2 if side == "joint" else model.entries_per_tap(table)
    per_member = table.num_taps * per_tap
    if side == "joint":
        require_memory(96 * per_member, "The joint covariance", "Ask for one side.")
    num_parts = min(1 + members.size * per_member // _BLOCK, members.size)
    total: Any = 0
    for part in np.array_split(members, num_parts):
        scatter, rays = table.powers(part, links.gains[link] * links.weights[part, None])
        waves = np.sqrt(rays)[..., None, None] * model.plane_waves(table, part)
        total = total + _scatter_sum(model.factors(table, part), scatter, model.antennas, side)
        total = total + _side_sum(waves, side)
    num_rx_ant, num_tx_ant = model.antennas
    return total / {"joint": 1, "rx": num_tx_ant, "tx": num_rx_ant}[side]
