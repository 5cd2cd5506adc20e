"""A channel's two arrays, and the spatial factors and plane waves that its taps have on them.

There are L taps and N = N_r N_t antenna pairs. `indices` chooses profiles in a `ProfileTable`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._array import Array
from .._backends import numpy_ops
from .._memory import require_memory
from . import correlation, panel
from .clusters import Clusters
from .panel import Panel
from .profile_table import ProfileTable

SIDES = ("rx", "tx")


def _kron(a: Array, b: Array) -> Array:
    """The Kronecker product over the last two axes."""
    product = a[..., :, None, :, None] * b[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], a.shape[-2] * b.shape[-2], -1)


@dataclass(frozen=True, eq=False)
class SpatialFactors:
    """Scatter of the form `H = left (weights ∘ G) rightᴴ`, for white `G` and each profile and tap.

    Without `right`, `left` is a factor of the covariance of `H` flattened row by row.
    """

    left: Array
    right: Array | None = None
    weights: Array | None = None

    def joint(self) -> Array:
        """One factor [..., N, rank] of the covariance of `H` flattened row by row."""
        if self.right is None:
            return self.left
        joint = _kron(self.left, self.right.conj())
        if self.weights is None:
            return joint
        return joint * self.weights.reshape(*self.weights.shape[:-2], 1, -1)


@dataclass(frozen=True, eq=False)
class ArraySide:
    """The array at one end of a link, whose `side` is "rx" or "tx".

    If the user gave a correlation matrix for it, then its `factor` [1 or L, n, n] and its plane
    `wave` [1 or L, n] replace what the profile's coefficients would give.
    """

    side: str
    panel: Panel
    factor: Array | None = None
    wave: Array | None = None

    def position_factors(self, table: ProfileTable, indices: Array) -> Array:
        """Factors of the correlation between the panel's positions, whatever their slants."""
        if self.factor is not None:
            return self.factor
        horizontal, vertical = self._coefficients(table, indices)
        return _kron(
            correlation.exponential_factor(horizontal, self.panel.num_cols),
            correlation.exponential_factor(vertical, self.panel.num_rows),
        )

    def position_waves(self, table: ProfileTable, indices: Array) -> Array:
        """The plane waves over those positions, as column vectors."""
        if self.wave is not None:
            return self.wave[..., None]
        horizontal, vertical = self._coefficients(table, indices)
        return _kron(
            correlation.steering_vector(horizontal, self.panel.num_cols)[..., None],
            correlation.steering_vector(vertical, self.panel.num_rows)[..., None],
        )

    def _coefficients(self, table: ProfileTable, indices: Array) -> tuple[Array, Array]:
        return table[f"r_{self.side}"][indices], table[f"r_{self.side}_vertical"][indices]


@dataclass(frozen=True, eq=False)
class SpatialModel:
    """Both arrays, and any matrices that the user gave in place of the profile's coefficients."""

    rx: ArraySide
    tx: ArraySide
    joint: Array | None  # [1 or L, N, N], in place of the factors of both sides
    ray: Array | None  # [1 or L, N_r, N_t], in place of the plane waves
    gain: Array  # [1 or L], the mean power per antenna pair that given matrices have
    clusters: Clusters | None = None  # Of a clustered delay line, in place of all but the sizes

    @property
    def antennas(self) -> tuple[int, int]:
        """`(N_r, N_t)`."""
        return self.rx.panel.num_ant, self.tx.panel.num_ant

    @property
    def is_polarised(self) -> bool:
        return panel.is_polarised(self.rx.panel, self.tx.panel)

    def entries_per_tap(self, table: ProfileTable) -> int:
        """About how many numbers the factors of one tap take."""
        num_pairs = math.prod(self.antennas)
        if table.has_matrices.all():
            return num_pairs * max(matrices.rank for matrices in table.tap_matrices if matrices)
        if self.joint is not None or table.has_matrices.any():
            return num_pairs**2
        return sum(size**2 for size in self.antennas)

    def require_memory(self, table: ProfileTable, num_links: int) -> None:
        num_taps = max(num_links, table.has_matrices.sum()) * table.num_taps
        require_memory(
            96 * num_taps * self.entries_per_tap(table),
            f"Correlating {num_links} link(s) of {table.num_taps} taps and "
            f"{self.antennas[0]}×{self.antennas[1]} antennas",
            "Use fewer links, taps or antennas.",
        )

    def factors(self, table: ProfileTable, indices: Array) -> SpatialFactors:
        """The factors of the scattered part. Each array has the leading axes [indices, L]."""
        if self.clusters:
            return SpatialFactors(*(x[None] for x in self.clusters.factors()))
        has_matrices = table.has_matrices[indices]
        leading = len(indices), table.num_taps
        if not has_matrices.any():
            found = self._separable(table, indices) if self.joint is None else [self.joint]
            return SpatialFactors(*(np.broadcast_to(x, (*leading, *x.shape[-2:])) for x in found))
        groups = [(has_matrices, table.matrices(indices)[0])]
        if not has_matrices.all():
            groups.append((~has_matrices, self.factors(table, indices[~has_matrices]).joint()))
        rank = max(factors.shape[-1] for _, factors in groups)
        joint = np.zeros((*leading, math.prod(self.antennas), rank), complex)
        for in_group, factors in groups:
            joint[in_group, ..., : factors.shape[-1]] = factors
        return SpatialFactors(joint)

    def _separable(self, table: ProfileTable, indices: Array) -> list[Array]:
        """The left and the right factor, and with polarisation the weights between them."""
        rx, tx = self.rx.position_factors(table, indices), self.tx.position_factors(table, indices)
        if not self.is_polarised:
            return [rx, tx]
        # A tap has four independent parts: from either polarisation to either.
        angle = panel.leak_angle(table["xpr"][indices])
        amplitudes = panel.polarisation_amplitudes(numpy_ops, self.rx.panel, self.tx.panel, angle)
        amplitudes = np.moveaxis(amplitudes, 0, -1).reshape(*angle.shape, 2, 2)
        return [
            _kron(panel.field_pattern(self.rx.panel), rx),
            _kron(panel.field_pattern(self.tx.panel), tx),
            _kron(amplitudes, np.ones([rx.shape[-1], tx.shape[-1]])),
        ]

    def plane_waves(self, table: ProfileTable, indices: Array) -> Array:
        """The plane wave of each tap, without the tap's power: [indices, L, N_r, N_t]."""
        shape = (len(indices), table.num_taps, *self.antennas)
        if self.clusters:
            return np.broadcast_to(self.clusters.plane_wave(), shape)
        if self.ray is not None:
            return np.broadcast_to(self.ray, shape)
        rx, tx = self.rx.position_waves(table, indices), self.tx.position_waves(table, indices)
        slants = panel.ray_slants(self.rx.panel, self.tx.panel)
        waves = np.broadcast_to(_kron(slants, rx * correlation.adjoint(tx)), shape)
        has_matrices = table.has_matrices[indices]
        if has_matrices.any():
            waves = waves.astype(complex)
            waves[has_matrices] = table.matrices(indices)[1]
        return waves
