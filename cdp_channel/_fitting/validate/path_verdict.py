"""Paths with new phases, beside snapshots from which they were not taken.

Every snapshot is compared at unit power. A member keeps its power exactly, so that needs no test,
and path loss would only drown the comparison.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..data.shapes import evenly_spaced
from ..diagnose.observations import is_at_rest
from ..estimate.members import Paths
from .comparison import (
    OUTAGE,
    SNR_DB,
    SampleCovariance,
    capacities,
    white_noise,
    worst_difference,
)
from .figures import FrequencyPairs
from .trial import MAX_ERROR

MAX_OUTAGE_ERROR = 0.10
MAX_STANDARD_ERROR = 0.04  # Of the mean capacity. With more, a verdict would say little.

_DRAWS = 2000  # At least so many, over all members.
_BLOCK = 2**20  # Complex numbers handled at a time.
_SHUFFLES = 30


@dataclass(frozen=True)
class Probe:
    """The frequencies at which snapshots are compared: `spread` for capacity, and pairs."""

    spread: Array  # Hertz.
    frequency_pairs: FrequencyPairs
    antennas: tuple[int, int]

    @property
    def frequencies(self) -> Array:
        return np.r_[self.spread, self.frequency_pairs.frequencies]

    @property
    def block_size(self) -> int:
        return max(_BLOCK // (self.antennas[0] * self.antennas[1] * self.frequencies.size), 1)

    def observe(self, h: Array) -> Observed:
        """From responses [n, antenna pairs, frequencies]."""
        spread, paired = np.split(h, [self.spread.size], 2)
        matrices = spread.swapaxes(1, 2).reshape(len(h), -1, *self.antennas).astype(np.complex64)
        return Observed(matrices, capacities(matrices), self.frequency_pairs.correlations(paired))


@dataclass(frozen=True)
class Observed:
    """What is compared of n snapshots."""

    matrices: Array  # [n, frequencies, N_r, N_t]
    rates: Array  # [n, frequencies, SNRs]
    correlations: Array  # [n, distances]

    @classmethod
    def joined(cls, parts: list[Observed]) -> Observed:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def responses(paths: Paths, frequencies: Array, phases: Array | float = 0.0) -> Array:
    """[n, antenna pairs, frequencies], with each path turned by its phase in cycles."""
    cycles = np.asarray(phases)[..., None] - paths.delays[..., None] * frequencies
    return paths.gains.swapaxes(1, 2) @ np.exp(2j * np.pi * cycles).astype(np.complex64)


def redrawn(paths: Paths, probe: Probe) -> Observed:
    """Every member equally often with new phases, and with the noise that its snapshot had."""
    rng, count = np.random.default_rng(0), len(paths.gains)
    most_draws = 16 * _BLOCK // (paths.gains.shape[2] * probe.frequencies.size)
    members = np.tile(np.arange(count), -(-min(_DRAWS, most_draws) // count))
    size, parts = min(probe.block_size, 256), []
    for start in range(0, members.size, size):
        block = paths[members[start : start + size]]
        h = responses(block, probe.frequencies, rng.random(block.delays.shape))
        parts.append(
            probe.observe(h + np.sqrt(block.noise)[:, None, None] * white_noise(h.shape, start))
        )
    return Observed.joined(parts)


def _figures(rates: Array, correlations: Array) -> Array:
    """The logs of the mean and of the outage capacities, and the correlations, in one row."""
    outage = np.maximum(np.quantile(rates, OUTAGE, (0, 1)), 1e-12)
    return np.r_[np.log(rates.mean((0, 1))), np.log(outage), correlations.mean(0)]


def _between_halves(fitted: Observed, judging: Observed) -> Array:
    """How much the halves' figures differ by chance, found by tossing the coins again."""
    count, differences = len(fitted.rates), []
    rates = np.stack([fitted.rates, judging.rates])
    correlations = np.stack([fitted.correlations, judging.correlations])
    for coins in np.random.default_rng(1).integers(2, size=(_SHUFFLES, count)):
        halves = ((side, np.arange(count)) for side in (coins, 1 - coins))
        differences.append(np.subtract(*(_figures(rates[x], correlations[x]) for x in halves)))
    return np.sqrt(np.mean(np.square(differences), 0))


def _of_one_draw(model: Observed) -> Array:
    """The same for one place at rest, all of whose snapshots are one draw of its phases."""
    draws = evenly_spaced(len(model.rates), 200)
    return np.std([_figures(model.rates[[i]], model.correlations[[i]]) for i in draws], 0)


class Verdict:
    """`fitted` are the snapshots of the `model`'s members, and `judging` their neighbours."""

    def __init__(self, probe: Probe, fitted: Observed, judging: Observed, model: Observed) -> None:
        self._probe, self.judging, self.model = probe, judging, model
        parts = [SNR_DB.size, 2 * SNR_DB.size]
        of_source, of_model = (_figures(x.rates, x.correlations) for x in (judging, model))
        mean, outage, correlation = np.split(of_model - of_source, parts)
        self.errors, self.outage_errors = np.expm1(mean), np.expm1(outage)
        self.selectivity_error = float(np.abs(correlation).max())
        h = np.concatenate([fitted.matrices, judging.matrices])
        self.is_one_place = is_at_rest(h.reshape(*h.shape[:2], -1).swapaxes(1, 2))
        deviations = _of_one_draw(model) if self.is_one_place else _between_halves(fitted, judging)
        self._chance = np.split(deviations, parts)

    def covariance_error(self) -> float:
        source, model = (SampleCovariance(x.matrices) for x in (self.judging, self.model))
        return float(
            np.sqrt(max(1 + (model @ model - 2 * (model @ source)) / (source @ source), 0))
        )

    def mismatch(self) -> str | None:
        mean, outage, correlation = self._chance
        source, model = (x.correlations.mean(0) for x in (self.judging, self.model))
        found = [self._probe.frequency_pairs.mismatch(source, model, correlation)]
        if (np.abs(self.outage_errors) > MAX_OUTAGE_ERROR + 3 * outage).any():
            found.append(worst_difference(self.outage_errors, f"{OUTAGE:.0%} outage capacity"))
        if (np.abs(self.errors) > MAX_ERROR + 2 * mean).any():
            found.append(worst_difference(self.errors))
        if any(found):
            return (
                f"{' '.join(filter(None, found[::-1]))} Likely cause: the paths do not fade "
                "independently, as when the band is too narrow to tell them apart."
            )
        if mean.max() > MAX_STANDARD_ERROR and not self.is_one_place:
            return (
                f"Too few snapshots for how much they differ: two halves of them are about "
                f"{mean.max():.0%} apart in capacity by chance, so the ensemble cannot be judged."
            )
        return None
