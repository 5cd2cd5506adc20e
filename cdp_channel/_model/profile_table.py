"""Several profiles as the rows of a table."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from .._array import Array
from .profile import (
    PANEL_FIELDS,
    CorrelationDelayProfile,
    nominal_spread,
    ray_share,
    tap_fields,
    tap_matrices,
)


class ProfileTable:
    """M profiles of L taps. Shorter ones are padded with taps of no power at delay 0."""

    def __init__(self, profiles: Sequence[CorrelationDelayProfile]) -> None:
        self.profiles = tuple(profiles)
        self.tap_counts = np.array([profile.num_taps for profile in profiles])
        self.num_taps = int(self.tap_counts.max())
        self.carried = [tap_matrices(profile) for profile in profiles]
        self.has_matrices = np.array([matrices is not None for matrices in self.carried])
        self._columns: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self.profiles)

    def __getitem__(self, field: str) -> Array:
        """One of the profiles' fields, [M, L]."""
        if field not in self._columns:
            values = np.concatenate([tap_fields(profile)[field] for profile in self.profiles])
            column = np.full((len(self), self.num_taps), PANEL_FIELDS.get(field, 0), values.dtype)
            column[np.arange(self.num_taps) < self.tap_counts[:, None]] = values
            self._columns[field] = column
        return self._columns[field]

    @functools.cached_property
    def delay_spreads(self) -> Array:
        """[M]: the nominal delay spread, or else the rms one, exactly 0 for a single delay."""
        delays, powers = self["delays"], self["powers"] / self["powers"].sum(1, keepdims=True)
        offsets = delays - np.take_along_axis(delays, powers.argmax(1)[:, None], 1)
        offsets -= np.sum(powers * offsets, 1, keepdims=True)
        nominal = np.array([nominal_spread(profile) or 0.0 for profile in self.profiles])
        return np.where(nominal > 0, nominal, np.sqrt(np.sum(powers * offsets**2, 1)))

    @property
    def is_rician(self) -> Array:
        """[L]: the taps that have a plane wave in any row."""
        return np.count_nonzero(self["k_factor"], 0) > 0

    def powers(self, rows: Array | slice, gains: Array | float = 1.0) -> tuple[Array, Array]:
        """The scattered and the plane-wave power of each tap in these rows."""
        powers, share = self["powers"][rows] * gains, ray_share(self["k_factor"][rows])
        return powers * (1 - share), powers * share

    def matrices(self, rows: Array) -> tuple[Array, Array]:
        """The factors [rows, L, N_r N_t, rank] and the rays of rows that carry them."""
        carried = [m for row in rows if (m := self.carried[row]) is not None]
        rank = max(matrices.rank for matrices in carried)
        factors, rays = zip(*(m.padded(self.num_taps, rank) for m in carried), strict=True)
        return np.stack(factors), np.stack(rays)
