"""A rate from the weights of the draws that failed, with its confidence interval.

Each round has a pool of its own, so rounds are independent estimates of the rate. Within a round,
draws that stem from different ancestors are nearly independent too (Chan and Lai, 2013). So the
sums over each ancestor's draws give a variance long before there are enough rounds to give one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..._array import Array
from .intervals import Interval, gamma_limits
from .totals import Totals, joined_by

MIN_ROUNDS = 4
MAX_SHARE = 0.1  # Of the rate. No more may rest on the draws of one ancestor.

_DRAWS_OF_EACH_MEMBER = 5
_NEGLIGIBLE_SHARE = 0.05  # Of the rate.


def student_factor(num_rounds: int, confidence: float) -> float:
    """By how much a variance from so few rounds must be raised, as in Student's interval."""
    level = (1 + confidence) / 2
    return float(special.stdtrit(num_rounds - 1, level) / special.ndtri(level)) ** 2


@dataclass
class RoundTotals(Totals):
    """Sums over rounds."""

    estimates: list[float] = field(default_factory=list)
    variance: float = 0.0  # The sum of the rounds' own estimates of their variance.
    # The most that one ancestor has added to a round's estimate.
    largest: float = field(default=0.0, metadata=joined_by(max))
    ancestors: int = 0

    @classmethod
    def of(cls, weights: Array, ancestors: Array, num_ancestors: int) -> RoundTotals:
        """One round. `weights` are what each draw adds to the rate."""
        sums = np.bincount(ancestors, weights, num_ancestors)
        variance = float(sums.var(ddof=1) * num_ancestors)
        return cls([float(sums.sum())], variance, float(sums.max()), num_ancestors)

    @property
    def num_rounds(self) -> int:
        return len(self.estimates)

    @property
    def rate(self) -> float:
        return sum(self.estimates) / max(self.num_rounds, 1)

    @property
    def largest_share(self) -> float:
        return self.largest / sum(self.estimates) if self.rate else 1.0

    @property
    def variance_of_a_round(self) -> float:
        """Relative: from the ancestors or from the spread of the rounds, whichever is more."""
        if not self.rate:
            return math.inf
        spread = float(np.var(self.estimates, ddof=1)) if self.num_rounds > 1 else 0.0
        return max(self.variance / self.num_rounds, spread) / self.rate**2

    def relative_limits(self, confidence: float) -> tuple[float, float]:
        if not self.rate or self.num_rounds < 2:
            return 0.0, math.inf
        variance = self.variance_of_a_round * student_factor(self.num_rounds, confidence)
        return gamma_limits(variance / self.num_rounds, self.largest_share, confidence)

    def interval(self, confidence: float) -> Interval:
        low, high = self.relative_limits(confidence)
        if math.isinf(high):
            return min(self.rate, 1.0), 0.0, 1.0
        if_all_failed = ((1 - confidence) / 2) ** (1 / self.ancestors)  # Their variance is then 0.
        return min(self.rate, 1.0), min(self.rate * low, if_all_failed), min(self.rate * high, 1.0)

    def trust(self, rarest_member: float) -> float:
        """The share that it has of the rounds from which its interval can be trusted.

        Enough weights must share in the rate. And one rare member of an ensemble may have all the
        bad draws, so each must have been among the ancestors. `rarest_member` is its probability.
        """
        shares = [self.num_rounds / MIN_ROUNDS, MAX_SHARE / self.largest_share]
        if rarest_member < 1:
            chance = max(rarest_member, _NEGLIGIBLE_SHARE * self.rate)
            shares.append(self.ancestors * chance / _DRAWS_OF_EACH_MEMBER)
        return min(shares)
