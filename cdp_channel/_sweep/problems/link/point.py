"""One link at one SNR: its method, its estimate, and its row.

The method follows from a trial, whose examples are then left out. Were they kept, the points that
are counted would be those that happened to fail often, and their rates would be too high.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

from scipy import special

from ...engine.jobs import Job, Plan, result_of
from ...estimators import notes
from ...estimators.counting import Counted
from ...estimators.link import Link, examples_at_once
from ...estimators.series import Series
from ...estimators.steering.estimate import SteeredRate
from ...estimators.steering.tuning import TUNING
from ...estimators.trials import TRIAL, Waterfall
from ...statistics import intervals
from ...statistics.intervals import Interval, with_limits
from ...statistics.rounds import MIN_ROUNDS
from ...statistics.stopping import Goal
from .counting import COUNTING, examples_in_job
from .settings import LinkSettings

# Results hold these.
_FEW_EXAMPLES = "max_examples is too small for steering"
_NO_WATERFALL = "no SNR was found at which the link fails on some fades and not on others"
_OUT_OF_EXAMPLES = "it needs more than max_examples"
_TOO_SLOW = "steering gained nothing"

TARGET_FAILURES = 100  # Examples with a failed block, for a point without a relative error.
TUNING_EXAMPLES = 1500  # What it typically takes to prepare a steered point.
# A count that stops at its k-th failure is too high by 1 / k on average.
_LEAST_FAILURES = 50
_MAX_TUNINGS = 3
_PLAIN_AGAIN = 100  # Times the plain examples among which one failed, to tell a floor from chance.
_FALSE_ALARM = 1e-3  # That a count seems to contradict the rate that the causes expect.
_STEERED_VARIANCE = 10.0  # The relative variance of one steered example, as it is typically.


def affords_steering(link: Link, settings: LinkSettings) -> bool:
    return settings.max_examples >= MIN_ROUNDS * examples_at_once(link)


class Point:
    def __init__(self, link: Link, settings: LinkSettings, snr_db: float) -> None:
        self._link, self._settings, self.snr_db = link, settings, snr_db
        self._goal = settings.goal
        self.obstacle = ""  # Why it is counted, if that is not by choice.
        self.counting = Series(
            COUNTING, link, snr_db, Counted(), functools.partial(examples_in_job, link)
        )
        self.steering: SteeredRate | None = None  # None if it is counted.
        self._abandoned = 0  # Steered examples that were left out.
        self._num_tunings = 0
        self._expected_rate = 0.0  # By the causes, if that is why it is counted.

    def choose_method(self, find_waterfall: Callable[[], Plan[Waterfall]]) -> Plan[None]:
        """The cheaper one, by the variances that are expected, and never by a clock."""
        link, goal, budget = self._link, self._goal, self._settings.max_examples
        if goal is None:
            return
        if not affords_steering(link, self._settings):
            self.obstacle = _FEW_EXAMPLES
            return
        job = functools.partial(
            Job, subject=link, snr_db=self.snr_db, context=self._settings.bandwidth
        )
        trial = yield from result_of(job(TRIAL))
        by_steering = max(goal.draws_needed(_STEERED_VARIANCE), MIN_ROUNDS * examples_at_once(link))
        if goal.draws_needed(trial.variance) <= min(by_steering + TUNING_EXAMPLES, budget):
            return
        self.obstacle = trial.obstacle
        if self.obstacle:
            return
        waterfall = yield from find_waterfall()
        if not waterfall.is_found:
            self.obstacle = _NO_WATERFALL
            return
        self._tuning = functools.partial(job, TUNING, arguments=(waterfall.snr_db,))
        yield from self._tune(goal)
        if self.steering and self.steering.needs_tuning:
            yield from self._tune(goal)

    def _tune(self, goal: Goal) -> Plan[None]:
        """Any steered examples so far are left out, so that they cannot bias the new rate."""
        self._abandon_steering()
        aim = yield from result_of(self._tuning(index=self._num_tunings))
        self._num_tunings, self.obstacle = self._num_tunings + 1, aim.obstacle
        if self.obstacle:
            return
        steering = SteeredRate(self._link, self.snr_db, aim, goal, self.spare_examples)
        by_counting = goal.draws_needed(1 / aim.rate - 1) if aim.rate else math.inf
        if by_counting < min(steering.planned_examples, self.spare_examples):
            self.obstacle, self._expected_rate = _TOO_SLOW, aim.rate
        else:
            self.steering = steering

    def measure(self) -> Plan[None]:
        """Until it has met its goal, or cannot go on."""
        while self._goal and (yield from self._run_until_tuning_is_due()):
            yield from self._tune(self._goal)
        self._count_if_steering_is_wrong()
        if self.steering:
            return
        if not self.examples:  # The first job goes alone, as it may hold an older release's counts.
            yield from self.counting.extend(min(self.spare_examples, examples_at_once(self._link)))
        yield from self.counting.extend(self.spare_examples, self._has_counted_enough)

    def _run_until_tuning_is_due(self) -> Plan[bool]:
        """Blunt causes can expect a rate that is worth counting, and be far too high."""
        is_due = False
        if self.steering:
            yield from self.steering.run()
            is_due = self.steering.needs_tuning or (yield from self._was_a_fluke(self.steering))
        elif self._expected_rate:
            yield from self.counting.extend(
                self.spare_examples, lambda: self._has_counted_enough() or self._fails_too_seldom()
            )
            is_due = not self._has_counted_enough()
        can_start_anew = self.spare_examples >= MIN_ROUNDS * examples_at_once(self._link)
        return is_due and can_start_anew and self._num_tunings < _MAX_TUNINGS

    def _was_a_fluke(self, steering: SteeredRate) -> Plan[bool]:
        """Whether one plain example contradicted the steered rate, and many more all pass."""
        plain, counting = steering.totals.plain_blocks, self.counting
        wanted = _PLAIN_AGAIN * plain.draws
        is_one_failure = steering.obstacle == notes.CONTRADICTED and plain.bursts == 1
        if not is_one_failure or wanted > self.spare_examples:
            return False
        yield from counting.extend(wanted, lambda: counting.totals.blocks.bursts > 0)
        return not counting.totals.blocks.bursts

    def _fails_too_seldom(self) -> bool:
        blocks = self.counting.totals.blocks
        return bool(special.pdtr(blocks.bursts, self._expected_rate * blocks.draws) < _FALSE_ALARM)

    def _abandon_steering(self) -> None:
        self._abandoned += self.steering.totals.examples if self.steering else 0
        self.steering, self._expected_rate = None, 0.0

    def add(self, examples: int) -> Plan[None]:
        """That many more, whatever they give."""
        if self.steering:
            yield from self.steering.add(examples)
            yield from self.measure()
        else:
            wanted = self.examples + examples
            yield from self.counting.extend(self.spare_examples, lambda: self.examples >= wanted)

    def _count_if_steering_is_wrong(self) -> None:
        """The steered examples are then left out, so that they cannot bias the counted rate."""
        if self.steering and self.steering.obstacle and self.spare_examples >= 2:
            self.obstacle = self.steering.obstacle
            self._abandon_steering()

    def _has_counted_enough(self) -> bool:
        return self.counting.totals.blocks.bursts >= _LEAST_FAILURES and self.progress >= 1

    @property
    def is_counted_by_choice(self) -> bool:
        return not (self.steering or self.obstacle)

    @property
    def examples(self) -> int:
        """Those on which its estimate rests."""
        return self.steering.totals.examples if self.steering else self.counting.totals.draws

    @property
    def _spent_examples(self) -> int:
        steered = self.steering.totals.examples if self.steering else 0
        return self.counting.totals.draws + steered + self._abandoned

    @property
    def spare_examples(self) -> int:
        return self._settings.max_examples - self._spent_examples

    @property
    def can_go_on(self) -> bool:
        return self.steering.can_go_on if self.steering else self.spare_examples > 0

    @property
    def progress(self) -> float:
        """From 1 on it has met its goal."""
        if self.steering:
            return self.steering.progress
        blocks = self.counting.totals.blocks
        return (
            self._goal.counted_progress(blocks) if self._goal else blocks.bursts / TARGET_FAILURES
        )

    @property
    def doubt(self) -> str:
        """Why its rate may be far too low, or ""."""
        return self.steering.doubt if self.steering else ""

    def rate(self, unit: str = "blocks") -> Interval:
        """Of "blocks" or of "bits"."""
        if self.steering:
            return self.steering.interval(getattr(self.steering.totals, unit))
        return intervals.error_rate(getattr(self.counting.totals, unit), self._settings.confidence)

    def row(self) -> dict[str, Any]:
        steering, doubt = self.steering, self.doubt
        is_converged = not doubt and self.progress >= 1
        remarks = doubt or self.obstacle, "" if is_converged or doubt else _OUT_OF_EXAMPLES
        seen = steering.aim.usage if steering else self.counting.totals
        return {
            "snr_db": self.snr_db,
            **with_limits("bler", self.rate("blocks")),
            **with_limits("ber", self.rate("bits")),
            "examples": self._spent_examples,
            "method": notes.STEERING if steering else notes.COUNTING,
            "converged": is_converged,
            "note": ", and ".join(filter(None, remarks)),
            "unseen_limit": steering.unseen_limit if steering else 0.0,
            "cause": steering.causes if steering else "",
            "fades": notes.FADES[seen.is_normalized],
        }
