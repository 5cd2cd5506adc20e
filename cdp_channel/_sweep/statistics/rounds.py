"""A rate from the weights of the fades that failed, with its confidence interval.

Each round has a pool of its own, so rounds are independent estimates of the rate. Within a round,
fades that stem from different ancestors are nearly independent too (Chan and Lai, 2013). So the
sums over each ancestor's fades give a variance long before there are enough rounds to give one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..._array import Array
from ..._model.links import Links
from ..engine.scheduler import NEARLY_DONE, PlainResult
from .gamma_limits import gamma_limits
from .intervals import Interval, closeness

MIN_ROUNDS = 4
MAX_SHARE = 0.1  # Of the rate. No more may rest on the fades of one ancestor.

_MAX_POOL_SIZE = 4096
_DRAWS_OF_EACH_MEMBER = 5
_NEGLIGIBLE_SHARE = 0.05  # Of the rate.


@dataclass
class RoundTotals(PlainResult):
    """Sums over rounds."""

    estimates: list[float] = field(default_factory=list)
    variance: float = 0.0  # The sum of the rounds' own estimates of their variance.
    largest: float = 0.0  # The most that one ancestor has added to a round's estimate.
    ancestors: int = 0

    @classmethod
    def of(cls, weights: Array, ancestors: Array, num_ancestors: int) -> RoundTotals:
        """One round. `weights` are what each fade adds to the rate."""
        sums = np.bincount(ancestors, weights, num_ancestors)
        variance = float(sums.var(ddof=1) * num_ancestors)
        return cls([float(sums.sum())], variance, float(sums.max()), num_ancestors)

    def add(self, other: RoundTotals) -> None:
        self.estimates = self.estimates + other.estimates
        self.variance += other.variance
        self.largest = max(self.largest, other.largest)
        self.ancestors += other.ancestors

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
    def relative_variance(self) -> float:
        """Of the rate: from the ancestors or from the spread of the rounds, whichever is more."""
        if not self.rate or self.num_rounds < 2:
            return math.inf
        of_a_round = max(self.variance / self.num_rounds, float(np.var(self.estimates, ddof=1)))
        return of_a_round / self.num_rounds / self.rate**2

    def interval(self, confidence: float) -> Interval:
        if not math.isfinite(self.relative_variance):
            return min(self.rate, 1.0), 0.0, 1.0
        low, high = gamma_limits(self.relative_variance, self.largest_share, confidence)
        if_all_failed = ((1 - confidence) / 2) ** (1 / self.ancestors)  # Their variance is then 0.
        return min(self.rate, 1.0), min(self.rate * low, if_all_failed), min(self.rate * high, 1.0)

    def is_carried(self, rarest_member: float) -> bool:
        """Whether enough weights share in the rate for its interval to be trusted."""
        has_many = self.largest_share <= MAX_SHARE and self.num_rounds >= MIN_ROUNDS
        return has_many and self.members_closeness(rarest_member) >= 1

    def closeness(self, relative_error: float, confidence: float, rarest_member: float) -> float:
        """About the share of its rounds that the rate has had. From 1 on it has converged."""
        if not math.isfinite(self.relative_variance):
            return min(self.num_rounds / MIN_ROUNDS, NEARLY_DONE) / 2
        limits = gamma_limits(self.relative_variance, self.largest_share, confidence)
        return min(
            closeness(*limits, relative_error),
            self.num_rounds / MIN_ROUNDS,
            MAX_SHARE / self.largest_share,
            self.members_closeness(rarest_member),
        )

    def members_closeness(self, rarest_member: float) -> float:
        """One rare member of an ensemble may have all the bad fades, so each must be drawn."""
        if rarest_member >= 1:
            return math.inf
        return (
            self.ancestors
            * max(rarest_member, _NEGLIGIBLE_SHARE * self.rate)
            / _DRAWS_OF_EACH_MEMBER
        )


def rarest_member(links: Links) -> float:
    """The least probability of any member of the channel's ensembles, or 1 if it has none."""
    return float(links.weights[links.weights > 0].min())


def pool_size(links: Links, usual: int) -> int:
    """The first fades of a round. With many members, more of them save calls of the link."""
    wanted = _DRAWS_OF_EACH_MEMBER / rarest_member(links) / (2 * MIN_ROUNDS)
    return int(np.clip(wanted, usual, max(usual, _MAX_POOL_SIZE)))


def next_stage_size(num_done: int, closeness: float) -> int:
    """Most of what seems to be left. It at most doubles the work, as that guess may be rough."""
    left = num_done * (1 / max(closeness, 1e-3) - 1)
    return max(min(math.ceil(0.7 * left), num_done), 1)
