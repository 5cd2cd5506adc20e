"""Gaussian coefficients with each tap's power and spatial correlation."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backends import Tensor
from .._model.links import Links
from .._tensors.products import Context, LeftFactor, RightFactor

_MAX_JOINT_PAIRS = 16  # Beyond this, a product for each end costs less than one for both.


class Spatial:
    """Draws for B examples, P links, N = N_r N_t antenna pairs and L taps."""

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
        if links.ray_powers.any():
            steering = np.sqrt(links.ray_powers)[..., None] * links.steering
            self._steering = context.constant(steering.swapaxes(1, 2), context.complex)

    @property
    def has_rays(self) -> bool:
        return self._steering is not None

    def scatter(self, random: Any, batch: Any, size: Any) -> Tensor:
        """`size` independent draws of the scattered part: [B, P, N, L, size]."""
        xp, real, links = self._context.xp, self._context.real, self._links
        count, taps, pairs = links.count, links.num_taps, links.num_pairs
        shape = [batch, count, pairs, taps, size]
        if self._right is None:
            white = random.normal([*shape[:-1], 2 * size], real)
            return xp.from_pairs(xp.reshape(white * self._scale, [*shape, 2]))
        # Taps lead, so that each is one matrix product.
        columns = self._right.columns
        rows = pairs // columns
        white = [count * taps, rows * batch * size, 2 * columns]
        draws = self._right.interleaved(random.normal(white, real))
        draws = xp.from_pairs(xp.reshape(draws, [count * taps, rows, batch * size * columns, 2]))
        if self._left is not None:
            draws = self._left(draws)
        draws = xp.reshape(draws, [count, taps, rows, batch, size, columns])
        return xp.reshape(xp.dense(xp.transpose(draws, [3, 0, 2, 5, 1, 4])), shape)

    def rays(self, random: Any, batch: Any) -> Tensor:
        """The plane waves, each with its own phase: [B, P, N, L, 1]."""
        shape = [batch, self._links.count, 1, self._links.num_taps]
        phases = self._context.phasor(random.uniform(shape, self._context.real))
        return (phases * self._steering)[..., None]

    def with_rays(self, random: Any, batch: Any, size: Any) -> Tensor:
        """`scatter`, and the plane waves as one more draw if there are any."""
        draws = self.scatter(random, batch, size)
        if not self.has_rays:
            return draws
        return self._context.xp.concat([draws, self.rays(random, batch)], -1)
