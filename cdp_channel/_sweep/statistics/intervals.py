"""Estimates and confidence intervals in which a channel draw is one observation."""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from ..._array import Array
from ..problems.profiles.settings import Settings
from .totals import BIN_WIDTH, Totals
from .weights import WeightTotals

Interval = tuple[float, float, float]  # The estimate, and its lower and upper limit.

_FEW_BURSTS, _MANY_BURSTS = 10, 70


def _variance_of_mean(total: float, squares: float, count: int) -> float:
    return max(squares - total**2 / count, 0) / (count * (count - 1))


def ergodic(totals: Totals, confidence: float) -> Interval:
    """Student's interval for the mean capacity."""
    mean = totals.capacity / totals.draws
    error = math.sqrt(_variance_of_mean(totals.capacity, totals.capacity_squares, totals.draws))
    reach = float(stats.t.ppf((1 + confidence) / 2, totals.draws - 1)) * error
    return mean, max(mean - reach, 0.0), mean + reach


def _ranked(totals: Totals, ranks: Array) -> Array:
    """The capacities at these ranks, counted from 1, to within half a bin."""
    bins, counts = np.array(sorted(totals.histogram.items())).T
    places = np.searchsorted(np.cumsum(counts), np.clip(ranks, 1, totals.draws))
    return np.exp(bins[places] * BIN_WIDTH)


def percentiles(totals: Totals) -> list[float]:
    """The capacity at 1 % to 99 %."""
    return list(_ranked(totals, np.ceil(np.arange(1, 100) / 100 * totals.draws)).tolist())


def outage(totals: Totals, share: float, confidence: float) -> Interval:
    """The quantile, between order statistics. These hold for any distribution."""
    low, high = stats.binom.interval(confidence, totals.draws, share)
    values = _ranked(totals, np.array([math.ceil(share * totals.draws), low, high + 1]))
    margin = math.exp(BIN_WIDTH / 2)
    return (
        float(values[0]),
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


def _unseen_burst(totals: Totals, bits_per_draw: int) -> float:
    """Its errors: a whole draw after one burst, and the worst seen after hundreds.

    The way between was tuned on Rayleigh fading of diversity 1 to 16 with up to 8192 bits a draw.
    """
    headroom, num_bursts = bits_per_draw / totals.most_errors, totals.bursts
    factor = max(
        headroom ** math.exp((1 - num_bursts) / _FEW_BURSTS), 1 + (_MANY_BURSTS / num_bursts) ** 2
    )
    return totals.most_errors * min(factor, headroom)


def error_rate(totals: Totals, bits_per_draw: int, confidence: float) -> Interval:
    """The bit error rate, between quantiles of beta distributions with the draws' own variance.

    Errors come in bursts, and a short run tends to miss the worst. The upper limit therefore
    allows for one more burst, as Fay and Feuer do for weighted rates.
    Without any error it is the limit on the share of draws that have one.
    """
    draws, bits = totals.draws, totals.draws * bits_per_draw
    if not totals.errors:
        return 0.0, 0.0, -math.expm1(math.log(1 - confidence) / draws)
    rate, worst = totals.errors / bits, totals.most_errors / bits
    variance = _variance_of_mean(totals.errors, totals.error_squares, draws) / bits_per_draw**2
    variance = max(variance, rate * (1 - rate) / bits, 1e-300)
    low = _beta_quantile((1 - confidence) / 2, min(rate, 1 - worst), variance)
    if rate > 0.5:  # Then it is the good draws that may have been missed.
        fewer = max(rate - 1 / draws, rate / 2)
        low = float(np.fmin(low, _beta_quantile((1 - confidence) / 2, fewer, variance + draws**-2)))
    unseen = _unseen_burst(totals, bits_per_draw) / bits
    return (
        rate,
        min(low, rate),
        _beta_quantile((1 + confidence) / 2, rate + unseen, variance + unseen**2),
    )


def closeness(low: float, high: float, relative_error: float) -> float:
    """For limits over the rate: 1 if half their distance is `relative_error`, and more if less."""
    return (2 * relative_error / max(high - low, 1e-100)) ** 2


def counted_closeness(totals: Totals, settings: Settings) -> float:
    """About the share of its draws that counting has done. From 1 on it has met its target."""
    if settings.relative_error is None or not totals.errors:
        done = totals.errors / settings.target_errors
    else:
        rate, low, high = error_rate(totals, settings.bits_per_draw, settings.confidence)
        done = closeness(low / rate, high / rate, settings.relative_error)
    return min(done, totals.draws / settings.min_draws)


def weighted_closeness(weights: WeightTotals, settings: Settings) -> float:
    """The same for importance sampling, whatever the tail of its weights."""
    return closeness(*weights.relative_interval(settings.confidence), settings.relative_error or 0)
