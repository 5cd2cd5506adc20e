"""Several profiles side by side, so that a field of all of them is one array."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from .._array import Array
from .delay_spread import squared_spreads
from .profile import (
    PANEL_FIELDS,
    CorrelationDelayProfile,
    nominal_spread,
    ray_share,
    tap_fields,
    tap_matrices,
)


class ProfileTable:
    """M profiles of L taps. Shorter ones are padded with taps of no power at delay 0.

    An argument named `indices` chooses some of the profiles by their place in the table.
    """

    def __init__(self, profiles: Sequence[CorrelationDelayProfile]) -> None:
        self.profiles = tuple(profiles)
        self.tap_counts = np.array([profile.num_taps for profile in profiles])  # [M]
        self.num_taps = int(self.tap_counts.max())
        self.tap_matrices = [tap_matrices(profile) for profile in profiles]
        self.has_matrices = np.array([matrices is not None for matrices in self.tap_matrices])
        self.has_paths = np.array([bool(m and m.are_paths) for m in self.tap_matrices])
        self._fields: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self.profiles)

    def __getitem__(self, field: str) -> Array:
        """One field of all profiles, such as "delays": [M, L]."""
        if field not in self._fields:
            values = np.concatenate([tap_fields(profile)[field] for profile in self.profiles])
            padded = np.full((len(self), self.num_taps), PANEL_FIELDS.get(field, 0), values.dtype)
            padded[np.arange(self.num_taps) < self.tap_counts[:, None]] = values
            self._fields[field] = padded
        return self._fields[field]

    @functools.cached_property
    def delay_spreads(self) -> Array:
        """Seconds, [M]: the nominal delay spread of a standard profile, or else the rms one."""
        rms = np.sqrt(squared_spreads(self["delays"], self["powers"]))
        nominal = np.array([nominal_spread(profile) or 0.0 for profile in self.profiles])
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
