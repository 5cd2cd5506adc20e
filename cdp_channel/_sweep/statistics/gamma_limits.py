"""The confidence interval of a sum of weights."""

from __future__ import annotations

from scipy import special


def gamma_limits(variance: float, largest: float, confidence: float) -> tuple[float, float]:
    """Limits for a sum of weights that is 1, from gamma distributions with its own variance.

    The upper one allows for one more weight like the `largest`, as in Fay and Feuer (1997).
    """
    variance = max(variance, 1e-16)

    def quantile(level: float, mean: float, variance: float) -> float:
        return float(special.gammaincinv(mean**2 / variance, level) * variance / mean)

    low = quantile((1 - confidence) / 2, 1.0, variance)
    high = quantile((1 + confidence) / 2, 1 + largest, variance + largest**2)
    return min(low, 1.0), max(high, 1.0)
