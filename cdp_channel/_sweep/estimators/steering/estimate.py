"""A steered point: how many rounds it takes, what they give, and whether that can be trusted."""

from __future__ import annotations

from scipy import special

from ...engine.jobs import Plan
from ...statistics import intervals
from ...statistics.intervals import Interval
from ...statistics.rounds import MIN_ROUNDS, RoundTotals
from ...statistics.stopping import Goal
from .. import notes
from ..link import Link, examples_at_once
from ..series import Series
from . import wording
from .aim import Aim
from .rounds import ROUND, Steered
from .study import NEGLIGIBLE

_ROUNDS_IN_VAIN, _ROUNDS_TO_JUDGE = 8, 16
_DEAR_ROUNDS = 150  # So many are worth a further tuning run first.
_HOPELESS = 2.0  # A point that would need this many times its budget gives up early.
_MAX_OWN_SHARE = 0.25  # Of a blunt cause's own rate, that one ancestor may carry.
_LEAST_OF_EXPECTED = 0.6  # Of the failures that a cause expects on its own fades.
_UNSEEN_FAILURES = 3  # So many more may have been due than were seen.
_FALSE_ALARM = 1e-3  # That the plain examples seem to contradict the steered ones.


class SteeredRate:
    """The rounds of one point, which may have up to `max_examples`."""

    def __init__(self, link: Link, snr_db: float, aim: Aim, goal: Goal, max_examples: int) -> None:
        self.aim, self._goal, self._size = aim, goal, examples_at_once(link)
        self._max_rounds = max_examples // self._size
        self._rounds = Series(ROUND, link, snr_db, Steered(), lambda _: self._size, (aim,))
        self._planned = goal.rounds_needed(aim.variance)

    @property
    def totals(self) -> Steered:
        return self._rounds.totals

    @property
    def planned_examples(self) -> float:
        return self._planned * self._size

    def run(self) -> Plan[None]:
        """To the goal, by the rule in `statistics/stopping.py`."""

        def is_enough() -> bool:
            is_due = self._rounds.num_jobs >= min(self._planned, self._max_rounds)
            # A plan far past the budget is no plan, and the rounds must then speak for themselves.
            is_due |= self._planned > _HOPELESS * self._max_rounds and self._is_judged
            return not self.can_go_on or (is_due and self.progress >= 1)

        yield from self._rounds.extend(
            (self._max_rounds - self._rounds.num_jobs) * self._size, is_enough
        )

    def add(self, examples: int) -> Plan[None]:
        count = min(-(-examples // self._size), self._max_rounds - self._rounds.num_jobs)
        yield from self._rounds.extend(count * self._size, lambda: not self.can_go_on)

    @property
    def _is_judged(self) -> bool:
        return self._rounds.num_jobs >= _ROUNDS_TO_JUDGE

    @property
    def progress(self) -> float:
        return min(
            self._goal.progress(*self.totals.blocks.relative_limits(self._goal.confidence)),
            self._trust,
        )

    @property
    def _trust(self) -> float:
        """From 1 on, the interval can be trusted.

        A blunt cause could hide behind a sharp one, as its heavy weights are too rare to show in
        the total. So its weights must pass by themselves, or the rate that its cautious step
        expects must prove negligible.
        """
        totals = self.totals
        shares = [totals.blocks.trust(self.aim.rarest_member)]
        for target, seen in zip(self.aim.targets, totals.by_cause, strict=False):
            if target.is_blunt:
                proven = min(
                    (seen.tail_failures + _UNSEEN_FAILURES) / max(seen.tail_expected, 1e-9), 1
                )
                negligible = NEGLIGIBLE * totals.blocks.rate / (proven * target.cautious_rate)
                shares.append(max(_MAX_OWN_SHARE / seen.blocks.largest_share, negligible))
        return min(shares)

    @property
    def needs_tuning(self) -> bool:
        """Whether better causes would be worth starting anew."""
        is_dear = self._planned > min(self._max_rounds, _DEAR_ROUNDS)
        if self.aim.doubt:
            return True
        if not self._rounds.num_jobs:
            is_blunt = is_dear and self.aim.may_sharpen
            return bool(self.aim.rate) and (is_blunt or not self.aim.is_settled)
        has_given_up = not self.can_go_on and self._rounds.num_jobs < self._max_rounds
        return bool(self.aim.rate) and has_given_up and not self.obstacle

    @property
    def is_misjudged(self) -> bool:
        """Whether a cause strikes far too seldom on its own fades. Its true ones lie elsewhere."""
        for target, seen in zip(self.aim.targets, self.totals.by_cause, strict=False):
            if target.rate > NEGLIGIBLE * self.totals.blocks.rate:
                due = _LEAST_OF_EXPECTED * seen.expected
                if special.pdtr(int(seen.failures), due) < _FALSE_ALARM:
                    return True
        return False

    @property
    def causes(self) -> str:
        """In words, with their shares of the rate."""
        rates = [seen.blocks.rate for seen in self.totals.by_cause]
        return wording.listed([target.words for target in self.aim.targets], rates)

    @property
    def can_go_on(self) -> bool:
        """Not once its budget is spent, or the rest of that would be wasted."""
        done = self._rounds.num_jobs
        if done >= self._max_rounds or self.obstacle or self.is_misjudged:
            return False
        if not self.totals.blocks.rate or self.aim.doubt:
            return done < _ROUNDS_IN_VAIN
        return not self._is_judged or done < _HOPELESS * self._max_rounds * self.progress

    @property
    def obstacle(self) -> str:
        """Why the rounds show that the point must be counted after all, or ""."""
        return self.totals.obstacle or (notes.CONTRADICTED if self._is_contradicted else "")

    @property
    def _is_contradicted(self) -> bool:
        blocks, plain = self.totals.blocks, self.totals.plain_blocks
        if not plain.bursts or blocks.num_rounds < MIN_ROUNDS:
            return False
        rate, _, high = blocks.interval(self._goal.confidence)
        chance = min((high if rate else 0.0) * plain.size, 1.0)
        return bool(special.bdtrc(plain.bursts - 1, plain.draws, chance) < _FALSE_ALARM)

    @property
    def unseen_limit(self) -> float:
        """The one-sided upper limit on the share of plain examples that fail."""
        plain = self.totals.plain_blocks
        return intervals.share(plain.bursts, plain.draws, 2 * self._goal.confidence - 1)[2]

    @property
    def doubt(self) -> str:
        """Why the rate may be far too low, or ""."""
        if self.obstacle:
            return notes.CONTRADICTED
        if self.is_misjudged:
            return notes.MISJUDGED
        if self.aim.doubt:
            return self.aim.doubt
        if not self.totals.blocks.rate:
            return notes.NO_FAILURES
        return "" if self._trust >= 1 else notes.FEW_WEIGHTS

    def interval(self, totals: RoundTotals) -> Interval:
        """For the blocks or the bits of `self.totals`."""
        rate, low, high = totals.interval(self._goal.confidence)
        if self.doubt:  # Only the plain examples then give a limit that holds.
            high = max(high if rate else 0.0, self.unseen_limit)
        return rate, low, high
