"""Rare outages, from a pool of fades whose score is their lack of capacity.

A pilot fixes the pool's levels. Each round then estimates the chance that the capacity is below
each of some rates. For the outage probability that is the user's rate. For the outage capacity they
are rates around the pilot's guess, between which the estimates and their limits are interpolated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .... import _threads
from ...._array import Array
from ...._capacity.rates import capacity
from ...._fading.projections import Subcarriers
from ...engine.scheduler import PlainResult, StagedWork, Stages, Task
from ...estimators.steering.pool import Level, Pool, fill_pool
from ...statistics.intervals import Interval
from ...statistics.rounds import MIN_ROUNDS, RoundTotals, next_stage_size, rarest_member
from ..probes import Probes
from .prepared import PreparedProfile

_POOL_SIZE = 2000
_STREAM = 3  # It keeps these seeds apart from those of the other pieces.
_AROUND = 2 ** np.linspace(-2.5, 2.5, 41)  # The guessed probabilities of the rates, over `outage`.


@dataclass
class Levels(PlainResult):
    """Users' checkpoints hold these fields by name. Without rates, no pool can be filled."""

    levels: list[list[float]]
    rates: list[float]


@dataclass
class Shares(PlainResult):
    """One round: the fields of a `RoundTotals` for each rate."""

    totals: list[dict[str, Any]]


def _pool(profile: PreparedProfile, snr_db: float, levels: Any, *key: int) -> Pool | None:
    settings = profile.settings
    grid = Subcarriers(settings.num_subcarriers, settings.subcarrier_spacing or 1.0)
    probes = Probes(profile.generator, grid)
    if probes.width is None:
        return None

    def lack_of_capacity(h: Array) -> Array:
        return -capacity(settings.precoded(np.moveaxis(h[:, 0], -1, 1)), snr_db).mean(1)

    seed = np.random.SeedSequence(settings.seed, spawn_key=(*key, _STREAM))
    size = min(_POOL_SIZE, max(settings.max_draws // MIN_ROUNDS, 2))
    with _threads.one_blas_thread():
        return fill_pool(
            lambda white: probes.apply(lack_of_capacity, white),
            probes.width,
            size,
            np.random.default_rng(seed),
            levels,
            keeps_white=False,
        )


def find_levels(profile: PreparedProfile, snr_db: float, number: int, rate: float | None) -> Levels:
    """For that rate, or with None for the outage capacity."""
    outage = profile.settings.outage

    def is_deep_enough(level: float, probability: float) -> bool:
        return probability <= outage * _AROUND[0] if rate is None else level >= -rate

    if (pool := _pool(profile, snr_db, is_deep_enough, number, 0)) is None:
        return Levels([], [])
    order = np.argsort(-pool.scores)
    shares, capacities = np.cumsum(pool.weights[order]), -pool.scores[order]
    guesses = np.interp(outage * _AROUND, shares, capacities).tolist()
    least = guesses[len(guesses) // 2] if rate is None else rate
    levels = [list(level) for level in pool.levels if level.score < -least]
    return Levels(levels, guesses if rate is None else [rate])


def run_round(
    profile: PreparedProfile, snr_db: float, number: int, found: Levels, index: int
) -> Shares:
    pool = _pool(profile, snr_db, [Level(*level) for level in found.levels], number, index + 1)
    assert pool is not None
    below = (pool.weights * (-pool.scores < rate) for rate in found.rates)
    return Shares([RoundTotals.of(x, pool.ancestors, pool.num_ancestors).document() for x in below])


class RareOutage:
    """The outage probability of one point at `rate`, or with None its outage capacity."""

    def __init__(
        self, profile: PreparedProfile, snr_db: float, number: int, rate: float | None
    ) -> None:
        self._settings, self._rarest_member = profile.settings, 1.0
        self._rates: list[float] = []
        self._totals: list[RoundTotals] = []
        self.work = StagedWork(self._stages(profile, snr_db, number, rate), lambda: self.closeness)

    def _stages(
        self, profile: PreparedProfile, snr_db: float, number: int, rate: float | None
    ) -> Stages[None]:
        (found,) = yield [Task(find_levels, Levels, (profile, snr_db, number, rate))]
        self._rates, self._totals = found.rates, [RoundTotals() for _ in found.rates]
        self._rarest_member, size = rarest_member(profile.links), MIN_ROUNDS
        while self._rates and size > 0:
            done = self._deciding.num_rounds
            arguments = ((profile, snr_db, number, found, done + index) for index in range(size))
            yield [Task(run_round, Shares, each, self._add) for each in arguments]
            totals = self._deciding
            if self.closeness >= 1 or not totals.rate:
                return
            affordable = self._settings.max_draws * totals.num_rounds // totals.ancestors
            size = next_stage_size(totals.num_rounds, self.closeness)
            size = min(size, affordable - totals.num_rounds)

    def _add(self, shares: Shares) -> None:
        for totals, saved in zip(self._totals, shares.totals, strict=True):
            totals.add(RoundTotals.from_document(saved))

    @property
    def _deciding(self) -> RoundTotals:
        return min(self._totals, key=lambda totals: abs(totals.rate - self._settings.outage))

    @property
    def closeness(self) -> float:
        """About the share of its rounds that it has had. From 1 on it has converged."""
        if not self._totals:
            return 0.0
        goal = self._settings.relative_error or 1.0, self._settings.confidence
        return self._deciding.closeness(*goal, self._rarest_member)

    def probability(self, counted: Interval) -> Interval:
        """Where a few weights carry the estimate, only `counted` gives an upper limit."""
        if not self._totals or not self._deciding.rate:
            return counted
        rate, low, high = self._deciding.interval(self._settings.confidence)
        is_carried = self._deciding.is_carried(self._rarest_member)
        return rate, low, high if is_carried else max(high, counted[2])

    def capacity(self, counted: Interval) -> Interval:
        """The rates at which the probability and its limits are `outage`."""
        outage, confidence = self._settings.outage, self._settings.confidence
        kept = [i for i, x in enumerate(self._totals) if x.is_carried(self._rarest_member)]
        if len(kept) < 2:
            return counted
        rates = np.array(self._rates)[kept]
        estimates, lows, highs = np.array([self._totals[i].interval(confidence) for i in kept]).T

        def rate_at(shares: Array, below: float, above: float) -> float:
            logs = np.maximum.accumulate(np.log(shares))
            return float(np.interp(math.log(outage), logs, rates, below, above))

        if math.isnan(estimate := rate_at(estimates, math.nan, math.nan)):
            return counted
        low, high = (
            rate_at(highs, 0.0, estimate),
            rate_at(lows, estimate, max(counted[2], estimate)),
        )
        return estimate, low, high
