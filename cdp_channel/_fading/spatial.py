"""Gaussian coefficients with each tap's power and spatial correlation.

Axes are B examples, P links, N = N_r N_t antenna pairs and L taps.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from einops import rearrange

from .._backends import Random, Size, Tensor
from .._model.links import Links
from .._tensors.products import Context, LeftFactor, RightFactor

_MAX_JOINT_PAIRS = 16  # Beyond this, a product for each end costs less than one for both.


class Spatial(Protocol):
    """The spatial factors of a channel."""

    def scatter(self, random: Random, batch: Size, size: Size) -> Tensor:
        """`size` independent draws of the scattered part: [B, P, N, L, size]."""

    def steering(self) -> Tensor:
        """The plane waves with their amplitudes: [B or 1, P or 1, N, L]."""


class ConstantSpatial:
    """Factors that are the same in every example and call, and so are multiplied out once."""

    def __init__(self, context: Context, links: Links) -> None:
        self._context, self._links = context, links
        flat = links.count * links.num_taps
        factors = [f.reshape(flat, *f.shape[2:]) for f in links.factors]
        scale = np.sqrt(links.scatter_powers / 2).reshape(flat, 1, 1)  # Per real dimension.
        self._scale = self._right = self._left = self._steering = None
        if all((f == np.eye(f.shape[-1])).all() for f in factors):
            self._scale = context.constant(scale.reshape(links.count, 1, -1, 1))
        elif len(factors) == 1:
            self._right = RightFactor(context, scale * factors[0].swapaxes(1, 2))
        elif links.num_pairs <= _MAX_JOINT_PAIRS:
            joint = np.einsum("lia,ljb->labij", factors[0], factors[1].conj())
            self._right = RightFactor(context, scale * joint.reshape(flat, links.num_pairs, -1))
        else:
            self._right = RightFactor(context, scale * factors[1].conj().swapaxes(1, 2))
            self._left = LeftFactor(context, factors[0])
        if links.has_rays:
            steering = np.sqrt(links.ray_powers)[..., None] * links.steering
            steering = rearrange(steering, "link tap pair -> 1 link pair tap")
            self._steering = context.constant(steering, context.complex)

    def scatter(self, random: Random, batch: Size, size: Size) -> Tensor:
        xp, real, links = self._context.xp, self._context.real, self._links
        count, taps, pairs = links.count, links.num_taps, links.num_pairs
        shape = [batch, count, pairs, taps, size]
        if self._right is None:
            white = random.normal([*shape[:-1], 2 * size], real)
            return xp.from_pairs(xp.reshape(white * self._scale, [*shape, 2]))
        # Taps lead, so that each is one matrix product.
        columns = self._right.columns
        rows = pairs // columns
        white = random.normal([count * taps, rows * batch * size, 2 * columns], real)
        draws = self._right.interleaved(white)
        draws = xp.from_pairs(xp.reshape(draws, [count * taps, rows, batch * size * columns, 2]))
        if self._left is not None:
            draws = self._left(draws)
        draws = xp.reshape(draws, [count, taps, rows, batch, size, columns])
        draws = rearrange(draws, "link tap row batch draw column -> batch link row column tap draw")
        return xp.reshape(xp.dense(draws), shape)

    def steering(self) -> Tensor:
        return self._steering
