"""Gaussian coefficients with each tap's power and spatial correlation.

The axes are B examples, P links, N = N_r N_t antenna pairs and L taps.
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

# Gives [B, P]: where each example's profile stands in the table. Not every sampler asks.
ProfileIndices = Callable[[], Tensor]

_MAX_JOINT_PAIRS = 16  # Beyond this, a product for each end costs less than one for both.


class SpatialSampler(Protocol):
    """Draws the antenna pairs of each tap, correlated as its profile says."""

    scratch: int  # Complex numbers that the factors take for each example and link.

    def scatter(
        self, random: Random, profile_indices: ProfileIndices, batch_size: Size, rank: Size
    ) -> Tensor:
        """`rank` independent draws of the scattered part: [B, P, N, L, rank]."""

    def plane_waves(self, profile_indices: ProfileIndices) -> Tensor:
        """The plane waves with their amplitudes: [B or 1, P or 1, N, L]."""


def _is_identity(factors: Array) -> bool:
    size = factors.shape[-1]
    return factors.shape[-2] == size and bool((factors == np.eye(size)).all())


class FixedSpatialSampler:
    """For factors that are the same in every example and call, and so are multiplied out once.

    A tap is `left (weights ∘ G) rightᴴ` for a white matrix `G`. Small arrays take one joint
    factor in place of the two, and uncorrelated ones only a scale.
    """

    scratch = 0

    def __init__(self, context: Context, links: Links) -> None:
        self._context, self._links = context, links
        total_taps = links.num_links * links.num_taps
        scatter_powers, ray_powers = links.table.powers(links.first_profiles, links.gains[:, None])
        scale = np.sqrt(scatter_powers / 2).reshape(total_taps, 1, 1)  # Per real dimension.
        factors = links.spatial_model.factors(links.table, links.first_profiles)
        left, right, weights = (
            None if x is None else x.reshape(total_taps, *x.shape[2:])
            for x in (factors.left, factors.right, factors.weights)
        )
        self._scale = self._right = self._left = self._weights = self._plane_waves = None
        self._white_shape = 1, 1  # Of `G`.
        if weights is None and all(x is None or _is_identity(x) for x in (left, right)):
            self._scale = context.constant(scale.reshape(links.num_links, 1, -1, 1))
        elif left is None or right is None or links.num_pairs <= _MAX_JOINT_PAIRS:
            joint = factors.joint().reshape(total_taps, links.num_pairs, -1)
            self._right = RightFactor(context, scale * joint.swapaxes(1, 2))
            self._white_shape = 1, joint.shape[-1]
        else:
            self._right = RightFactor(context, scale * right.conj().swapaxes(1, 2))
            self._left = LeftFactor(context, left)
            self._white_shape = left.shape[-1], right.shape[-1]
            if weights is not None:
                self._weights = context.constant(np.repeat(weights, 2, -1)[:, :, None])
        if links.has_rays:
            waves = links.spatial_model.plane_waves(links.table, links.first_profiles)
            waves = np.sqrt(ray_powers)[..., None, None] * waves
            waves = rearrange(waves, "link tap rx tx -> 1 link (rx tx) tap")
            self._plane_waves = context.constant(waves, context.complex_dtype)

    def scatter(
        self, random: Random, profile_indices: ProfileIndices, batch_size: Size, rank: Size
    ) -> Tensor:
        xp, real_dtype, links = self._context.xp, self._context.real_dtype, self._links
        shape = [batch_size, links.num_links, links.num_pairs, links.num_taps, rank]
        if self._right is None:
            white = random.normal([*shape[:-1], 2 * rank], real_dtype, example_axis=0)
            return xp.from_pairs(xp.reshape(white * self._scale, [*shape, 2]))
        # Taps lead, so that each is one matrix product.
        total_taps = links.num_links * links.num_taps
        height, width = self._white_shape
        columns = self._right.columns
        by_example = [total_taps * height, batch_size, rank * 2 * width]
        white = random.normal(by_example, real_dtype, example_axis=1)
        white = xp.reshape(white, [total_taps, height * batch_size * rank, 2 * width])
        if self._weights is not None:
            weighted = xp.reshape(white, [total_taps, height, -1, 2 * width]) * self._weights
            white = xp.reshape(weighted, xp.shape(white))
        h = self._right.interleaved(white)
        h = xp.from_pairs(xp.reshape(h, [total_taps, height, batch_size * rank * columns, 2]))
        if self._left is not None:
            h = self._left(h)
        rows = links.num_pairs // columns
        h = xp.reshape(h, [links.num_links, links.num_taps, rows, batch_size, rank, columns])
        h = rearrange(h, "link tap row batch draw column -> batch link row column tap draw")
        return xp.reshape(xp.contiguous(h), shape)

    def plane_waves(self, profile_indices: ProfileIndices) -> Tensor:
        return self._plane_waves
