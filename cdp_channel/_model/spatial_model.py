"""A channel's two arrays, and the spatial factors and plane waves that its taps have on them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._array import Array
from .._backends import numpy_ops
from . import correlation, panel
from .panel import Panel
from .profile_table import ProfileTable

SIDES = ("rx", "tx")


def _kron(a: Array, b: Array) -> Array:
    product = a[..., :, None, :, None] * b[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], a.shape[-2] * b.shape[-2], -1)


@dataclass(frozen=True, eq=False)
class SpatialFactors:
    """Scatter of the form `H = left (weights ∘ G) rightᴴ`, for white `G` and each row and tap.

    Without `right`, `left` is a factor of the covariance of `H` flattened row by row.
    """

    left: Array
    right: Array | None = None
    weights: Array | None = None

    def joint(self) -> Array:
        if self.right is None:
            return self.left
        joint = _kron(self.left, self.right.conj())
        if self.weights is None:
            return joint
        return joint * self.weights.reshape(*self.weights.shape[:-2], 1, -1)


@dataclass(frozen=True, eq=False)
class ArraySide:
    """One array. A `factor` [1 or L, n, n] and a `wave` [1 or L, n] replace its coefficients."""

    side: str
    panel: Panel
    factor: Array | None = None
    wave: Array | None = None

    def _coefficients(self, table: ProfileTable, rows: Array) -> list[tuple[Array, int]]:
        names = f"r_{self.side}", f"r_{self.side}_vertical"
        sizes = self.panel.num_cols, self.panel.num_rows
        return [(table[name][rows], size) for name, size in zip(names, sizes, strict=True)]

    def position_factors(self, table: ProfileTable, rows: Array) -> Array:
        if self.factor is not None:
            return self.factor
        return _kron(*(correlation.exponential_factor(*c) for c in self._coefficients(table, rows)))

    def position_waves(self, table: ProfileTable, rows: Array) -> Array:
        """As columns."""
        if self.wave is not None:
            return self.wave[..., None]
        waves = (correlation.steering_vector(*c) for c in self._coefficients(table, rows))
        return _kron(*(wave[..., None] for wave in waves))


@dataclass(frozen=True, eq=False)
class SpatialModel:
    """`joint` [1 or L, N, N] replaces both ends' factors, and `ray` [1 or L, N_r, N_t] the waves.

    `gain` [1 or L] is the mean power per antenna pair that given matrices have.
    """

    rx: ArraySide
    tx: ArraySide
    joint: Array | None
    ray: Array | None
    gain: Array

    @property
    def sizes(self) -> tuple[int, int]:
        return self.rx.panel.num_ant, self.tx.panel.num_ant

    @property
    def is_polarised(self) -> bool:
        return panel.is_polarised(self.rx.panel, self.tx.panel)

    def entries(self, table: ProfileTable) -> int:
        """About how many numbers the factors of one tap take."""
        pairs = math.prod(self.sizes)
        if table.has_matrices.all():
            return pairs * max(matrices.rank for matrices in table.carried if matrices)
        if self.joint is not None or table.has_matrices.any():
            return pairs**2
        return sum(size**2 for size in self.sizes)

    def factors(self, table: ProfileTable, rows: Array) -> SpatialFactors:
        """For these rows of a table. Each array has the leading axes [rows, L]."""
        bound, lead = table.has_matrices[rows], (len(rows), table.num_taps)
        if bound.any():
            parts = [(bound, table.matrices(rows)[0])]
            parts += [] if bound.all() else [(~bound, self.factors(table, rows[~bound]).joint())]
            rank = max(part.shape[-1] for _, part in parts)
            joint = np.zeros((*lead, math.prod(self.sizes), rank), complex)
            for which, part in parts:
                joint[which, ..., : part.shape[-1]] = part
            return SpatialFactors(joint)
        found = self._separable(table, rows) if self.joint is None else [self.joint]
        return SpatialFactors(*(np.broadcast_to(x, (*lead, *x.shape[-2:])) for x in found))

    def _separable(self, table: ProfileTable, rows: Array) -> list[Array]:
        """A tap has four independent parts: from either polarisation to either."""
        ends = self.rx, self.tx
        places = [array_side.position_factors(table, rows) for array_side in ends]
        if not self.is_polarised:
            return places
        angle = panel.leak(table["xpr"][rows])
        parts = panel.part_amplitudes(numpy_ops, self.rx.panel, self.tx.panel, angle)
        parts = np.moveaxis(parts, 0, -1).reshape(*angle.shape, 2, 2)
        factors = [_kron(panel.fields(e.panel), f) for e, f in zip(ends, places, strict=True)]
        return [*factors, _kron(parts, np.ones([f.shape[-1] for f in places]))]

    def steering(self, table: ProfileTable, rows: Array) -> Array:
        """The plane waves [rows, L, N_r, N_t]."""
        shape, bound = (len(rows), table.num_taps, *self.sizes), table.has_matrices[rows]
        if self.ray is not None:
            return np.broadcast_to(self.ray, shape)
        rx, tx = (array_side.position_waves(table, rows) for array_side in (self.rx, self.tx))
        slants = panel.ray_slants(self.rx.panel, self.tx.panel)
        waves = np.broadcast_to(_kron(slants, rx * correlation.adjoint(tx)), shape)
        if bound.any():
            waves = waves.astype(complex)
            waves[bound] = table.matrices(rows)[1]
        return waves
