"""The pilot of a curve: which score of a fade predicts the link's failures, and the pool's levels.

It starts from plain examples at SNRs where the link often fails. A score that suits those may not
suit the rare fades that matter at a high SNR. So it also tries the link on such fades, and chooses
again. None of its examples enters an estimate.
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
from ...._fading.white import Extent, plain_white_numbers
from ...engine.scheduler import PlainResult
from ...problems.link.pieces import Look, Steering, Stream, pool_for, send_over
from ...problems.link.runner import Runner
from ...problems.probes import Probes
from ...statistics.rounds import rarest_member
from .choice import Step, choose_fades, fit_steps, predicted_snr
from .pool import LEAST_PROBABILITY, Level
from .thresholds import Grams, Score, candidates, thresholds

# Results hold these.
TOO_LARGE = "a fade has too many random numbers to be steered"
NOT_PREDICTED = "no score of a fade predicts the link's failures"

# Differences of log-likelihood. Chance gives a useless score the first once in 100,000 times.
_LEAST_EVIDENCE = 10.0
_WORTH_A_CHANGE = 3.0
_MAX_TRIALS = 3
_SPARE_DEPTH = 1e-2  # The levels go this far past the lowest target, as that may be misjudged.


@dataclass
class Pilot(PlainResult):
    """Users' checkpoints hold these fields by name."""

    obstacle: str = ""
    extent: list[Any] = field(default_factory=list)
    score: list[Any] = field(default_factory=list)
    levels: list[list[float]] = field(default_factory=list)
    thresholds: list[float] = field(default_factory=list)  # Of its examples, in decibels.
    snr_db: list[float] = field(default_factory=list)
    failed: list[bool] = field(default_factory=list)
    target_snr_db: list[float] = field(default_factory=list)  # A guess for each `target_bler`.
    rarest_member: float = 1.0

    @property
    def steering(self) -> Steering:
        levels = [Level(*level) for level in self.levels]
        return Steering(Extent(*self.extent), Score(*self.score), levels)


class _Examples:
    """The examples so far: whether each failed, and its threshold by every score."""

    def __init__(self, probes: Probes, first_white: Array) -> None:
        self._probes, self.scores = probes, list(candidates(probes.links))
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


def run_pilot(runner: Runner, looks: list[Look]) -> Pilot:
    """The last of `looks` is at an SNR where some examples fail and some do not."""
    settings, saved_extent = runner.settings, looks[-1].extent or []
    probes = runner.probes(Extent(*saved_extent))
    if probes.width is None:
        return Pilot(TOO_LARGE)
    examples: _Examples | None = None
    for look in reversed(looks):
        for seed, failed in zip(look.seeds, np.split(look.failed, len(look.seeds)), strict=True):
            white = plain_white_numbers(seed, settings.batch_size, probes.width)
            examples = examples or _Examples(probes, white)
            examples.add(white, look.snr_db, failed)
    if examples is None or examples.evidence(looks[-1].snr_db) < _LEAST_EVIDENCE:
        return Pilot(NOT_PREDICTED)

    rng = np.random.default_rng(runner.seed_for(Stream.PILOT))
    highest_snr_db = max(settings.snr_db or [-math.inf])
    least_target = min(settings.target_bler or [math.inf])
    steps = examples.steps()
    best = int(np.argmax([step.log_likelihood for step in steps]))

    def is_deep_enough(level: float, probability: float) -> bool:
        needed = steps[best].middle(highest_snr_db) + steps[best].width_db
        return level >= needed and probability <= _SPARE_DEPTH * least_target

    for trial in itertools.count():
        pool = pool_for(runner, probes, examples.scores[best], is_deep_enough, rng)
        if trial == _MAX_TRIALS:
            break
        snr_db = max(highest_snr_db, predicted_snr(pool, steps[best], min(least_target, 1.0)))
        snr_db = min(snr_db, predicted_snr(pool, steps[best], LEAST_PROBABILITY))
        taken, _ = choose_fades(pool, steps[best], snr_db, settings.examples_at_once, rng)
        failed = send_over(runner, pool, taken, snr_db, rng).blocks > 0
        for part in np.array_split(np.arange(len(taken)), settings.batches_at_once):
            examples.add(pool.white(taken[part]), snr_db, failed[part])
        steps = examples.steps()
        gains = [step.log_likelihood - steps[best].log_likelihood for step in steps]
        if max(gains) > _WORTH_A_CHANGE:
            best = int(np.argmax(gains))
        elif not pool.levels or pool.levels[-1].score >= steps[best].middle(snr_db):
            break
        pool.white_by_level.clear()  # Two pools at once would take twice the memory.

    shares = np.concatenate([look.shares for look in looks])
    failed_blocks = shares[shares > 0].mean()  # Their share, in an example that fails.
    return Pilot(
        obstacle=runner.obstacle,
        extent=saved_extent,
        score=list(examples.scores[best]),
        levels=[list(level) for level in pool.levels],
        thresholds=examples.thresholds[best].round(2).tolist(),
        snr_db=examples.snr_db.tolist(),
        failed=examples.failed.tolist(),
        target_snr_db=[
            predicted_snr(pool, steps[best], min(target / failed_blocks, 0.99))
            for target in settings.target_bler or []
        ],
        rarest_member=rarest_member(probes.links),
    )
