"""The SNR at which a curve of error rates reaches a given rate, and an interval for it.

Where several points lie near that rate, `local_fit` pools them. Where they are far apart, the curve
is interpolated between the two that enclose the rate. Whichever interval is the narrower is taken.

An interpolation's interval has two sources. The rate at each point lies between its confidence
limits. And between two points the curve may bend: the slope of the log of the rate may grow or
shrink there by a factor `exp(bend)`. The lower end is that of the lower limits with the slope
shrinking, and the upper end that of the upper limits with the slope growing. As `bend` grows, these
become the two points themselves, which is all that can be said of a curve that only falls.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..._array import Array
from .local_fit import LocalFit, usual_bend

_MAX_BEND = 200.0
_SAFETY = 2.0  # On the bend that the neighbouring stretches show. It was tuned on known curves.


class Crossing(NamedTuple):
    """NaN if the curve never has the rate. An end is infinite if no point lies surely beyond it."""

    snr_db: float
    low: float
    high: float

    @property
    def width_db(self) -> float:
        return self.high - self.low


class Points(NamedTuple):
    """A curve in the order of its SNRs. `rate` is 0 where only the limits are known."""

    snr_db: Array
    rate: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, snr_db: Array, rate: Array, low: Array, high: Array, is_doubtful: Array) -> Points:
        """Points whose rate is NaN were not run, and are left out."""
        order = np.argsort(snr_db)
        columns = snr_db, np.where(is_doubtful, 0 * rate, rate), low, high
        return cls(*(column[order][~np.isnan(rate[order])] for column in columns))

    def without_noise(self) -> Points:
        """As if each rate were exact."""
        is_known = self.rate > 0
        low, high = (np.where(is_known, self.rate, limit) for limit in (self.low, self.high))
        return Points(self.snr_db, self.rate, low, high)

    def local_fit(self, wanted: float) -> LocalFit | None:
        near_db = self._first_snr_at(wanted)
        return None if math.isnan(near_db) else LocalFit.of(*self, wanted, near_db)

    def crossing(self, wanted: float) -> Crossing:
        found = self.interpolated(wanted)
        if fit := self.local_fit(wanted):
            pooled = Crossing(*fit.crossing())
            if pooled.width_db < found.width_db:
                return pooled
        return found

    def _first_snr_at(self, wanted: float) -> float:
        """The lowest SNR at which the curve has the `wanted` rate, or NaN if it never has.

        The curve is not drawn across points that are not known. Between the others the log of the
        rate follows a cubic that neither overshoots nor turns.
        """
        logs = np.log(np.where(self.rate > 0, self.rate, np.nan)) - np.log(wanted)
        for run in np.ma.clump_unmasked(np.ma.masked_invalid(logs)) if logs.size else []:
            found = self.snr_db[run][logs[run] == 0].tolist()
            if run.stop - run.start > 1:
                cubic = PchipInterpolator(self.snr_db[run], logs[run])
                found += cubic.roots(extrapolate=False).tolist()
            if found:
                return float(np.nanmin(found))
        return np.nan

    def interpolated(self, wanted: float) -> Crossing:
        is_surely_below = self.high < wanted
        past = int(is_surely_below.argmax()) if is_surely_below.any() else len(self.rate)
        surely_above = np.flatnonzero(self.low[:past] > wanted)
        low, high = -math.inf, math.inf
        if surely_above.size:
            low = self._between(int(surely_above[-1]), self.low, wanted, -1)
        if past < len(self.rate):
            high = self._between(past - 1, self.high, wanted, 1) if past else float(self.snr_db[0])
        if math.isnan(estimate := self._first_snr_at(wanted)):
            return Crossing(estimate, low, high)
        return Crossing(estimate, min(low, estimate), max(high, estimate))

    def _between(self, first: int, limits: Array, wanted: float, side: int) -> float:
        """The earliest (`side` -1) or latest (1) crossing after the point `first`."""
        if first + 1 == len(limits) or not (self.rate[first : first + 2] * limits[first + 1]).all():
            return float(self.snr_db[first + (side > 0)])
        (start, stop), logs = self.snr_db[first : first + 2], np.log(limits[first : first + 2])
        share = min((logs[0] - math.log(wanted)) / max(logs[0] - logs[1], 1e-12), 1.0)
        bend = side * float(np.clip(self._bend(first), 1e-6, _MAX_BEND))
        growth = max(share * math.expm1(bend), math.exp(-_MAX_BEND / 8) - 1)
        return float(start + (stop - start) * math.log1p(growth) / bend)

    def _log_slopes(self, first: int) -> tuple[float, float] | None:
        """The logs of the least and the most slope after the point `first`, if that is known."""
        pair = slice(first, first + 2)
        if not (0 <= first < len(self.rate) - 1 and (self.rate[pair] * self.low[pair]).all()):
            return None
        low, high = np.log(self.low[pair]), np.log(self.high[pair])
        drops = np.maximum([low[0] - high[1], high[0] - low[1]], 1e-9)
        least, most = np.log(drops / np.diff(self.snr_db[pair]))
        return least, most

    def _bend(self, first: int) -> float:
        """What curves of error rates may do over that stretch, within what its neighbours show."""
        snr_db, logs = self.snr_db, np.log(self.rate[first : first + 2])
        width = snr_db[first + 1] - snr_db[first]
        usual = width * usual_bend(abs(logs[0] - logs[1]) / width, logs.mean())
        own, shown, allowed = self._log_slopes(first), [0.0], []
        for other in (first - 1, first + 1):
            if own and (slopes := self._log_slopes(other)):
                distance = (width + snr_db[other + 1] - snr_db[other]) / 2
                differences = np.array([slopes[0] - own[1], own[0] - slopes[1]]) * width / distance
                shown.append(_SAFETY * differences.max())
                allowed.append(-_SAFETY * differences.min())
        return max(*shown, float(np.clip(max(allowed, default=usual), usual / 4, usual)))
