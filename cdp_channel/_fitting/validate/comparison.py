"""A sample of the user's data beside draws of a profile."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..._fading.sampling import sample_cir
from ..._model.correlation import adjoint
from ..._model.profile import CorrelationDelayProfile
from ..data.path_loss import at_unit_power
from ..data.shapes import evenly_spaced
from ..estimate.coefficients import NUM_FOLDS, FitTarget
from .figures import FrequencyPairs

SNR_DB = np.arange(0.0, 31.0, 5.0)
OUTAGE = 0.1

_DRAWN = 3_000_000  # Coefficients in the draws of a kind of profile, over all folds.
_MAX_COVARIANCE_SIZE = 1024


@dataclass(frozen=True, kw_only=True)
class Source:
    """A sample of the user's data."""

    responses: Array  # [snapshots, frequencies, N_r, N_t]
    frequencies: Array
    folds: Array  # Of those snapshots.
    frequency_pairs: FrequencyPairs
    correlations: Array  # [some snapshots, distances], over those pairs
    num_snapshots: int
    power: float
    noise_power: float
    compared_noise: float  # The part of it that `responses` hold.
    is_normalized: bool  # Path loss was taken out, so snapshots are compared at one power.


@dataclass(frozen=True)
class Draws:
    """Of one profile."""

    responses: Array  # Like the source's.
    taps: Array  # [snapshots, antenna pairs, taps]
    delays: Array


def capacities(h: Array) -> Array:
    """Capacity [..., SNR], from one eigendecomposition for all SNRs."""
    h = h.astype(np.complex128)
    gram = adjoint(h) @ h if h.shape[-2] >= h.shape[-1] else h @ adjoint(h)
    modes = np.maximum(np.linalg.eigvalsh(gram), 0) / h.shape[-1]
    return np.stack([np.log2(1 + 10 ** (snr / 10) * modes).sum(-1) for snr in SNR_DB], -1)


def worst_difference(errors: Array, what: str = "capacity") -> str:
    """A sentence on the relative errors in capacity at `SNR_DB`."""
    worst = int(np.argmax(np.abs(errors)))
    return (
        f"The model's {what} differs from the source's by {errors[worst]:+.1%} at "
        f"{SNR_DB[worst]:g} dB."
    )


def white_noise(shape: tuple[int, ...], seed: int) -> Array:
    return (
        np.random.default_rng([1, seed]).standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5
    )


def _directions(h: Array) -> Array:
    flat = h.reshape(len(h), -1).astype(np.complex128)
    flat = flat[np.abs(flat).any(1)]
    return flat / np.linalg.norm(flat, axis=1, keepdims=True)


def _distances(h: Array) -> Array:
    """`1 - |cos|²` of the angle between each two snapshots."""
    flat = _directions(h)
    return 1 - np.abs((flat @ adjoint(flat))[np.triu_indices(len(flat), 1)]) ** 2


class SampleCovariance:
    """Over the antenna pairs of matrices [..., N_r, N_t], with a trace of 1.

    `a @ b` is the inner product of two such covariances.
    """

    def __init__(self, h: Array) -> None:
        rows = h.reshape(-1, h.shape[-2] * h.shape[-1])
        self.rows = (rows / max(np.linalg.norm(rows), 1e-300)).astype(np.complex64)

    @functools.cached_property
    def matrix(self) -> Array:
        return adjoint(self.rows) @ self.rows

    def __matmul__(self, other: SampleCovariance) -> float:
        if self.rows.shape[1] > _MAX_COVARIANCE_SIZE:  # There are then fewer rows than pairs.
            return float(np.sum(np.abs(self.rows @ adjoint(other.rows)) ** 2, dtype=float))
        return float(np.vdot(self.matrix.astype(complex), other.matrix).real)


class Comparison:
    """The source at unit power, and draws of any profile made to look like it."""

    def __init__(self, source: Source) -> None:
        self.source, self.noise = source, source.compared_noise / source.power
        self.h = self._as_compared(source.responses / math.sqrt(source.power))
        rates = capacities(self.h)
        self.capacity, self._outage = rates.mean((0, 1)), np.quantile(rates, OUTAGE, (0, 1))
        # Both sides are at unit power, so what varies with a snapshot's power is no uncertainty.
        rates, power = rates.mean(1), np.vander(np.mean(np.abs(self.h) ** 2, (1, 2, 3)), 2)
        scatter = rates - power @ np.linalg.lstsq(power, rates, rcond=1e-6)[0]
        self._deviation = scatter.std(0) / self.capacity

    def _as_compared(self, h: Array) -> Array:
        return at_unit_power(h) * math.sqrt(1 + self.noise) if self.source.is_normalized else h

    def uncertainty(self, num_effective: float) -> Array:
        """The relative standard error of the source's capacity."""
        return self._deviation / math.sqrt(min(num_effective, len(self.h)))

    def _with_noise(self, taps: Array, delays: Array, frequencies: Array, seed: int) -> Array:
        """Responses [snapshots, antenna pairs, frequencies] of unit power, plus the noise."""
        phases = np.exp(-2j * np.pi * np.outer(delays, frequencies)).astype(np.complex64)
        h = (taps.reshape(-1, delays.size) @ phases).reshape(*taps.shape[:2], -1)
        h = h / np.sqrt(np.mean(np.abs(h) ** 2, dtype=float))
        return h + math.sqrt(self.noise) * white_noise(h.shape, seed) if self.noise else h

    def draws(self, profile: CorrelationDelayProfile, target: FitTarget, fold: int) -> Draws:
        """A fold's share of the draws, always from the same random numbers."""
        count = min(max(_DRAWN // (self.h[0, 0].size * profile.num_taps), 100), 20_000)
        count = -(-min(count, max(_DRAWN // self.h[0].size, 100)) // NUM_FOLDS)
        taps = sample_cir(profile, count, **target.arrays, seed=fold)[0]
        taps = taps.reshape(count, -1, profile.num_taps)
        h = self._with_noise(taps, profile.delays, self.source.frequencies, fold)
        h = np.moveaxis(h.reshape(count, *self.h.shape[2:], -1), -1, 1)
        return Draws(self._as_compared(h), taps, profile.delays)

    def correlations(self, draws: Draws) -> Array:
        """Like the source's."""
        pairs = self.source.frequency_pairs
        count = min(max(2**20 // (draws.taps.shape[1] * pairs.frequencies.size), 16), 1000)
        return pairs.correlations(
            self._with_noise(draws.taps[:count], draws.delays, pairs.frequencies, 0)
        )

    def model_rates(self, draws: Array) -> Array:
        """Capacities [matrices, SNRs]."""
        # Every frequency has the same distribution, so few are needed where the draws are many.
        some = draws[:, evenly_spaced(draws.shape[1], math.ceil(4000 / len(draws)))]
        signal = np.mean(np.abs(some) ** 2, dtype=float) / (1 + self.noise)
        return capacities(some / math.sqrt(signal)).reshape(-1, SNR_DB.size)

    def outage_errors(self, model_rates: Array) -> Array:
        return np.quantile(model_rates, OUTAGE, 0) / np.maximum(self._outage, 1e-12) - 1

    @functools.cached_property
    def _folds(self) -> list[SampleCovariance]:
        return [SampleCovariance(self.h[self.source.folds == fold]) for fold in range(NUM_FOLDS)]

    def covariance_errors(self, draws_by_fold: list[Array]) -> tuple[float, float]:
        """The distance of the covariances that fresh data would show, over the source's norm.

        The first is for a profile from all of the data, and the second for one from endless data.

        The square of a sample covariance holds its sampling error, and the product of two
        independent ones does not. So only such products are used. A profile's own sampling error
        adds to its distance from the fold that it did not see, and lessens that from the others.
        """
        if np.unique(self.source.folds).size < NUM_FOLDS:
            return 0.0, 0.0
        is_unseen = np.eye(NUM_FOLDS, dtype=bool)
        size = np.array([[a @ b for a in self._folds] for b in self._folds])[~is_unseen].mean()
        halves = [[*map(SampleCovariance, np.array_split(draws, 2))] for draws in draws_by_fold]
        own = np.mean([first @ second for first, second in halves])
        cross = np.array([[(m @ x + n @ x) / 2 for x in self._folds] for m, n in halves])
        unseen, seen = (size + own - 2 * cross[which].mean() for which in (is_unseen, ~is_unseen))
        of_shape, of_sampling = (unseen + seen) / 2, max(unseen - seen, 0) / 2
        squares = of_shape + of_sampling * (NUM_FOLDS - 1) / NUM_FOLDS, of_shape
        first, second = (math.sqrt(max(x, 0) / max(size, 0.5 / self.h[0, 0].size)) for x in squares)
        return first, second

    def effective_snapshots(self, draws: Array, has_only_rays: bool) -> float:
        """From how much more often two snapshots are near copies than two draws of the model are.

        A `has_only_rays` model has pure rays alone.
        """
        count, h = self.source.num_snapshots, self.h
        of_source = _distances(h[np.random.default_rng(2).permutation(len(h))[:600]])
        of_model = _distances(draws[:300])
        near = np.median(of_model) / 3
        if near < 1e-6:  # The model has one degree of freedom, so only the power tells them apart.
            if has_only_rays or self.source.is_normalized:
                return float(count)  # There is one power, and no more to see.
            power = np.sum(np.abs(h) ** 2, (1, 2, 3))
            change = np.sum(np.diff(power) ** 2) / max(2 * power.var() * power.size, 1e-300)
            # The count for a first-order process whose neighbours correlate by 1 - change.
            return float(np.clip(power.size * change / max(2 - change, 1), 1, count))
        if not of_source.size:
            return 1.0
        twins, flat = (
            max(np.mean(of_source < near) - 2 * np.mean(of_model < near), 0),
            _directions(h),
        )
        # Data with fewer dimensions than the model has near pairs too. But those are not most
        # pairs, nor neighbours in time, nor mostly much nearer still.
        in_turn = np.mean(1 - np.abs(np.sum(flat[1:] * flat[:-1].conj(), 1)) ** 2 < near) > 0.5
        copies = twins > 0.3 or in_turn or np.mean(of_source < near / 5) > twins / 2
        return max(1 / (1 / count + (twins if copies else 0)), 1.0)
