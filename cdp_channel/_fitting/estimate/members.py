"""The paths of many snapshots, and the ensemble that they make."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..._model.ensemble import Ensemble
from ..._model.profile import CorrelationDelayProfile, with_matrices
from ..._model.tap_matrices import TapMatrices
from ..data.timing import narrows

MAX_MEMBERS = 4000
MAX_PATHS = 64  # Of a member.

_MAX_ENTRIES = 2**22  # Members × paths × antenna pairs, which is a file of about 100 MB.
_ARRIVAL = 0.01  # A path with this share of the power can mark a snapshot's timing.


@dataclass(frozen=True)
class Paths:
    """K paths for each of n snapshots. Unused places have a gain of 0."""

    gains: Array  # [n, K, antenna pairs]. Their powers add up to `1 - noise`.
    delays: Array  # [n, K], seconds
    noise: Array  # [n], the share of the snapshot's power
    levels: Array  # [n], that power

    @classmethod
    def joined(cls, parts: list[Paths]) -> Paths:
        width = max(part.delays.shape[1] for part in parts)

        def widened(x: Array) -> Array:
            padding = [(0, 0), (0, width - x.shape[1]), (0, 0)][: x.ndim] if x.ndim > 1 else 0
            return np.pad(x, padding)

        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate([widened(x) for x in column]) for column in columns))

    @property
    def powers(self) -> Array:
        return np.mean(np.abs(self.gains) ** 2, 2, dtype=float)

    def first_delays(self, least_share: float = 0.0) -> Array:
        powers = self.powers
        least = np.minimum(least_share * powers.sum(1), powers.max(1) / 2)
        return np.min(self.delays, 1, initial=np.inf, where=powers > least[:, None])

    def aligned(self, align: bool | None, resolution: float) -> tuple[Paths, Array | None]:
        """Each snapshot from its first arrival on, if that is wanted, and those arrivals.

        Where paths were searched for at a `resolution`, a weak early one may be noise. It must not
        set the timing, and is moved to the arrival.
        """
        starts = self.first_delays(_ARRIVAL if resolution else 0.0)
        shifted = np.maximum(self.delays - starts[:, None], 0)
        if align is None:
            align = narrows(self.delays, starts, self.powers, resolution)
        return (dataclasses.replace(self, delays=shifted), starts) if align else (self, None)


def most_members(num_pairs: int, num_paths: int) -> int:
    return min(MAX_MEMBERS, _MAX_ENTRIES // (num_pairs * min(num_paths, MAX_PATHS)))


def scaled(gains: Array, delays: Array, noise: Array, levels: Array) -> Paths:
    """Paths whose powers add up to what is not noise."""
    total = np.mean(np.abs(gains) ** 2, 2, dtype=float).sum(1)
    gains = gains * np.sqrt((1 - noise) / np.maximum(total, 1e-300))[:, None, None]
    return Paths(gains.astype(np.complex64), delays, noise, levels)


def thinned(gains: Array, delays: Array) -> tuple[Array, Array]:
    """At most `MAX_PATHS` paths of each snapshot, by rising delay.

    Strong paths stay as they are. Of the weak ones a few are kept, evenly by power over delay, and
    each takes the power of those that it stands for. Dropping them all would lose their rank.
    """
    each = np.arange(len(gains))[:, None]
    order = np.argsort(delays, 1, "stable")
    gains, delays = gains[each, order], delays[each, order]
    if delays.shape[1] <= MAX_PATHS:
        return gains, delays
    powers = np.mean(np.abs(gains) ** 2, 2, dtype=float)
    # The level at which `Σ min(1, power / level)` is the number that is kept.
    falling = -np.sort(-powers, 1)
    rests = np.cumsum(falling[:, ::-1], 1)[:, ::-1][:, :MAX_PATHS]
    level = np.maximum(np.min(rests / np.arange(MAX_PATHS, 0, -1), 1, keepdims=True), 1e-300)
    chances = np.minimum(powers, level) / level
    counts = np.floor(np.cumsum(chances, 1) + 0.5)
    is_kept = np.diff(counts, axis=1, prepend=0) > 0
    boosts = is_kept / np.sqrt(np.maximum(chances, 1e-30))
    kept = np.argsort(~is_kept, 1, "stable")[:, :MAX_PATHS]
    return gains[each, kept] * boosts[each, kept, None], delays[each, kept]


def as_ensemble(paths: Paths, antennas: tuple[int, int], normalize: bool) -> Ensemble:
    """The members' mean power is 1. With `normalize`, that of each is."""
    signal = 1 - paths.noise
    scales = 1 / signal if normalize else paths.levels / np.mean(paths.levels * signal)
    members = []
    for gains, delays, powers, scale in zip(
        paths.gains, paths.delays, paths.powers, scales, strict=True
    ):
        used = np.flatnonzero(powers)
        used = used[np.argsort(delays[used], kind="stable")]
        rays = gains[used].astype(complex).reshape(-1, *antennas)
        rays /= np.sqrt(np.mean(np.abs(rays) ** 2, (1, 2), keepdims=True))
        profile = CorrelationDelayProfile(
            delays[used], powers[used] * scale, k_factor=math.inf, normalize=normalize
        )
        members.append(with_matrices(profile, TapMatrices.of_paths(rays)))
    return Ensemble(members)
