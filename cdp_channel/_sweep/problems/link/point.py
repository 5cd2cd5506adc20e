"""One link and channel at one SNR: its totals, its estimate, and when it has had enough."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from ...statistics import intervals
from ...statistics.intervals import Interval
from ...statistics.rounds import MIN_ROUNDS
from ..profiles.method import COUNTING
from .pieces import Counted, Steered
from .settings import LinkSettings

STEERING = "steering"
# Results hold these.
FEW_WEIGHTS = "a few weights carry the estimate"
NO_FAILURES = "the link did not fail even on the worst fades that were found"
_OUT_OF_EXAMPLES = "it needs more than max_examples"
_CONTRADICTED = "the link fails on ordinary fades more often than its bad fades explain"
_TOO_SLOW = "steering gained nothing"
DOUBTS = FEW_WEIGHTS, NO_FAILURES, _CONTRADICTED

TARGET_FAILURES = 100  # Examples with a failed block, for a point without a relative error.
_ROUNDS_WITHOUT_FAILURES, _ROUNDS_TO_JUDGE = 8, 16
_FALSE_ALARM = 1e-3  # That the plain examples of a round seem to contradict its steered ones.


def examples_needed(settings: LinkSettings, relative_error: float, variance: float) -> float:
    """For that relative error, if one example has that relative variance."""
    return float(special.ndtri((1 + settings.confidence) / 2) / relative_error) ** 2 * variance


class Point:
    """`goal` is the relative error that it works towards. A target may tighten that later."""

    def __init__(self, settings: LinkSettings, snr_db: float, goal: float | None) -> None:
        self._settings, self.snr_db = settings, snr_db
        self._first_goal = self.goal = goal
        self.method: str | None = None
        self.obstacle = ""  # Why it is counted, if that is not by choice.
        self.counted, self.steered = Counted(), Steered()
        self.rarest_member = 1.0
        self.expected_examples = 0.0  # For counting, by the first look.

    @property
    def spare_examples(self) -> int:
        return self._settings.max_examples - self.counted.blocks.draws - self.steered.examples

    def closeness(self, goal: float | None) -> float:
        """About the share of its examples that it has had. From 1 on it has met that goal."""
        if self.method == STEERING and goal:
            confidence = self._settings.confidence
            return self.steered.blocks.closeness(goal, confidence, self.rarest_member)
        if goal is None:
            return self.counted.blocks.bursts / TARGET_FAILURES
        if not self.counted.blocks.errors or self.counted.blocks.draws < 2:
            return 0.0
        rate, low, high = self.block_error_rate()
        return intervals.closeness(low / rate, high / rate, goal)

    @property
    def _is_hopeless(self) -> bool:
        """Whether steering is so far from its goal that the rest of its budget would be wasted."""
        rounds = self.steered.blocks
        if not rounds.rate:
            return rounds.num_rounds >= _ROUNDS_WITHOUT_FAILURES
        needed = self.steered.examples / max(self.closeness(self._first_goal), 1e-9)
        return rounds.num_rounds >= _ROUNDS_TO_JUDGE and needed > 2 * self._settings.max_examples

    @property
    def can_go_on(self) -> bool:
        if self.method == STEERING:
            return self.spare_examples >= self._settings.examples_at_once and not self._is_hopeless
        return self.spare_examples > 0

    @property
    def progress(self) -> float:
        if not self.can_go_on:
            return 1.0
        spent = 1 - self.spare_examples / self._settings.max_examples
        return min(max(self.closeness(self.goal), spent), 1.0)

    def count_instead(self, obstacle: str) -> None:
        """The steered examples are then left out, so that they cannot bias the counted rate."""
        if self.spare_examples >= 2:
            self.method, self.obstacle = COUNTING, obstacle

    def review_steering(self) -> None:
        """Turn to counting if the rounds so far show that steering is wrong, or slower."""
        steered, settings = self.steered, self._settings
        if self._is_contradicted:
            self.count_instead(_CONTRADICTED)
        elif self.goal and steered.blocks.num_rounds >= 2 * MIN_ROUNDS and steered.blocks.rate:
            low = steered.blocks.interval(settings.confidence)[1]
            by_counting = examples_needed(settings, self.goal, 1 / max(low, 1e-300))
            by_steering = steered.examples * (1 / max(self.closeness(self.goal), 1e-9) - 1)
            if by_counting < min(by_steering, self.spare_examples):
                self.count_instead(_TOO_SLOW)

    @property
    def _is_contradicted(self) -> bool:
        steered = self.steered
        if not steered.plain_failures:
            return False
        rate, _, high = steered.blocks.interval(self._settings.confidence)
        chance = min((high if rate else 0.0) * steered.blocks_per_example, 1.0)
        as_many = special.bdtrc(steered.plain_failures - 1, steered.plain_examples, chance)
        return bool(as_many < _FALSE_ALARM)

    @property
    def unseen_limit(self) -> float:
        """The one-sided upper limit on the share of plain examples that fail."""
        if self.method != STEERING:
            return 0.0
        one_sided = 2 * self._settings.confidence - 1
        failures, examples = self.steered.plain_failures, self.steered.plain_examples
        return intervals.share(failures, examples, one_sided)[2]

    @property
    def doubt(self) -> str:
        """Why the steered rate may be far too low, or ""."""
        rounds = self.steered.blocks
        if self.method != STEERING:
            return ""
        if self._is_contradicted:
            return _CONTRADICTED
        if not rounds.rate:
            return NO_FAILURES
        return "" if rounds.is_carried(self.rarest_member) else FEW_WEIGHTS

    def _rate(self, name: str, index: int) -> Interval:
        confidence = self._settings.confidence
        if self.method != STEERING:
            totals = getattr(self.counted, name)
            return intervals.error_rate(totals, self.counted.sizes[index], confidence)
        rate, low, high = getattr(self.steered, name).interval(confidence)
        if self.doubt:  # Only the plain examples then give a limit that holds.
            high = max(high if rate else 0.0, self.unseen_limit)
        return rate, low, high

    def block_error_rate(self) -> Interval:
        return self._rate("blocks", 0)

    def row(self) -> dict[str, Any]:
        """Its cells in the result."""
        is_converged = not self.doubt and self.closeness(self._first_goal) >= 1
        notes = [
            self.doubt or self.obstacle,
            "" if is_converged or self.doubt else _OUT_OF_EXAMPLES,
        ]
        rates = np.array([self.block_error_rate(), self._rate("bits", 1)]).ravel().tolist()
        keys = [name + end for name in ("bler", "ber") for end in ("", "_low", "_high")]
        return {
            "snr_db": self.snr_db,
            **dict(zip(keys, rates, strict=True)),
            "examples": self._settings.max_examples - self.spare_examples,
            "method": self.method,
            "converged": bool(is_converged),
            "note": ", and ".join(filter(None, notes)),
            "unseen_limit": self.unseen_limit,
        }

    def next_batches(self, stage_size: int) -> list[tuple[range, int]]:
        """The next `stage_size` batches of counting in pieces, each with its number of examples."""
        batch_size, left = self._settings.batch_size, self.spare_examples
        first = math.ceil(self.counted.blocks.draws / batch_size)
        batches = range(first, first + min(stage_size, math.ceil(left / batch_size)))
        step = int(np.clip(len(batches) // 64, 1, 16))
        return [
            (batches[i : i + step], min(step * batch_size, left - i * batch_size))
            for i in range(0, len(batches), step)
        ]
