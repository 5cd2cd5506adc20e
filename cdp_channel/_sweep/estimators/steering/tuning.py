"""The tuning run of a point: which score of a fade predicts failures, and the pool's levels.

It starts from plain examples on the waterfall. A score that suits those may not suit the rare fades
that matter at a high SNR. So it also tries the link on such fades, and chooses again. None of its
examples enters an estimate.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import xlogy

from .... import _threads
from ...._array import Array
from ...engine.jobs import Kind, seeds_for
from ...problems.probes import Probes, rarest_member
from ..link import Errors, Link, Usage, batches_at_once, examples_at_once, send_all
from .choice import Step, choose_fades, fit_steps, predicted_snr
from .coupling import COUPLED, are_coupled
from .pool import LEAST_PROBABILITY, Level, Pool, fill_pool
from .thresholds import Grams, Score, candidates, thresholds

TOO_LARGE = "a fade has too many random numbers to be steered"
NOT_PREDICTED = "no score of a fade predicts the link's failures"

# Differences of log-likelihood. Chance gives a useless score the first once in 100,000 times.
_LEAST_EVIDENCE = 10.0
_PLAIN_SETS, _NUM_TRIALS = 3, 3
_POOL_SIZE = 768


@dataclass
class Aim:
    """What the tuning run has fixed for all rounds of a point."""

    obstacle: str = ""
    usage: Usage = field(default_factory=Usage)
    score: Score | None = None
    step: Step | None = None
    levels: list[Level] = field(default_factory=list)
    rate: float = 0.0  # A guess.
    variance: float = math.inf  # That of a round, over the square of the rate.
    rarest_member: float = 1.0


def pool_for(probes: Probes, score: Score, levels: Any, rng: np.random.Generator) -> Pool:
    def scoring(white: Array) -> Array:
        return probes.apply(
            lambda h: thresholds(score, Grams.of(h, probes.links, *score.view)), white
        )

    with _threads.one_blas_thread():
        return fill_pool(scoring, probes.width or 0, _POOL_SIZE, rng, levels)


def new_seeds(link: Link, rng: np.random.Generator) -> list[int]:
    return list(rng.integers(2**31, size=batches_at_once(link)).tolist())


class _Examples:
    """The examples so far: whether each failed, and its threshold by every score."""

    def __init__(self, probes: Probes, first_white: Array) -> None:
        self._probes, self.scores = probes, list(candidates(probes.links))
        power_db = 10 * np.log10(np.mean(np.abs(probes.matrices(first_white[:8])) ** 2))
        self.scores = [Score(*s[:-1], 0.0 if s.is_normalized else -power_db) for s in self.scores]
        typical = np.median(self._thresholds(first_white), 1).round(2).tolist()
        self.scores = [Score(*s[:-1], x) for s, x in zip(self.scores, typical, strict=True)]
        self.thresholds = np.empty((len(self.scores), 0))
        self.snr_db, self.failed = np.empty(0), np.empty(0, bool)

    def _thresholds(self, white: Array) -> Array:
        def of_matrices(h: Array) -> Array:
            columns = []
            for view, scores in itertools.groupby(self.scores, lambda score: score.view):
                grams = Grams.of(h, self._probes.links, *view)
                columns += [thresholds(score, grams) for score in scores]
            return np.stack(columns, 1)

        with _threads.one_blas_thread():
            return self._probes.apply(of_matrices, white).T

    def add(self, white: Array, snr_db: float, failed: Array) -> None:
        self.thresholds = np.hstack([self.thresholds, self._thresholds(white)])
        self.snr_db = np.r_[self.snr_db, np.full(len(failed), snr_db)]
        self.failed = np.r_[self.failed, failed]

    def steps(self, kept: Any = slice(None)) -> list[Step]:
        """For each score, the step that fits these examples."""
        failed = self.failed[kept]
        return fit_steps(self.thresholds[:, kept], self.snr_db[kept], failed, np.ones(len(failed)))

    def evidence(self, snr_db: float) -> float:
        """How much better than their mean rate the best score explains the failures at one SNR."""
        is_there = self.snr_db == snr_db
        failed = self.failed[is_there]
        counts = np.array([failed.sum(), (~failed).sum()])
        best = max(step.log_likelihood for step in self.steps(is_there))
        return best - float(xlogy(counts, counts / len(failed)).sum())


def _tuned(link: Link, snr_db: float, waterfall_db: float, target: float) -> tuple[Aim, float]:
    rng = np.random.default_rng(seeds_for(link.seed, TUNING.name, snr_db))
    usage, count = link.send(waterfall_db, 0).usage, examples_at_once(link)
    if usage.obstacle or (probes := link.fades(usage)) is None:
        return Aim(usage.obstacle or TOO_LARGE), waterfall_db
    examples = None

    def plain() -> Array:
        return rng.standard_normal((count, probes.width), np.float32)

    def send(white: Array, at_db: float, others: Array | None) -> Errors | None:
        seeds = new_seeds(link, rng)
        errors = send_all(link, at_db, seeds, white)
        is_coupled = others is not None and are_coupled(
            link, at_db, seeds, white, errors, others, rng
        )
        return None if is_coupled else errors

    for index in range(_PLAIN_SETS):
        white = plain()
        if (errors := send(white, waterfall_db, None if index else plain() / 10)) is None:
            return Aim(COUPLED), waterfall_db
        examples = examples or _Examples(probes, white)
        examples.add(white, waterfall_db, errors.blocks > 0)
    if examples is None or examples.evidence(waterfall_db) < _LEAST_EVIDENCE:
        return Aim(NOT_PREDICTED), waterfall_db

    def is_deep_enough(level: float, probability: float) -> bool:
        return probability <= target / 100 if target else level >= step.middle(snr_db)

    for trial in range(_NUM_TRIALS + 1):
        steps = examples.steps()
        best = int(np.argmax([step.log_likelihood for step in steps]))
        score, step = examples.scores[best], steps[best]
        pool = pool_for(probes, score, is_deep_enough, rng)
        at_db = predicted_snr(pool, step, target) if target else snr_db
        at_db = min(at_db, predicted_snr(pool, step, LEAST_PROBABILITY))
        taken, weights = choose_fades(pool, step, at_db, count, rng)
        if trial < _NUM_TRIALS:
            if (errors := send(pool.white(taken), at_db, None if trial else plain())) is None:
                return Aim(COUPLED), waterfall_db
            examples.add(pool.white(taken), at_db, errors.blocks > 0)
    chances = np.exp(step.log_chance(pool.scores[taken], at_db))
    rate = float(weights @ chances)
    variance = (
        float(weights**2 @ chances) / max(rate**2, 1e-300) + 4 * len(pool.levels) / _POOL_SIZE
    )
    return Aim(
        "", usage, score, step, pool.levels, rate, variance, rarest_member(probes.links)
    ), at_db


def run_tuning(link: Link, snr_db: float, index: int, waterfall_db: float) -> Aim:
    return _tuned(link, snr_db, waterfall_db, 0.0)[0]


def run_guess(link: Link, _: float, index: int, waterfall_db: float, target: float) -> float:
    """The SNR at which that share of the examples may fail."""
    return _tuned(link, waterfall_db, waterfall_db, target)[1]


TUNING = Kind("tuning of a score", run_tuning, Aim)
GUESS = Kind("guess from a score", run_guess, float)
