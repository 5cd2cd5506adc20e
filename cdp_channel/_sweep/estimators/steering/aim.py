"""What a tuning run fixes for all rounds of a point: its causes, their pools and their examples."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ...._array import Array
from ...._pools.fades import Batch, Fades
from ...._pools.pool import LEAST_PROBABILITY, Scoring
from ...._pools.strata import Stratum, Survey, sturdy_sum
from ...statistics.rounds import RoundTotals
from .. import notes
from ..link import Usage, examples_at_once
from . import wording
from .causes import Cause, cautious_step, step
from .choice import proposal
from .study import Study

PLAIN_SHARE = 1 / 8  # Of a round's examples. They look for failures that steering cannot see.

TUNING_POOL = 160  # On each level of a pool that only supplies fades to learn from.
_SURVEY_SIZE = 384
_LEAST_POOL, _LARGEST_POOL = 96, 768  # On each level, for fades of the usual cost.
_POOL_VARIANCE = 0.3  # What the pools should add to the variance of the link's own luck.
_MOST_FOR_TAILS = 1.5  # By which the wide part of a step may raise the variance that is expected.
_DEEP = 0.1  # A pool ends once its level holds less than this share of the cause's rate.
_NEGLIGIBLE = 0.01  # Of the whole rate. A cause that cautiously expects less gets no pool.
_LEAST_SHARE = 0.06  # Of a round's examples, for each cause.
BLUNT_DB = 2.0
_SHARP_DB = 0.8  # The link's own noise gives a step about this wide.
_NUM_TYPICAL = 32


@dataclass
class Target:
    """One cause at one SNR. Users' checkpoints hold these fields by name."""

    cause: Cause
    words: str
    strata: list[Stratum]
    pool_size: int
    examples: int  # In each round.
    rate: float  # What its step expects, and what the cautious one does.
    cautious_rate: float

    @property
    def is_blunt(self) -> bool:
        """Whether its step is so wide that its features may miss a part of what decides."""
        return self.cause.width_db > BLUNT_DB


@dataclass
class Aim:
    """The same for all causes."""

    obstacle: str = ""  # Why the link cannot be steered, if it cannot.
    usage: Usage = field(default_factory=Usage)
    targets: list[Target] = field(default_factory=list)
    rate: float = 0.0  # The share of examples that the causes expect to fail.
    variance: float = math.inf  # That of a round, over the square of the rate.
    rarest_member: float = 1.0
    has_an_unknown_null: bool = False  # Whether the link fails in a way that no cause explains.
    is_settled: bool = True  # Whether the last search for better causes found little.
    is_surprised: bool = False  # Whether the causes foresaw even the last examples badly.

    @property
    def doubt(self) -> str:
        """Why its causes may miss much of the rate, or ""."""
        if self.has_an_unknown_null:
            return notes.UNEXPLAINED
        return notes.MISJUDGED if self.is_surprised else ""

    @property
    def may_sharpen(self) -> bool:
        """Whether more tuning could help."""
        return any(target.cause.width_db > _SHARP_DB for target in self.targets)


def scoring_of(cause: Cause, fades: Fades, snr_db: float) -> Scoring:
    return functools.partial(fades.apply, lambda h: cause.score(Batch.at(fades, h, snr_db)))


def survey(
    cause: Cause,
    fades: Fades,
    snr_db: float,
    size: int,
    least: float,
    rng: np.random.Generator,
    depth: float = _DEEP,
) -> Survey:
    """Down to where the cause strikes, to the share `depth` of its rate, or to `least`."""
    rate = max(least, LEAST_PROBABILITY) / depth  # At least, by the levels so far.

    def is_deep_enough(score: float, probability: float) -> bool:
        nonlocal rate
        rate = max(rate, probability * float(step(np.array(score))))
        return probability < depth * rate or score > 1

    return Survey(scoring_of(cause, fades, snr_db), fades, size, rng, is_deep_enough)


def _variances(found: Survey, ceiling: float) -> tuple[float, float]:
    """What the link's luck adds for one example, and what the pool adds for one fade a level."""
    pool = found.pool
    squared = ceiling * pool.weights**2 / proposal(pool.weights, pool.scores)
    of_a_probit = special.ndtr(pool.scores)
    # Where the fades grow rare very fast, the wide part of the step would ask for any number.
    rates = [pool.weights @ x + 1e-300 for x in (step(pool.scores), of_a_probit)]
    squares = min(
        squared @ step(pool.scores),
        _MOST_FOR_TAILS * (squared @ of_a_probit) * (rates[0] / rates[1]) ** 2,
    )
    by_ancestor = RoundTotals.of(
        ceiling * pool.weights * step(pool.scores), pool.ancestors, pool.num_ancestors
    )
    return float(squares), by_ancestor.variance * _SURVEY_SIZE


def _typical_failures(found: Survey, study: Study, snr_db: float) -> Batch:
    shares = found.pool.weights * step(found.pool.scores) + 1e-300
    chosen = study.rng.choice(len(shares), _NUM_TYPICAL, p=shares / shares.sum())
    return study.batch_of(found.pool.white(chosen), snr_db)


def aim_at(study: Study, snr_db: float, expected_rate: float) -> Aim:
    causes, surveys, words = study.causes, [], []
    for cause in causes:
        least = expected_rate * _NEGLIGIBLE / 10
        surveys.append(survey(cause, study.fades, snr_db, _SURVEY_SIZE, least, study.rng))
        words.append(wording.described(cause, _typical_failures(surveys[-1], study, snr_db)))
        surveys[-1].forget_fades()  # Two pools at once would take twice the memory.

    def expected(chance: Scoring) -> Array:
        pairs = zip(causes, surveys, strict=True)
        return np.array(
            [x.ceiling * sturdy_sum(y.pool.weights * chance(y.pool.scores)) for x, y in pairs]
        )

    rates, cautious = expected(step), expected(cautious_step)
    rate = float(rates.sum())
    kept = np.flatnonzero(np.maximum(rates, cautious) >= _NEGLIGIBLE * rate)
    of_link, of_pool = (
        np.array([_variances(surveys[i], causes[i].ceiling) for i in kept]).T + 1e-300
    )
    total = round((1 - PLAIN_SHARE) * examples_at_once(study.link))
    shares = np.maximum(np.sqrt(of_link) / np.sqrt(of_link).sum(), _LEAST_SHARE)
    counts = np.diff(np.rint(np.r_[0, np.cumsum(shares)] * total / shares.sum())).astype(int)
    allowed = _POOL_VARIANCE * np.sum(of_link / counts)
    sizes = np.sqrt(of_pool) * np.sqrt(of_pool).sum() / allowed
    sizes = np.clip(sizes, _LEAST_POOL, _LARGEST_POOL / study.fades.cost).astype(int)
    targets = [
        Target(
            causes[i],
            words[i],
            surveys[i].strata(step, rate / causes[i].ceiling),
            int(size),
            int(count),
            float(rates[i]),
            float(cautious[i]),
        )
        for i, size, count in zip(kept, sizes, counts, strict=True)
    ]
    variance = float(np.sum(of_link / counts + of_pool / sizes)) / max(rate**2, 1e-300)
    if rate < LEAST_PROBABILITY / 100:
        rate, variance = 0.0, math.inf
    return Aim("", study.usage, targets, rate, variance, study.fades.rarest_member)
