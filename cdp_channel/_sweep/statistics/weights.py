"""The sum of importance weights, its confidence interval, and the check that it can be trusted.

The 100 largest weights give a tail index (Hill, 1975), which says how slowly they fall off:

- Below 0.5 the weights have a variance, and the interval holds as it is.
- From 0.5 to 0.9 the upper limit is raised by twice what such a tail is expected to have hidden.
- From 0.9 on the weights fail the check, and the point never converges.

Errors that are not among the listed dominant ones are checked by themselves too, and may fail only
if they are less than 1 % of the rate. So are members of an ensemble that have several rays, if the
tuning could not establish their rate. Such a member is taken to be as bad as if its rays faded.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..._array import Array
from .intervals import gamma_limits
from .totals import Totals, joined_by

TAIL_SIZE = 100  # The largest weights, which are kept for the check.
FINITE_VARIANCE = 0.5  # Below this index a Pareto tail has a variance. Below 1 it has a mean.
MAX_TAIL_INDEX = 0.9

_SAFETY = 2  # On the part of the rate that a heavy tail is expected to have hidden.
_NEGLIGIBLE_SHARE = 0.01  # Of the rate. So little may rest on weights that fail the check.
_NEGLIGIBLE_SAFETY = 4  # The upper limit then allows for this many times as much again.
_NOTHING = -1e300  # The log of an empty sum.
# The last bit of a matrix product depends on how many threads share it. Rounding takes that out.
_DECIMALS = 7


def _log_sum(logs: Array) -> float:
    return round(float(special.logsumexp(logs)), _DECIMALS) if logs.size else _NOTHING


def _largest(logs: ArrayLike) -> list[float]:
    return list(np.round(np.sort(logs)[::-1][: TAIL_SIZE + 1], _DECIMALS).tolist())


def _tail_index(largest: list[float]) -> float:
    """`k`, if the share of weights above `w` falls like `w**(-1 / k)`, by Hill (1975)."""
    return float(np.mean(largest[:-1]) - largest[-1]) if len(largest) > TAIL_SIZE else math.inf


_LOGS = joined_by(lambda a, b: float(np.logaddexp(a, b)))
_LARGEST = joined_by(lambda a, b: _largest(a + b))


@dataclass
class WeightTotals(Totals):
    """Sums over the draws of importance sampling, in logs so that no rate is too small.

    "Unlisted" are the errors whose difference is not a dominant one. "Guessed" are the members of
    an ensemble whose rate the tuning run could not establish.
    """

    draws: int = 0
    log_sum: float = field(default=_NOTHING, metadata=_LOGS)
    log_squares: float = field(default=_NOTHING, metadata=_LOGS)
    largest: list[float] = field(default_factory=list, metadata=_LARGEST)  # Logs, descending.
    log_unlisted_sum: float = field(default=_NOTHING, metadata=_LOGS)
    largest_unlisted: list[float] = field(default_factory=list, metadata=_LARGEST)
    over_budget: int = 0  # Vectors.
    largest_guessed: list[float] = field(default_factory=list, metadata=_LARGEST)
    # A cautious guess at what those members add to the rate.
    guessed_rate: float = field(default=0.0, metadata=joined_by(max))

    @classmethod
    def of(
        cls,
        draws: int,
        log_weights: Array,
        is_listed: Array,
        is_guessed: Any = slice(0),
        guessed_rate: Any = 0.0,
    ) -> WeightTotals:
        """`log_weights` are those of the draws that ended in an error. The others weigh 0."""
        return cls(
            draws=draws,
            log_sum=_log_sum(log_weights),
            log_squares=_log_sum(2 * log_weights),
            largest=_largest(log_weights),
            log_unlisted_sum=_log_sum(log_weights[~is_listed]),
            largest_unlisted=_largest(log_weights[~is_listed]),
            largest_guessed=_largest(log_weights[is_guessed]),
            guessed_rate=float(guessed_rate),
        )

    @property
    def relative_variance(self) -> float:
        """The variance of one draw's weight over the square of its mean."""
        if not self.largest or self.draws < 2:
            return math.inf
        second_moment = self.draws * math.exp(self.log_squares - 2 * self.log_sum)
        return max(second_moment - 1, 0) * self.draws / (self.draws - 1)

    def _hidden_share(self, largest: list[float]) -> float:
        """The share of the rate that may lie in weights beyond the largest that were drawn."""
        index = _tail_index(largest)
        if index < FINITE_VARIANCE:
            return 0.0
        if index >= MAX_TAIL_INDEX:
            return math.inf
        beyond = TAIL_SIZE ** (index - 1)  # Of the whole of a Pareto tail, the part past its top.
        return _SAFETY * math.exp(special.logsumexp(largest) - self.log_sum) * beyond / (1 - beyond)

    @property
    def _unseen_share(self) -> float:
        """The same over all weights, and over the unlisted and the guessed ones by themselves.

        Among the even weights of the listed ones, a heavy tail of the others could go unnoticed.
        """
        unlisted = self._hidden_share(self.largest_unlisted)
        share = math.exp(self.log_unlisted_sum - self.log_sum)
        if share < _NEGLIGIBLE_SHARE:
            unlisted = min(unlisted, _NEGLIGIBLE_SAFETY * share)
        guessed = self._hidden_share(self.largest_guessed) if self.guessed_rate else 0.0
        if self.guessed_rate < _NEGLIGIBLE_SHARE * self.rate:
            guessed = min(guessed, self.guessed_rate / self.rate)
        return max(self._hidden_share(self.largest), unlisted, guessed)

    @property
    def passes_check(self) -> bool:
        """Whether the weights fall off fast enough for any upper limit to be put on the rate."""
        return math.isfinite(self._unseen_share)

    @property
    def rate(self) -> float:
        return math.exp(self.log_sum) / self.draws if self.largest else 0.0

    def relative_interval(self, confidence: float) -> tuple[float, float]:
        """The limits over the rate. The upper one allows for what a heavy tail may have hidden."""
        if not math.isfinite(self.relative_variance):
            return 0.0, math.inf
        variance = self.relative_variance / self.draws
        unseen = math.exp(self.largest[0] - self.log_sum)
        low, high = gamma_limits(variance, unseen, confidence)
        return low, high + (self._unseen_share if self.passes_check else 0)
