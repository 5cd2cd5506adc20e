"""Estimates and confidence intervals in which a draw is one observation."""

from __future__ import annotations

import math

import numpy as np
from scipy import special, stats

from ..._array import Array
from .totals import BIN_WIDTH, ErrorTotals, ValueTotals

Interval = tuple[float, float, float]  # The estimate, and its lower and upper limit.

_FEW_BURSTS, _MANY_BURSTS = 10, 70


def _variance_of_mean(total: float, squares: float, count: int) -> float:
    return max(squares - total**2 / count, 0) / (count * (count - 1))


def mean(totals: ValueTotals, confidence: float) -> Interval:
    """Student's interval for the mean."""
    value = totals.total / totals.draws
    error = math.sqrt(_variance_of_mean(totals.total, totals.squares, totals.draws))
    reach = float(stats.t.ppf((1 + confidence) / 2, totals.draws - 1)) * error
    return value, max(value - reach, 0.0), value + reach


def _ranked(totals: ValueTotals, ranks: Array) -> Array:
    """The values at these ranks, counted from 1, to within half a bin."""
    bins, counts = np.array(sorted(totals.histogram.items())).T
    places = np.searchsorted(np.cumsum(counts), np.clip(ranks, 1, totals.draws))
    return np.exp(bins[places] * BIN_WIDTH)


def percentiles(totals: ValueTotals) -> list[float]:
    """The values at 1 % to 99 %."""
    return list(_ranked(totals, np.ceil(np.arange(1, 100) / 100 * totals.draws)).tolist())


def quantile(totals: ValueTotals, share: float, confidence: float) -> Interval:
    """The quantile, between order statistics. These hold for any distribution.

    On average a share of `k / (n + 1)` lies below the k-th of n. Beyond the draws it is NaN.
    """
    rank = share * (totals.draws + 1)
    low, high = stats.binom.interval(confidence, totals.draws, share)
    values = _ranked(totals, np.array([round(rank), low, high + 1]))
    margin = math.exp(BIN_WIDTH / 2)
    return (
        float(values[0]) if 1 - 1e-6 < rank < totals.draws + 1e-6 else math.nan,
        float(values[1] / margin) if low >= 1 else 0.0,
        float(values[2] * margin) if high < totals.draws else math.inf,
    )


def share(count: int, draws: int, confidence: float) -> Interval:
    """The share of draws that have some property, with the limits of Clopper and Pearson (1934)."""
    tail = (1 - confidence) / 2
    low = stats.beta.ppf(tail, count, draws - count + 1) if count else 0.0
    high = stats.beta.ppf(1 - tail, count + 1, draws - count) if count < draws else 1.0
    return count / draws, float(low), float(high)


def _beta_quantile(level: float, mean: float, variance: float) -> float:
    size = max(mean * (1 - mean) / variance - 1, 1.0)
    return float(stats.beta.ppf(level, mean * size, (1 - mean) * size)) if mean < 1 else 1.0


def _unseen_burst(totals: ErrorTotals) -> float:
    """Its errors: a whole draw after one burst, and the worst seen after hundreds.

    The way between was tuned on Rayleigh fading of diversity 1 to 16 with up to 8192 bits a draw.
    """
    headroom, num_bursts = totals.size / totals.most, totals.bursts
    factor = max(
        headroom ** math.exp((1 - num_bursts) / _FEW_BURSTS), 1 + (_MANY_BURSTS / num_bursts) ** 2
    )
    return totals.most * min(factor, headroom)


def error_rate(totals: ErrorTotals, confidence: float) -> Interval:
    """The error rate, between quantiles of beta distributions with the draws' own variance.

    Errors come in bursts, and a short run tends to miss the worst. The upper limit therefore
    allows for one more burst, as Fay and Feuer do for weighted rates.
    Without any error it is the limit on the share of draws that have one.
    """
    draws, bits = totals.draws, totals.draws * totals.size
    if not totals.errors:
        return 0.0, 0.0, -math.expm1(math.log(1 - confidence) / draws)
    rate, worst = totals.errors / bits, totals.most / bits
    variance = _variance_of_mean(totals.errors, totals.squares, draws) / totals.size**2
    variance = max(variance, rate * (1 - rate) / bits, 1e-300)
    low = _beta_quantile((1 - confidence) / 2, min(rate, 1 - worst), variance)
    if rate > 0.5:  # Then it is the good draws that may have been missed.
        fewer = max(rate - 1 / draws, rate / 2)
        low = float(np.fmin(low, _beta_quantile((1 - confidence) / 2, fewer, variance + draws**-2)))
    unseen = _unseen_burst(totals) / bits
    return (
        rate,
        min(low, rate),
        _beta_quantile((1 + confidence) / 2, rate + unseen, variance + unseen**2),
    )


def gamma_limits(variance: float, largest: float, confidence: float) -> tuple[float, float]:
    """Limits for a sum of weights that is 1, from gamma distributions with its own variance.

    The upper one allows for one more weight like the `largest`, as in Fay and Feuer (1997).
    """
    variance = max(variance, 1e-16)

    def limit(level: float, mean: float, variance: float) -> float:
        return float(special.gammaincinv(mean**2 / variance, level) * variance / mean)

    low = limit((1 - confidence) / 2, 1.0, variance)
    high = limit((1 + confidence) / 2, 1 + largest, variance + largest**2)
    return min(low, 1.0), max(high, 1.0)


def with_limits(name: str, interval: tuple[float | None, ...]) -> dict[str, float | None]:
    """As the three cells of a result."""
    values = (None if value == math.inf else value for value in interval)  # JSON has no infinity.
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
