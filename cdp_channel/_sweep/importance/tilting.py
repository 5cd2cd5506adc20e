"""Scatter and noise that make one error likely.

The detector prefers `x + d` to `x` with the probability `Q(|H d| / sqrt(2 no))`, which is below
`exp(-|H d|² / 4 no)`. Weighting a Gaussian `H` by that exponential is the same as conditioning it
on the observation `H d + ν = 0`, where `ν` is noise of the variance `4 no`. The mean of the
exponential, which the weight needs, is the Chernoff bound on the chance of the error.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..._array import Array
from ..._model.correlation import adjoint
from ..narrowband import SubcarrierChannel, triangle_of

# Vectors that are less than this many deviations of the noise apart are a tie. Rounding may then
# decide, and the detector may return either on any side of their midpoint.
_TIE = 1e-3
_MAX_SQUARE = 1e9  # Beside a larger number, a 1 keeps too few digits.


def gaussian(rng: np.random.Generator, *shape: int) -> Array:
    """Complex Gaussians of unit variance."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return np.einsum("...ab,...b->...a", matrices, vectors)


def _inverse_triangle(lower: Array) -> Array:
    """The inverses of lower triangles [n, size, size], by forward substitution."""
    inverse = np.zeros_like(lower)
    for row in range(lower.shape[1]):
        inverse[:, row, row] = 1
        inverse[:, row, :row] = -np.einsum(
            "nk,nkc->nc", lower[:, row, :row], inverse[:, :row, :row]
        )
        inverse[:, row] /= lower[:, row, row, None]
    return inverse


def _root(scatter: Array) -> Array:
    """Lower triangles whose square is `I + scatter scatterᴴ`."""
    count, size, _ = scatter.shape
    square = scatter @ adjoint(scatter)
    if np.einsum("naa->n", square).real.max(initial=0) < _MAX_SQUARE:
        return np.linalg.cholesky(square + np.eye(size))
    stacked = np.concatenate([adjoint(scatter), np.tile(np.eye(size), (count, 1, 1))], 1)
    return adjoint(triangle_of(stacked))


class Tilt:
    """The channels of `members` [n], weighted towards the errors `differences` [n, N_t]."""

    def __init__(
        self, channel: SubcarrierChannel, members: Array, differences: Array, no: float
    ) -> None:
        # In units in which `ν` has the variance 1, `H d = scatter g + Σ exp(jφ) ray` for a white g.
        scatter, rays = channel.times(members, differences / np.sqrt(4 * no))
        root = _root(scatter)
        self._whitener = _inverse_triangle(root)
        self._scatter = scatter
        self.ray_parts = rays @ self._whitener.swapaxes(1, 2)  # [n, J, N_r], whitened
        self._log_determinant = 2 * np.log(np.abs(np.einsum("naa->na", root))).sum(1)

    def _ray_sum(self, phases: Array) -> Array:
        return np.einsum("nj,nja->na", np.exp(1j * phases), self.ray_parts)

    def log_chernoff_bound(self, phases: Array) -> Array:
        """The log of `E exp(-|H d|² / 4 no)` over the scatter, given the rays' phases: [n]."""
        return -self._log_determinant - np.sum(np.abs(self._ray_sum(phases)) ** 2, 1)

    def draw_white(self, rng: np.random.Generator, phases: Array) -> Array:
        """The numbers `g` [n, rank] of tilted scatter: a free draw, moved by the observation."""
        count, size, rank = self._scatter.shape
        white = gaussian(rng, count, rank)
        seen = times(self._scatter, white) + gaussian(rng, count, size)
        whitened = times(self._whitener, seen) + self._ray_sum(phases)
        return white - times(adjoint(self._scatter), times(adjoint(self._whitener), whitened))


class Midpoint:
    """The noise that lies past the midpoint between two received vectors, `gaps` [n, N_r] apart."""

    def __init__(self, gaps: Array, no: float) -> None:
        lengths = np.linalg.norm(gaps, axis=1)
        self._deviation = np.sqrt(no / 2)  # Of the noise in one real dimension.
        distances = lengths / (2 * self._deviation)
        is_tie = distances < _TIE
        self._directions = gaps / np.where(is_tie, np.inf, lengths)[:, None]
        self._distances = np.where(is_tie, -np.inf, distances)
        self._log_tail = log_ndtr(-self._distances)
        # The chance of such noise, over the exponential by which the channel was tilted.
        self.log_weight = self._log_tail + distances**2 / 2

    def _along(self, noise: Array) -> Array:
        return np.sum(self._directions.conj() * noise, 1).real / self._deviation

    def is_passed_by(self, noise: Array) -> Array:
        return self._along(noise) > self._distances

    def push_past(self, rng: np.random.Generator, noise: Array) -> Array:
        """`noise`, with its part along the gap drawn anew from the tail."""
        along = -ndtri_exp(self._log_tail - rng.standard_exponential(len(noise)))
        return noise + self._directions * (self._deviation * (along - self._along(noise)))[:, None]
