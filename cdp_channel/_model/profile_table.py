"""Several profiles side by side, so that a field of all of them is one array."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from .._array import Array
from .delay_spread import squared_spreads
from .taps import PANEL_FIELDS, Taps, ray_share


class ProfileTable:
    """M profiles of L taps. Shorter ones are padded with taps of no power at delay 0.

    An argument named `indices` chooses some of the profiles by their place in the table.
    """

    def __init__(self, taps: Sequence[Taps]) -> None:
        self.taps = tuple(taps)
        self.tap_counts = np.array([each.count for each in taps])  # [M]
        self.num_taps = int(self.tap_counts.max())
        self.tap_matrices = [each.matrices for each in taps]
        self.has_matrices = np.array([matrices is not None for matrices in self.tap_matrices])
        self.has_paths = np.array([each.are_paths for each in taps])
        self._fields: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self.taps)

    def __getitem__(self, field: str) -> Array:
        """One field of all profiles, such as "delays": [M, L]."""
        if field not in self._fields:
            values = np.concatenate([each.fields[field] for each in self.taps])
            padded = np.full((len(self), self.num_taps), PANEL_FIELDS.get(field, 0), values.dtype)
            padded[np.arange(self.num_taps) < self.tap_counts[:, None]] = values
            self._fields[field] = padded
        return self._fields[field]

    @functools.cached_property
    def delay_spreads(self) -> Array:
        """Seconds, [M]: the nominal delay spread of a standard profile, or else the rms one."""
        rms = np.sqrt(squared_spreads(self["delays"], self["powers"]))
        nominal = np.array([each.nominal_spread or 0.0 for each in self.taps])
        return np.where(nominal > 0, nominal, rms)

    @functools.cached_property
    def has_scatter(self) -> bool:
        """Whether any tap of any profile has power that is not in a plane wave."""
        return bool(self["powers"][np.isfinite(self["k_factor"])].any())

    @property
    def is_rician(self) -> Array:
        """[L]: whether a tap has a plane wave in any of the profiles."""
        return np.count_nonzero(self["k_factor"], 0) > 0

    def powers(self, indices: Array | slice, gains: Array | float = 1.0) -> tuple[Array, Array]:
        """The scattered and the plane-wave power of each tap, both [indices, L]."""
        powers = self["powers"][indices] * gains
        share = ray_share(self["k_factor"][indices])
        return powers * (1 - share), powers * share

    def matrices(self, indices: Array) -> tuple[Array, Array]:
        """The factors [n, L, N_r N_t, rank] and rays [n, L, N_r, N_t] of those that have any."""
        chosen = [matrices for index in indices if (matrices := self.tap_matrices[index])]
        rank = max(matrices.rank for matrices in chosen)
        factors, rays = zip(*(m.padded(self.num_taps, rank) for m in chosen), strict=True)
        return np.stack(factors), np.stack(rays)
