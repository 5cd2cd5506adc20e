"""The plan for one link on one channel: which points are counted or steered, and for how long.

A point's method follows from a first look, whose examples are then left out. Were they kept, the
points that are counted would be those that happened to fail often, and their rates would be too
high.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...engine.scheduler import Stages, Task
from ...estimators.steering.choice import MAX_SNR_DB, Step, fit_steps
from ...estimators.steering.tuning import Pilot, run_pilot
from ...statistics.rounds import MIN_ROUNDS, next_stage_size
from ..profiles.method import COUNTING
from .pieces import Counted, Look, Round, run_counting, run_look, run_round
from .point import STEERING, Point, examples_needed
from .runner import Runner

# Results hold these.
_FEW_EXAMPLES = "max_examples is too small for steering"
_NO_WATERFALL = "no SNR was found at which the link fails on some fades and not on others"

_PILOT_EXAMPLES = 384  # Of the looks at SNRs where some examples fail and some do not.
_FAILURES_TO_CHOOSE = 6  # A look that has seen as many may stop, as counting is then cheap.
_MIXED = 0.1, 0.9  # The share of examples that fail at such an SNR.
_FIRST_STRIDE_DB, _FINEST_DB = 3.0, 0.125
_STEERED_VARIANCE = 10.0  # The relative variance of one steered example, as it is typically.
_BORROWED_EXAMPLES = 128  # What those of the pilot are worth in the fit of a point's step.
_FITTED_EXAMPLES = 4096  # The last of a point's own.
_MAX_STAGE = 4096  # Batches or rounds.


class Curve:
    """Its methods are generators for `StagedWork`."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.settings = runner, runner.settings
        self.points: dict[float, Point] = {}
        self.looks: list[Look] = []
        self.pilot: Pilot | None = None
        self.obstacle = ""  # Why no point can be steered.
        self._num_rounds = 0
        self._steers_from_db = math.inf
        if self.settings.max_examples < MIN_ROUNDS * self.settings.examples_at_once:
            self.obstacle = _FEW_EXAMPLES

    def look(
        self, snr_db: float, count: int = 1, enough_failures: float = math.inf
    ) -> Stages[Look]:
        numbers = range(len(self.looks), len(self.looks) + count)
        self.looks += yield [
            Task(run_look, Look, (self.runner, snr_db, n, enough_failures)) for n in numbers
        ]
        self.obstacle = self.obstacle or self.looks[-1].obstacle
        return self.looks[-1]

    def find_waterfall(self) -> Stages[float | None]:
        """An SNR at which some examples fail and some do not, by strides and then by halving."""
        stride = _FIRST_STRIDE_DB
        if not self.looks:
            yield from self.look(0.0)
        while True:
            shares = {look.snr_db: float(look.failed.mean()) for look in self.looks}
            if mixed := [snr for snr, share in shares.items() if _MIXED[0] <= share <= _MIXED[1]]:
                return max(mixed)
            good = min(
                (snr for snr, share in shares.items() if share < _MIXED[0]), default=math.inf
            )
            bad = max((snr for snr in shares if snr < good), default=-math.inf)
            snr_db = (good + bad) / 2
            if not math.isfinite(snr_db):
                snr_db = bad + stride if math.isfinite(bad) else good - stride
                stride *= 2
            if good - bad <= _FINEST_DB or abs(snr_db) > MAX_SNR_DB:
                return None
            yield from self.look(snr_db)

    def prepare_steering(self) -> Stages[None]:
        """Afterwards there is a pilot or an obstacle."""
        if self.pilot or self.obstacle:
            return
        snr_db = yield from self.find_waterfall()
        if snr_db is None or self.obstacle:
            self.obstacle = self.obstacle or _NO_WATERFALL
            return
        have = sum(len(look.shares) for look in self.looks if look.snr_db == snr_db)
        if (missing := math.ceil((_PILOT_EXAMPLES - have) / self.settings.examples_at_once)) > 0:
            yield from self.look(snr_db, missing)
        looks = sorted(self.looks, key=lambda look: look.snr_db == snr_db)
        (pilot,) = yield [Task(run_pilot, Pilot, (self.runner, looks))]
        self.pilot, self.obstacle = (None, pilot.obstacle) if pilot.obstacle else (pilot, "")

    def _choose_method(self, point: Point) -> Stages[None]:
        """The cheaper one, by the variances that a look gives, and never by a clock."""
        settings, goal = self.settings, point.goal
        if goal is None:
            point.method = COUNTING
            return
        if not self.obstacle and point.snr_db < self._steers_from_db:
            known = [look for look in self.looks if look.snr_db == point.snr_db]
            look = (
                known[0] if known else (yield from self.look(point.snr_db, 1, _FAILURES_TO_CHOOSE))
            )
            shares = np.array(look.shares)
            variance = shares.var() / shares.mean() ** 2 if shares.any() else math.inf
            by_counting = examples_needed(settings, goal, variance)
            by_steering = max(
                examples_needed(settings, goal, _STEERED_VARIANCE),
                MIN_ROUNDS * settings.examples_at_once,
            )
            if self.pilot is None:
                by_steering += _PILOT_EXAMPLES + 2 * settings.examples_at_once
            if by_counting <= by_steering:
                point.method, point.expected_examples = COUNTING, by_counting
                return
            self._steers_from_db = point.snr_db
        yield from self.prepare_steering()
        if self.obstacle or self.pilot is None:
            point.method, point.obstacle = COUNTING, self.obstacle
        else:
            point.method, point.rarest_member = STEERING, self.pilot.rarest_member

    def measure(self, snr_db: Sequence[float], goal: float | None) -> Stages[None]:
        """Work on the points at these SNRs until they meet the goal, or cannot go on."""
        for snr in snr_db:
            point = self.points.setdefault(snr, Point(self.settings, snr, goal))
            point.goal = goal and min(goal, point.goal or goal)
        points = [self.points[snr] for snr in sorted(snr_db)]
        for point in points:
            if point.method is None:
                yield from self._choose_method(point)
        while unfinished := [point for point in points if point.progress < 1]:
            steered = [point for point in unfinished if point.method == STEERING]
            tasks = [task for p in unfinished if p.method == COUNTING for task in self._counting(p)]
            yield [*self._rounds(steered), *tasks]
            for point in steered:
                if self.obstacle:
                    point.count_instead(self.obstacle)
                else:
                    point.review_steering()

    def _counting(self, point: Point) -> list[Task]:
        batch_size = self.settings.batch_size
        if done := math.ceil(point.counted.blocks.draws / batch_size):
            size = next_stage_size(done, point.closeness(point.goal))
        else:
            size = max(int(point.expected_examples / 2) // batch_size, math.ceil(16 / batch_size))
        return [
            Task(run_counting, Counted, (self.runner, point.snr_db, *piece), point.counted.add)
            for piece in point.next_batches(min(size, _MAX_STAGE))
        ]

    def _step(self, pilot: Pilot, point: Point) -> Step:
        """Fitted to the point's earlier rounds and to the pilot. It is fixed for a whole stage."""
        own = slice(-_FITTED_EXAMPLES, None)
        failed = point.steered.failed[own]
        borrowed = np.full(len(pilot.failed), min(_BORROWED_EXAMPLES / len(pilot.failed), 1))
        return fit_steps(
            np.array([pilot.thresholds + point.steered.thresholds[own]]),
            np.array(pilot.snr_db + [point.snr_db] * len(failed)),
            np.array(pilot.failed + failed),
            np.r_[borrowed, np.ones(len(failed))],
        )[0]

    def _rounds(self, points: list[Point]) -> list[Task]:
        if not points or (pilot := self.pilot) is None:
            return []
        steps, wanted = {point: self._step(pilot, point) for point in points}, {}
        for point in points:
            done = point.steered.blocks.num_rounds
            size = next_stage_size(done, point.closeness(point.goal)) if done else 0
            most = point.spare_examples // self.settings.examples_at_once
            wanted[point] = min(max(size, MIN_ROUNDS - done), most, _MAX_STAGE)
        tasks = []
        for index in range(max(wanted.values())):
            served = [point for point in points if index < wanted[point]]

            def add(result: Any, served: list[Point] = served) -> None:
                self.obstacle = self.obstacle or result.obstacle
                for point, steered in zip(served, result.points, strict=True):
                    point.steered.add(steered)

            by_snr = {point.snr_db: steps[point] for point in served}
            variance = min(point.steered.variance_of_examples for point in served)
            arguments = self.runner, pilot.steering, by_snr, variance, self._num_rounds
            tasks.append(Task(run_round, Round, arguments, add))
            self._num_rounds += 1
        return tasks
