"""Gaussian coefficients with each tap's power and spatial correlation.

Axes are B examples, P links, N = N_r N_t antenna pairs and L taps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from einops import rearrange

from .._array import Array
from .._backends import Random, Size, Tensor
from .._model.links import Links
from .._tensors.context import Context
from .._tensors.products import LeftFactor, RightFactor

Rows = Callable[[], Tensor]

_MAX_JOINT_PAIRS = 16  # Beyond this, a product for each end costs less than one for both.


class SpatialSampler(Protocol):
    """The spatial factors of a channel. `rows()` [B, P] gives the profile of each example."""

    scratch: int  # Complex numbers that they take for each example and link.

    def scatter(self, random: Random, rows: Rows, batch: Size, size: Size) -> Tensor:
        """`size` independent draws of the scattered part: [B, P, N, L, size]."""

    def steering(self, rows: Rows) -> Tensor:
        """The plane waves with their amplitudes: [B or 1, P or 1, N, L]."""


def _is_identity(factors: Array) -> bool:
    size = factors.shape[-1]
    return factors.shape[-2] == size and bool((factors == np.eye(size)).all())


class FixedSpatialSampler:
    """Factors that are the same in every example and call, and so are multiplied out once."""

    scratch = 0

    def __init__(self, context: Context, links: Links) -> None:
        self._context, self._links = context, links
        flat, table = links.num_links * links.num_taps, links.table
        scatter, rays = table.powers(links.first_profiles, links.gains[:, None])
        scale = np.sqrt(scatter / 2).reshape(flat, 1, 1)  # Per real dimension.
        factors = links.spatial_model.factors(table, links.first_profiles)
        left, right, weights = (
            None if x is None else x.reshape(flat, *x.shape[2:]) for x in vars(factors).values()
        )
        self._scale = self._right = self._left = self._weights = self._steering = None
        self._white = 1, 1  # The rows and columns of white noise that one draw takes.
        if weights is None and all(x is None or _is_identity(x) for x in (left, right)):
            self._scale = context.constant(scale.reshape(links.num_links, 1, -1, 1))
        elif left is None or right is None or links.num_pairs <= _MAX_JOINT_PAIRS:
            joint = factors.joint().reshape(flat, links.num_pairs, -1)
            self._right = RightFactor(context, scale * joint.swapaxes(1, 2))
            self._white = 1, joint.shape[-1]
        else:
            self._right = RightFactor(context, scale * right.conj().swapaxes(1, 2))
            self._left, self._white = LeftFactor(context, left), (left.shape[-1], right.shape[-1])
            if weights is not None:
                self._weights = context.constant(np.repeat(weights, 2, -1)[:, :, None])
        if links.has_rays:
            steering = np.sqrt(rays)[..., None, None] * links.spatial_model.plane_waves(
                table, links.first_profiles
            )
            steering = rearrange(steering, "link tap rx tx -> 1 link (rx tx) tap")
            self._steering = context.constant(steering, context.complex_dtype)

    def scatter(self, random: Random, rows: Rows, batch: Size, size: Size) -> Tensor:
        xp, real_dtype, links = self._context.xp, self._context.real_dtype, self._links
        count, taps, pairs = links.num_links, links.num_taps, links.num_pairs
        shape = [batch, count, pairs, taps, size]
        if self._right is None:
            white = random.normal([*shape[:-1], 2 * size], real_dtype)
            return xp.from_pairs(xp.reshape(white * self._scale, [*shape, 2]))
        # Taps lead, so that each is one matrix product.
        columns, (height, width) = self._right.columns, self._white
        white = random.normal([count * taps, height * batch * size, 2 * width], real_dtype)
        if self._weights is not None:
            weighted = xp.reshape(white, [count * taps, height, -1, 2 * width]) * self._weights
            white = xp.reshape(weighted, xp.shape(white))
        draws = self._right.interleaved(white)
        draws = xp.from_pairs(xp.reshape(draws, [count * taps, height, batch * size * columns, 2]))
        if self._left is not None:
            draws = self._left(draws)
        draws = xp.reshape(draws, [count, taps, pairs // columns, batch, size, columns])
        draws = rearrange(draws, "link tap row batch draw column -> batch link row column tap draw")
        return xp.reshape(xp.contiguous(draws), shape)

    def steering(self, rows: Rows) -> Tensor:
        return self._steering
