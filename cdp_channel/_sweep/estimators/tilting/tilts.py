"""Scatter and noise that make one error likely.

The detector prefers `x + d` to `x` with the probability `Q(|H d| / sqrt(2 no))`, which is below
`exp(-|H d|² / 4 no)`. Weighting a Gaussian `H` by that exponential is the same as conditioning it
on the observation `H d + ν = 0`, where `ν` is noise of the variance `4 no`. The mean of the
exponential, which the weight needs, is the Chernoff bound on the chance of the error.

Rays cause errors where they cancel. With `a[j]` the whitened part of ray `j` in `H d`, the phases
should have a density like `exp(-|Σ exp(jφ[j]) a[j]|²)`. They are drawn from the strongest ray to
the weakest. If the rays still to come are taken for Gaussians, each phase has a von Mises
distribution around the angle that best cancels the sum so far.

The rays to come are no Gaussians, so some draws are tilted less sharply, and some not at all.
"""

from __future__ import annotations

import numpy as np
from scipy.special import i0e, log_ndtr, logsumexp, ndtri_exp

from ...._array import Array
from ...._model.correlation import adjoint
from ...._model.narrowband import SubcarrierChannel, triangle_of

# Vectors that are less than this many deviations of the noise apart are a tie. Rounding may then
# decide, and the detector may return either on any side of their midpoint.
_TIE = 1e-3
_MAX_SQUARE = 1e9  # Beside a larger number, a 1 keeps too few digits.
_SHARPNESS = np.array([1.0, 0.4, 0.0])
_SHARES = np.array([0.6, 0.3, 0.1])
# NumPy draws from the exact distribution up to a concentration of 1e6.
_MAX_CONCENTRATION = 1e6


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

    def log_bound_at_any_phases(self) -> Array:
        """A ray that is stronger than all others, or that they cannot imitate, never cancels."""
        lengths = np.linalg.norm(self.ray_parts, axis=2)
        least = np.maximum(2 * lengths.max(1) - lengths.sum(1), 0) ** 2
        if lengths.shape[1] <= self.ray_parts.shape[2]:
            values = np.linalg.svd(self.ray_parts, compute_uv=False)
            num_rays = np.count_nonzero(lengths, 1)
            least = np.maximum(least, num_rays * values[np.arange(len(least)), num_rays - 1] ** 2)
        return -self._log_determinant - least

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


def _gains(parts: Array) -> Array:
    """`(I + Σ a[k] a[k]ᴴ)⁻¹ a[j]` over the later rays `k`, by rank-one updates: [J, N_r, n]."""
    _, size, count = parts.shape
    inverse = np.repeat(np.eye(size, dtype=complex)[..., None], count, 2)
    gains = np.zeros_like(parts)
    for ray in range(len(parts) - 1, 0, -1):
        gain = gains[ray] = np.einsum("abn,bn->an", inverse, parts[ray])
        length = np.abs(np.einsum("an,an->n", parts[ray].conj(), gain))
        inverse -= gain[:, None] * (gain.conj() / (1 + length))
    return gains


def tilt_phases(parts: Array, source: np.random.Generator | Array) -> tuple[Array, Array]:
    """Phases [n, J], and the log of their density over the uniform one.

    `parts` are the `a[j]`, [n, J, N_r]. `source` is a generator, or phases that are given.
    """
    count, num_rays, size = parts.shape
    if isinstance(source, np.ndarray):
        rng, phases = None, source
    else:
        rng, phases = source, source.uniform(0, 2 * np.pi, (count, num_rays))
    if num_rays < 2:  # The phase of the first ray changes nothing.
        return phases, np.zeros(count)
    parts = np.ascontiguousarray(parts.transpose(1, 2, 0))
    gains, total = _gains(parts), np.zeros((size, count), complex)
    sharpness = None if rng is None else rng.choice(_SHARPNESS, count, p=_SHARES)
    log_densities = np.repeat(np.log(_SHARES)[:, None], count, 1)
    for ray in range(1, num_rays):
        total += np.exp(1j * phases[:, ray - 1]) * parts[ray - 1]
        pull = -2 * np.einsum("an,an->n", gains[ray].conj(), total)
        best, concentration = np.angle(pull), np.minimum(np.abs(pull), _MAX_CONCENTRATION)
        if rng is not None:
            phases[:, ray] = rng.vonmises(best, sharpness * concentration)
        concentrations = _SHARPNESS[:-1, None] * concentration
        miss = np.cos(phases[:, ray] - best) - 1
        log_densities[:-1] += concentrations * miss - np.log(i0e(concentrations))
    return phases, logsumexp(log_densities, 0)
