"""When a run has had enough.

"Progress" is about the share that a run has had of the draws that its goal takes. From 1 on, the
run has met its goal.

Weighted rounds must not stop as soon as their interval is narrow enough. A run that has not yet met
one of its rare large weights looks both lower and more certain than it is, so such a rule keeps the
low runs and dilutes the high ones. Their number is fixed beforehand instead, from the variance of a
tuning run that enters no estimate (Stein, 1945). It has a margin, so that few runs fall short. One
that does goes on, but only until it has just met its goal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy import special

from . import intervals
from .rounds import MIN_ROUNDS, RoundTotals, student_factor
from .totals import ErrorTotals

_MARGIN = 1.5  # On the tuning run's variance. It was tuned on links with known rates.


class Goal(NamedTuple):
    """Half the width of the interval at that confidence is to be `relative_error` of the rate."""

    relative_error: float
    confidence: float

    def progress(self, low: float, high: float) -> float:
        """For limits that are divided by the rate."""
        return (2 * self.relative_error / max(high - low, 1e-100)) ** 2

    def counted_progress(self, totals: ErrorTotals) -> float:
        if not totals.errors or totals.draws < 2:
            return 0.0
        rate, low, high = intervals.error_rate(totals, self.confidence)
        return self.progress(low / rate, high / rate)

    def weighted_progress(self, totals: RoundTotals, rarest_member: float) -> float:
        width = self.progress(*totals.relative_limits(self.confidence))
        return min(width, totals.trust(rarest_member))

    def draws_needed(self, relative_variance: float) -> float:
        """If that is the variance of one draw, over the square of the rate."""
        deviations = float(special.ndtri((1 + self.confidence) / 2))
        return (deviations / self.relative_error) ** 2 * relative_variance

    def rounds_needed(self, relative_variance: float) -> float:
        """The size of a weighted run, from the variance that the tuning run expects of a round."""
        needed = self.draws_needed(_MARGIN * relative_variance)
        if not math.isfinite(needed):
            return math.inf
        count = max(math.ceil(needed), MIN_ROUNDS)
        while count < needed * student_factor(count, self.confidence):
            count += 1
        return count
