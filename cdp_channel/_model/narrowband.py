"""What a profile comes to on one subcarrier."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._array import Array
from .correlation import adjoint, eigen_factor
from .keywords import Keywords
from .links import Links, describe_links
from .profile import CorrelationDelayProfile, with_matrices
from .tap_matrices import TapMatrices

_MAX_PAIRS = 64  # Beyond this, a factor for all antenna pairs costs more than it saves.
_BLOCK_ENTRIES = 2**22
_MAX_GRAM_ENTRIES = 2**24


def _unit_power(values: Array, num_pairs: int) -> tuple[Array, float]:
    power = float(np.sum(np.abs(values) ** 2)) / num_pairs
    return values / np.sqrt(power or 1), power


def _scatter_columns(links: Links, indices: Array) -> Array:
    """The factors of all taps side by side, which is a factor of their sum: [indices, N, .]."""
    amplitudes = np.sqrt(links.table.powers(indices)[0])[..., None, None]
    factors = amplitudes * links.spatial_model.factors(links.table, indices).joint()
    return np.moveaxis(factors, 2, 1).reshape(len(indices), links.num_pairs, -1)


def sum_over_taps(links: Links) -> Links:
    """One link at rest with the same sum over its taps, in fewer taps where that is possible.

    The scattered parts add up to one Gaussian tap. Each ray keeps its own phase, and so its tap.
    """
    table, spatial_model, num_pairs = links.table, links.spatial_model, links.num_pairs
    if links.has_ensemble or num_pairs > _MAX_PAIRS or 1 + table.is_rician.sum() >= links.num_taps:
        return links
    rays = table.powers(links.first_profiles)[1][0]
    (columns,) = _scatter_columns(links, links.first_profiles)
    factor, power = _unit_power(eigen_factor(columns @ adjoint(columns)), num_pairs)
    waves = [
        _unit_power(wave, num_pairs)
        for wave in spatial_model.plane_waves(table, links.first_profiles)[0, rays > 0]
    ]
    gains = np.array([power, *(gain for _, gain in waves)])
    if not gains.all():
        return links
    profile = CorrelationDelayProfile(
        np.zeros_like(gains),
        gains * [1, *rays[rays > 0]],
        k_factor=[0, *[np.inf] * len(waves)],
        normalize=False,
    )
    shapes = np.array([np.ones(spatial_model.antennas), *(wave for wave, _ in waves)])
    matrices = TapMatrices([factor] * len(gains), shapes)
    return describe_links(with_matrices(profile, matrices), Keywords(), quiet=True)


@dataclass(frozen=True, eq=False)
class SubcarrierChannel:
    """`H = factor g + Σ exp(jφ) ray` for each of M members, with a white `g` and uniform phases.

    A delay only turns the phase of a tap, so this is the channel on any one subcarrier.
    """

    weights: Array  # [M], the probability of each member, above 0
    factors: Array  # [M, N_r, N_t, rank]
    rays: Array  # [M, J, N_r, N_t], from the strongest down
    # [M, parts, N_t, N_t]: `E[Hᴴ H]` of each tap's scatter and of each ray, or None if too large.
    part_grams: Array | None = None

    @property
    def num_parts(self) -> int:
        return 1 if self.part_grams is None else self.part_grams.shape[1]

    def weighted_grams(self, weightings: Array) -> Array:
        """[M, weightings, N_t, N_t], for `weightings` [., parts] of parts with equal power."""
        grams = self.gram[:, None] if self.part_grams is None else self.part_grams
        powers = np.maximum(np.einsum("mptt->mp", grams).real, 1e-100)
        return np.einsum("wp,mptu->mwtu", weightings, grams / powers[..., None, None])

    def precoded(self, precoder: Array) -> SubcarrierChannel:
        """The channel `H precoder`."""
        factors = np.einsum("matr,ts->masr", self.factors, precoder)
        grams = None if self.part_grams is None else adjoint(precoder) @ self.part_grams @ precoder
        return SubcarrierChannel(self.weights, factors, self.rays @ precoder, grams)

    def without_rays(self) -> SubcarrierChannel:
        """The same powers, with each ray fading as scatter does."""
        factors = np.concatenate([self.factors, np.moveaxis(self.rays, 1, -1)], -1)
        return SubcarrierChannel(self.weights, factors, self.rays[:, :0])

    @property
    def num_rx_ant(self) -> int:
        return self.factors.shape[1]

    @property
    def num_tx_ant(self) -> int:
        return self.factors.shape[2]

    @property
    def rank(self) -> int:
        return self.factors.shape[3]

    @property
    def num_rays(self) -> int:
        return self.rays.shape[1]

    @property
    def entries_per_draw(self) -> int:
        """The numbers that `times` takes. In an ensemble each draw gathers its own member."""
        streams = 1 if len(self.weights) == 1 else self.num_tx_ant
        return self.num_rx_ant * streams * (self.rank + self.num_rays)

    @functools.cached_property
    def gram(self) -> Array:
        """`E[Hᴴ H]`, [M, N_t, N_t]."""
        scatter = np.einsum("matr,maur->mtu", self.factors.conj(), self.factors)
        return scatter + np.einsum("mjat,mjau->mtu", self.rays.conj(), self.rays)

    def times(self, members: Array, vectors: Array) -> tuple[Array, Array]:
        """The factors and the rays times a vector [n, N_t]: [n, N_r, rank] and [n, J, N_r]."""
        if len(self.weights) == 1:
            factors, rays = self.factors[0], self.rays[0]
            return np.tensordot(vectors, factors, (1, 1)), np.tensordot(vectors, rays, (1, 2))
        scatter = np.einsum("natr,nt->nar", self.factors[members], vectors)
        return scatter, np.einsum("njat,nt->nja", self.rays[members], vectors)

    def matrices(self, members: Array, white: Array, phases: Array) -> Array:
        """`H` [n, N_r, N_t], for the numbers `g` [n, rank] and the phases [n, J]."""
        turns = np.exp(1j * phases)
        if len(self.weights) == 1:
            factors, rays = self.factors[0], self.rays[0]
            return np.tensordot(white, factors, (1, 2)) + np.tensordot(turns, rays, 1)
        scatter = np.einsum("natr,nr->nat", self.factors[members], white)
        return scatter + np.einsum("njat,nj->nat", self.rays[members], turns)


def triangle_of(matrices: Array) -> Array:
    """The upper triangle `R` with `Rᴴ R = Aᴴ A`, for each matrix `A`."""
    return np.asarray(np.linalg.qr(matrices, "r"))


def _sizes(links: Links) -> tuple[Array, int, int]:
    """The members that are ever drawn, the most rank that their scatter can have, and most rays."""
    indices = np.flatnonzero(links.weights)
    scatter, rays = links.table.powers(indices)
    return indices, links.num_pairs if scatter.any() else 0, int(np.count_nonzero(rays, 1).max())


def subcarrier_entries(links: Links) -> int:
    """The most complex numbers that `on_one_subcarrier` gives."""
    indices, rank, num_rays = _sizes(links)
    return len(indices) * links.num_pairs * (rank + num_rays)


def on_one_subcarrier(links: Links) -> SubcarrierChannel:
    """The channel of one link, with the scatter of all taps in one factor."""
    table, antennas = links.table, links.spatial_model.antennas
    indices, rank, num_rays = _sizes(links)
    factors = np.zeros((len(indices), links.num_pairs, rank), complex)
    rays = np.zeros((len(indices), num_rays, *antennas), complex)
    shape = len(indices), links.num_taps * bool(rank) + num_rays, antennas[1], antennas[1]
    grams = np.zeros(shape, complex) if math.prod(shape) <= _MAX_GRAM_ENTRIES else None
    step = math.ceil(_BLOCK_ENTRIES / (links.coefficients_per_link * max(rank, 1)))
    for start in range(0, len(indices), step):
        block = slice(start, start + step)
        if rank:
            # Unlike the eigenvectors of the covariance, QR keeps a singular one singular to 1e-32.
            columns = _scatter_columns(links, indices[block])
            triangle = triangle_of(adjoint(columns))
            factors[block, :, : triangle.shape[1]] = adjoint(triangle)
            if grams is not None:
                by_tap = columns.reshape(len(columns), *antennas, links.num_taps, -1)
                by_tap = by_tap.transpose(0, 3, 1, 4, 2).reshape(
                    len(columns), links.num_taps, -1, antennas[1]
                )
                grams[block, : links.num_taps] = adjoint(by_tap) @ by_tap
        if num_rays:
            powers = table.powers(indices[block])[1]
            waves = links.spatial_model.plane_waves(table, indices[block])
            strongest = np.argsort(-powers, 1, "stable")[:, :num_rays, None, None]
            rays[block] = np.take_along_axis(np.sqrt(powers)[..., None, None] * waves, strongest, 1)
    factors = factors[..., factors.any((0, 1))]
    if grams is not None:
        grams[:, shape[1] - num_rays :] = adjoint(rays) @ rays
        grams = grams[:, grams.any((0, 2, 3))]
    return SubcarrierChannel(
        links.weights[indices],
        factors.reshape(len(indices), *antennas, factors.shape[-1]),
        rays,
        grams,
    )
