"""A smooth curve through all the points near a given rate, and the SNR at which it has that rate.

The curve is a cubic in the SNR, fitted by weighted least squares to the "level" `log(-log(1 - p))`
of each rate `p`. For low rates that is their log, and for Rayleigh fading it is nearly a line. The
two terms that bend the curve are drawn towards 0, with the spread that curves of error rates have.
So near points pool their draws, and far ones give the slope without being taken for a line.

All uncertainties are half the width of an interval, at the confidence of the points' own limits.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._array import Array

REACH = 2.5  # Points whose level is further from the wanted one are left out.
# The log of a rate can fall in proportion to the linear SNR, whose own log grows by 0.23 a decibel.
_BEND_PER_DB = 0.25
_WORST_MISFIT = 1.6  # Of a point's own uncertainty. Beyond it the curve is not smooth.
_RESOLUTION = 2001


def level(rate: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.log(-np.log1p(-np.minimum(rate, 1.0)))


def usual_bend(slope: float, log_rate: float) -> float:
    """By what share the slope of a log rate may change over a decibel.

    Near a rate of 1 a curve turns from flat to falling, and so may bend more.
    """
    return _BEND_PER_DB + 2 * slope / max(-log_rate, 1e-9)


@dataclass(frozen=True)
class LocalFit:
    """Each point's levels are those of its rate and limits, less that of the `wanted` rate."""

    wanted: float
    snr_db: Array
    levels: Array
    centres: Array  # Halfway between the limits, as an upper limit may be the further.
    uncertainties: Array
    near_db: float  # A first guess at the crossing.
    slope: float  # By how much the level falls in a decibel, roughly.

    @classmethod
    def of(
        cls, snr_db: Array, rate: Array, low: Array, high: Array, wanted: float, near_db: float
    ) -> LocalFit | None:
        """None unless the points on both sides of `near_db` are near, and lie on a smooth curve."""
        levels, lows, highs = (level(x) - level(wanted) for x in (rate, low, high))
        is_near = (abs(levels) <= REACH) & np.isfinite(lows) & np.isfinite(highs) & (lows < highs)
        after = int(np.clip(np.searchsorted(snr_db, near_db), 1, len(snr_db) - 1))
        if len(snr_db) < 2 or not is_near[after - 1 : after + 1].all():
            return None
        snr_db, levels, lows, highs = (x[is_near] for x in (snr_db, levels, lows, highs))
        slope = -float(np.polyfit(snr_db - near_db, levels, 1, w=1 / (highs - lows))[0])
        if slope <= 0:
            return None
        fit = cls(wanted, snr_db, levels, (lows + highs) / 2, (highs - lows) / 2, near_db, slope)
        misfits = abs(fit._curve(fit.centres, snr_db)[0] - fit.centres) / fit.uncertainties
        return fit if misfits.max() <= _WORST_MISFIT else None

    def _curve(self, levels: Array, snr_db: Array) -> tuple[Array, Array]:
        """The fit to those levels at those SNRs, and its uncertainty."""
        known, asked = (
            np.vander((x - self.near_db) * self.slope, 4, True) for x in (self.snr_db, snr_db)
        )
        bend = usual_bend(self.slope, min(math.log(self.wanted), -1)) / self.slope
        prior = np.diag([0, 0, (bend / 2) ** -2, (bend**2 / 6) ** -2])
        weighted = known.T / self.uncertainties**2
        covariance = np.linalg.pinv(weighted @ known + prior, hermitian=True)
        variances = np.sum(asked @ covariance * asked, 1)
        return asked @ (covariance @ (weighted @ levels)), np.sqrt(variances.clip(0))

    def crossing(self) -> tuple[float, float, float]:
        """The SNR and its limits. One that does not lie between the points is infinite."""
        snr_db = np.linspace(self.snr_db[0], self.snr_db[-1], _RESOLUTION)
        centres, reach = self._curve(self.centres, snr_db)

        def first_fall(levels: Array) -> float:
            """Where they first pass 0."""
            if levels[0] <= 0 or levels.min() > 0:
                return math.copysign(math.inf, levels[0] or -1)
            after = int(np.argmax(levels <= 0))
            return float(np.interp(0, levels[[after, after - 1]], snr_db[[after, after - 1]]))

        estimate = first_fall(self._curve(self.levels, snr_db)[0])
        low, high = first_fall(centres - reach), first_fall(centres + reach)
        return estimate, min(low, estimate), max(high, estimate)

    def with_point(self, snr_db: float, uncertainty: float) -> LocalFit:
        """As if a further measurement there had come out on the curve."""
        at = np.array([snr_db])
        (levels, _), (centres, _) = self._curve(self.levels, at), self._curve(self.centres, at)
        order = np.argsort(np.r_[self.snr_db, at], kind="stable")
        return dataclasses.replace(
            self,
            snr_db=np.r_[self.snr_db, at][order],
            levels=np.r_[self.levels, levels][order],
            centres=np.r_[self.centres, centres][order],
            uncertainties=np.r_[self.uncertainties, uncertainty][order],
        )
