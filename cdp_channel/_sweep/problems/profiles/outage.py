"""Rare outages, from a pool of fades whose score is their lack of capacity.

A tuning run fixes the pool's levels. Each round then estimates the chance that the capacity is
below each of some rates. For the outage probability that is the user's rate. For the outage
capacity they are rates around the tuning run's guess, between which the estimates and their limits
are interpolated.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from .... import _threads
from ...._array import Array
from ...._capacity.rates import capacity
from ...._pools.fades import Fades
from ...._pools.pool import Pool, Scoring
from ...._pools.probes import at_one_time, rarest_member
from ...._pools.strata import Stratum, Survey, fill_strata
from ...engine.jobs import Job, Kind, Plan, result_of
from ...estimators import notes
from ...estimators.series import Series
from ...statistics.intervals import Interval
from ...statistics.rounds import MIN_ROUNDS, RoundTotals
from ...statistics.totals import Totals, each_added, joined_by
from .prepared import PreparedProfile

_POOL_SIZE = 2000
_AROUND = 2 ** np.linspace(-2.5, 2.5, 41)  # The guessed probabilities of the rates, over `outage`.


@dataclass
class OutageTuning:
    """Without rates, no pool can be filled."""

    strata: list[Stratum] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    variance: float = math.inf  # That of a round, over the square of the probability.


@dataclass
class Shares(Totals):
    """The draws that are below each rate."""

    by_rate: list[RoundTotals] = field(default_factory=list, metadata=joined_by(each_added))


def _problem(profile: PreparedProfile, snr_db: float) -> tuple[Scoring, Fades] | None:
    """The lack of capacity, and the fades that have it."""
    settings = profile.settings
    if (fades := at_one_time(profile.generator, settings.grid)) is None:
        return None
    snr_db += 10 * math.log10(profile.generator.links.mean_power)

    def lack_of_capacity(h: Array) -> Array:
        return -capacity(settings.precoded(np.moveaxis(h[:, :, :, 0], -1, 1)), snr_db).mean(1)

    return functools.partial(fades.apply, lack_of_capacity), fades


def _below(pool: Pool, rate: float) -> RoundTotals:
    return RoundTotals.of(pool.weights * (-pool.scores < rate), pool.ancestors, pool.num_ancestors)


def run_tuning(
    profile: PreparedProfile, snr_db: float, index: int, size: int, rate: float, outage: float
) -> OutageTuning:
    """For that rate, or if it is 0 for the capacity at that `outage`."""

    def is_deep_enough(level: float, probability: float) -> bool:
        return level >= -rate if rate else probability <= outage * _AROUND[0]

    rng = profile.random(_TUNING.name, snr_db, index)
    if (problem := _problem(profile, snr_db)) is None:
        return OutageTuning()
    with _threads.one_blas_thread():
        survey = Survey(*problem, size, rng, is_deep_enough, keeps_white=False)
    pool = survey.pool
    order = np.argsort(-pool.scores)
    shares, capacities = np.cumsum(pool.weights[order]), -pool.scores[order]
    rates = [rate] if rate else np.interp(outage * _AROUND, shares, capacities).tolist()
    middle = rates[len(rates) // 2]
    strata = survey.strata(lambda scores: -scores < middle)
    return OutageTuning(strata, rates, _below(pool, middle).variance_of_a_round)


def run_round(
    profile: PreparedProfile, snr_db: float, index: int, size: int, tuning: OutageTuning
) -> Shares:
    problem, rng = _problem(profile, snr_db), profile.random(_ROUND.name, snr_db, index)
    assert problem is not None
    with _threads.one_blas_thread():
        pool = fill_strata(*problem, size, rng, tuning.strata, keeps_white=False)
    return Shares([_below(pool, rate) for rate in tuning.rates])


_TUNING = Kind("tuning of an outage", run_tuning, OutageTuning)
_ROUND = Kind("round of an outage", run_round, Shares)


class RareOutage:
    """The outage probability of one point at `rate`, or with None its outage capacity."""

    def __init__(self, profile: PreparedProfile, snr_db: float, rate: float | None) -> None:
        self._profile, self._snr_db, self._rate = profile, snr_db, rate
        settings = self._settings = profile.settings
        self._goal = settings.goal
        self._rarest_member = rarest_member(profile.links)
        self._size = size = min(_POOL_SIZE, max(settings.max_draws // MIN_ROUNDS, 2))
        self._rounds = Series(_ROUND, profile, snr_db, Shares(), lambda _: size)
        self._rates: list[float] = []

    def plan(self) -> Plan[None]:
        settings, size, rounds = self._settings, self._size, self._rounds
        wanted = (self._rate, 0.0) if self._rate else (0.0, settings.outage)
        tuning = yield from result_of(Job(_TUNING, self._profile, self._snr_db, 0, (size, *wanted)))
        if not tuning.rates:
            return
        self._rates, rounds.arguments = tuning.rates, (tuning,)
        planned = self._goal.rounds_needed(tuning.variance)

        def is_enough() -> bool:
            if rounds.num_jobs < MIN_ROUNDS:
                return False
            is_due = rounds.num_jobs >= planned or math.isinf(planned)
            return not self._deciding.rate or (is_due and self.progress >= 1)

        yield from rounds.extend(max(settings.max_draws // size, MIN_ROUNDS) * size, is_enough)

    @property
    def _totals(self) -> list[RoundTotals]:
        return self._rounds.totals.by_rate

    @property
    def _deciding(self) -> RoundTotals:
        return min(self._totals, key=lambda totals: abs(totals.rate - self._settings.outage))

    @property
    def progress(self) -> float:
        if not self._totals:
            return 0.0
        return self._goal.weighted_progress(self._deciding, self._rarest_member)

    def probability(self, counted: Interval) -> tuple[Interval, str]:
        """With a note if a few weights carry it. Only `counted` then gives an upper limit."""
        if not self._totals or not self._deciding.rate:
            return counted, ""
        rate, low, high = self._deciding.interval(self._settings.confidence)
        if self._deciding.trust(self._rarest_member) >= 1:
            return (rate, low, high), ""
        return (rate, low, max(high, counted[2])), notes.FEW_WEIGHTS

    def capacity(self, counted: Interval) -> Interval:
        """The rates at which the probability and its limits are `outage`."""
        outage, confidence = self._settings.outage, self._settings.confidence
        kept = [i for i, x in enumerate(self._totals) if x.trust(self._rarest_member) >= 1]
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
