"""The very profile that a fit returns, beside a sample of its data.

A profile cannot learn the capacity or the selectivity of single snapshots, so those are compared on
all of them. It can learn their covariance. That is found by cross-validation: each third of the
data is compared with a profile from the other two.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..._fading.sampling import sample_cir
from ..._model.ensemble import Ensemble
from ..._model.profile import CorrelationDelayProfile
from ..data.band import frequency_responses
from ..data.path_loss import at_unit_power
from ..data.shapes import evenly_spaced
from ..estimate.coefficients import NUM_FOLDS, FitTarget
from .figures import DelayProfile, FrequencyPairs, SampleCovariance, as_matrices, capacities

OUTAGE = 0.1

_DRAWN = 3_000_000  # Complex numbers in the draws of a profile.


@dataclass(frozen=True, kw_only=True)
class Source:
    """A sample of the user's data, whose signal has a mean power of 1."""

    matrices: Array  # [snapshots, frequencies, N_r, N_t]
    frequencies: Array  # Hertz.
    folds: Array  # Of those snapshots.
    frequency_pairs: FrequencyPairs
    correlations: Array  # [some snapshots, distances], over those pairs
    delay_profile: DelayProfile | None = None  # Only frequency responses need it.
    num_snapshots: int
    noise: float
    is_normalized: bool = False  # Path loss was taken out, so snapshots are compared at one power.
    # For an ensemble, whose members are all compared at one power:
    member_noise: Array | None = None  # The share of noise in each member's snapshot.
    member_folds: Array | None = None

    def as_compared(self, h: Array) -> Array:
        return at_unit_power(h) * math.sqrt(1 + self.noise) if self.is_normalized else h

    @functools.cached_property
    def h(self) -> Array:
        return self.as_compared(self.matrices)

    @functools.cached_property
    def rates(self) -> Array:
        """Capacities [snapshots, frequencies, SNRs]."""
        return capacities(self.h)

    def uncertainty(self, num_effective: float) -> Array:
        """The relative standard error of the mean capacity, [SNRs]."""
        # Both sides are at unit power, so what varies with a snapshot's power is no uncertainty.
        rates, power = self.rates.mean(1), np.vander(np.mean(np.abs(self.h) ** 2, (1, 2, 3)), 2)
        scatter = rates - power @ np.linalg.lstsq(power, rates, rcond=1e-4)[0]
        return scatter.std(0) / rates.mean(0) / math.sqrt(min(num_effective, len(rates)))


class Draws:
    """Draws of a profile that look like the source: on its frequencies, and with its noise."""

    def __init__(
        self,
        source: Source,
        profile: CorrelationDelayProfile | Ensemble,
        target: FitTarget,
        seed: int = 0,
        share: float = 1.0,  # Of the usual number of draws.
    ) -> None:
        _, num_frequencies, *antennas = source.matrices.shape
        self._source, self._seed = source, seed
        size = math.prod(antennas) * max(profile.num_taps, num_frequencies)
        if source.member_noise is not None:  # Each draw has delays of its own.
            size = max(size, profile.num_taps * num_frequencies // 4)
        count = math.ceil(share * min(max(_DRAWN // size, 100), 20_000))
        arrays = target.arrays if source.member_noise is None else {}
        a, tau, labels = sample_cir(profile, count, **arrays, seed=seed, return_labels=True)
        self._taps, self.members = a.reshape(count, -1, profile.num_taps), labels["member"].ravel()
        if source.member_noise is None:
            self._delays, shares = tau[:1, 0, 0], np.full(count, source.noise / (1 + source.noise))
        else:
            self._taps = at_unit_power(self._taps)
            self._delays, shares = tau[:, 0, 0], source.member_noise[self.members]
        self._noise_shares = shares[:, None, None].astype(np.float32)
        h = self._responses(source.frequencies, count)
        self.h = source.as_compared(as_matrices(h, tuple(antennas)))

    def _responses(self, hertz: Array, count: int) -> Array:
        """[draws, antenna pairs, frequencies], of the first `count` draws."""
        h = frequency_responses(self._taps[:count], self._delays[:count], hertz)
        h /= math.sqrt(np.mean(np.abs(h) ** 2, dtype=float))
        if not self._source.noise:
            return h
        white = np.random.default_rng([1, self._seed]).standard_normal((*h.shape, 2), np.float32)
        shares = self._noise_shares[:count]
        h = np.sqrt(1 - shares) * h + np.sqrt(shares / 2) * white.view(np.complex64)[..., 0]
        return h * math.sqrt(1 + self._source.noise)

    @functools.cached_property
    def correlations(self) -> Array:
        """Like the source's."""
        pairs = self._source.frequency_pairs
        size = max(self._taps.shape[1], 4) * pairs.frequencies.size
        count = min(max(3 * 2**20 // size, 48), 3000)
        return pairs.correlations(self._responses(pairs.frequencies, count))

    @functools.cached_property
    def rates(self) -> Array:
        """Capacities [matrices, SNRs]."""
        # Every frequency has the same distribution, so few are needed where the draws are many.
        wanted = 4000 if self._source.member_noise is None else 20_000
        some = self.h[:, evenly_spaced(self.h.shape[1], math.ceil(wanted / len(self.h)))]
        signal = np.mean(np.abs(some) ** 2, dtype=float) / (1 + self._source.noise)
        rates = capacities(some / math.sqrt(signal))
        return rates.reshape(-1, rates.shape[-1])


@dataclass(frozen=True)
class Comparison:
    """`without_folds` has a profile from all but each fold. An ensemble just leaves members out."""

    source: Source
    profile: CorrelationDelayProfile | Ensemble
    target: FitTarget
    without_folds: list[CorrelationDelayProfile]

    @functools.cached_property
    def draws(self) -> Draws:
        return Draws(self.source, self.profile, self.target)

    @property
    def capacity_errors(self) -> Array:
        """Relative, at each SNR."""
        return self.draws.rates.mean(0) / self.source.rates.mean((0, 1)) - 1

    @property
    def outage_errors(self) -> Array:
        of_source = np.maximum(np.quantile(self.source.rates, OUTAGE, (0, 1)), 1e-12)
        return np.quantile(self.draws.rates, OUTAGE, 0) / of_source - 1

    @property
    def selectivity_errors(self) -> Array:
        """In the correlation between two frequencies, at each distance."""
        return self.draws.correlations.mean(0) - self.source.correlations.mean(0)

    @functools.cached_property
    def gain_error(self) -> float:
        """Decibels between the antennas whose powers the model misses most, at the worse end."""
        of_source, of_model = (np.mean(np.abs(x.h) ** 2, (0, 1)) for x in (self.source, self.draws))
        ratios = (of_source.mean(axis) / np.maximum(of_model.mean(axis), 1e-30) for axis in (0, 1))
        return max(float(np.ptp(10 * np.log10(ratio + 1e-30))) for ratio in ratios)

    def _draws_without(self, fold: int) -> Array:
        if self.source.member_folds is None:
            return Draws(self.source, self.without_folds[fold], self.target, fold, 1 / NUM_FOLDS).h
        return self.draws.h[self.source.member_folds[self.draws.members] != fold]

    @functools.cached_property
    def covariance_errors(self) -> tuple[float, float]:
        """The distance of the covariances that fresh data would show, over the source's norm.

        The first is for the profile, and the second for one from endless data.

        The square of a sample covariance holds its sampling error, and the product of two
        independent ones does not. So only such products are used. A profile's own sampling error
        adds to its distance from the fold that it did not see, and lessens that from the others.
        """
        h, is_unseen = self.source.h, np.eye(NUM_FOLDS, dtype=bool)
        if np.unique(self.source.folds).size < NUM_FOLDS:
            return 0.0, 0.0
        folds = [SampleCovariance(h[self.source.folds == fold]) for fold in range(NUM_FOLDS)]
        size = np.array([[a @ b for a in folds] for b in folds])[~is_unseen].mean()
        halves = [
            [SampleCovariance(half) for half in np.array_split(self._draws_without(fold), 2)]
            for fold in range(NUM_FOLDS)
        ]
        own = np.mean([first @ second for first, second in halves])
        cross = np.array([[(m @ x + n @ x) / 2 for x in folds] for m, n in halves])
        unseen, seen = (size + own - 2 * cross[which].mean() for which in (is_unseen, ~is_unseen))
        of_shape, of_sampling = (unseen + seen) / 2, max(unseen - seen, 0) / 2
        squares = of_shape + of_sampling * (NUM_FOLDS - 1) / NUM_FOLDS, of_shape
        first, second = (math.sqrt(max(x, 0) / max(size, 0.5 / h[0, 0].size)) for x in squares)
        return first, second
