"""Finding the SNR at which a link reaches a given block error rate.

1. Rough points close in on it, until one lies surely above the target and one surely below.
2. The curve that is fitted to all the points near it gives the SNR, and its interval.
3. While that is too wide, more examples go to the point at which they would narrow it most. That
   may be a new one, beside the crossing.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...engine.jobs import Plan
from ...estimators.trials import snr_range
from ...statistics import crossing
from ...statistics.local_fit import LocalFit, level
from .point import TUNING_EXAMPLES, Point

if TYPE_CHECKING:
    from .curve import Curve

GRID_DB, _FINEST_GRID_DB = 0.5, 1 / 16

_MAX_STEPS = 80
_MAX_STRIDE_DB = 6.0
_MAX_DROP = math.log(10)  # A counted point beyond the target is dear, so it is neared in decades.
_CLEAR_DROP = 0.4  # In the rate's level. A slope is taken over no less, so that noise is small.
_BESIDE = 2.0  # The first two points aim this many times below the target, and above.
_NEAR = 1.3  # A counted point aims only this many times below, as its cost grows with that.
_FLAT = 0.4  # Above this rate, the slope says little of the slope further down.
_NEARLY_ALL = 0.995  # A rate of 1 has no level.
_STEEP = 1.5  # The grid is halved while the log of the rate falls by more over one step.
_MAX_SPENT_POINTS = 3  # Without a crossing, as on an error floor above the target.
_SHARES = 0.1, 0.2, 0.4, 0.8, 1.6  # Of the examples so far: what one step may add.


class _Option(NamedTuple):
    """Where further examples may go."""

    snr_db: float
    variance: float  # The square of the uncertainty that one example leaves.
    spare: int
    overhead: int = 0  # Examples that a new point takes before any counts.

    def width_db(self, fit: LocalFit, examples: float) -> float:
        useful = min(examples - self.overhead, self.spare)
        if useful <= 0:
            return math.inf
        _, low, high = fit.with_point(self.snr_db, math.sqrt(self.variance / useful)).crossing()
        return high - low


class TargetSearch:
    def __init__(self, curve: Curve, target: float) -> None:
        self._curve, self._target, self._points = curve, target, curve.points
        self._width_db = 2 * curve.settings.tolerance_db

    def plan(self) -> Plan[None]:
        """Run points until the SNR is known, or until none that would help can go on."""
        for rate in (self._target / _BESIDE, self._target * _BESIDE):
            if not self._points or self._known().crossing(self._target).width_db > self._width_db:
                guess = _on_grid((yield from self._curve.guess(rate)))
                waterfall = yield from self._curve.waterfall()
                if guess not in self._points and (not self._points or guess > waterfall.snr_db):
                    yield from self._curve.measure(guess)
        for _ in range(_MAX_STEPS):
            known = self._known()
            if known.crossing(self._target).width_db <= self._width_db:
                return
            if (step := self._next_step(known)) is None:
                return
            snr_db, examples = step
            if snr_db in self._points:
                yield from self._curve.refine(self._points[snr_db], examples)
            else:
                yield from self._curve.measure(snr_db)

    def _known(self) -> crossing.Points:
        points = list(self._points.values())
        rate, low, high = np.array([point.rate() for point in points]).T
        is_doubtful = np.array([bool(point.doubt) for point in points])
        return crossing.Points.of(np.array(list(self._points)), rate, low, high, is_doubtful)

    def _next_step(self, known: crossing.Points) -> tuple[float, int] | None:
        """An SNR, and how many examples to add if it has a point."""
        found = known.interpolated(self._target)
        if math.isnan(found.snr_db) or math.isinf(found.width_db):
            snr_db, (lowest, highest) = self._further(known), snr_range(self._curve.link)
            num_spent = sum(not point.can_go_on for point in self._points.values())
            is_open = num_spent < _MAX_SPENT_POINTS and lowest <= snr_db <= highest
            if is_open and snr_db not in self._points:
                return snr_db, 0
            if math.isnan(found.snr_db):
                return None
        neighbours = self._neighbours(known, found.snr_db)
        fit = known.local_fit(self._target)
        if fit and (step := self._best_step(fit, neighbours)):
            return step
        if new := [snr_db for snr_db in neighbours if snr_db not in self._points]:
            return new[0], 0
        # No smooth curve fits, so the points at which the interval ends must become surer.
        ends = np.searchsorted(known.snr_db, [found.low, found.high]) + np.array([-1, 1])
        deciding = [self._points[snr] for snr in known.snr_db[max(ends[0], 0) : ends[1]]]
        live = [point for point in deciding if point.can_go_on and not point.doubt]
        widest = max(live, key=lambda point: _variance(point) / point.examples, default=None)
        return None if widest is None else (widest.snr_db, widest.examples)

    def _further(self, known: crossing.Points) -> float:
        """Where to look while one side of the target has no point that is surely there."""
        snr_db, target = known.snr_db, self._target
        span = min(1.0 + snr_db[-1] - snr_db[0], _MAX_STRIDE_DB)
        is_above = known.low > target
        if not is_above.any():
            slope = _slope(snr_db[::-1], known.rate[::-1])
            rise = level(min(target * _BESIDE, (1 + target) / 2)) - level(known.rate[0])
            stride = np.clip(rise / slope, GRID_DB, _MAX_STRIDE_DB) if slope else span
            return _on_grid(snr_db[0] - stride)
        last = int(np.flatnonzero(is_above)[-1])
        if (is_unknown := known.rate[last:] == 0).any():  # It saw no failure, or is in doubt.
            after = last + int(is_unknown.argmax())
            middle, grid = snr_db[after - 1 : after + 1].mean(), GRID_DB
            while _on_grid(middle, grid) in self._points and grid > _FINEST_GRID_DB:
                grid /= 2
            return _on_grid(middle, grid)
        slope = _slope(snr_db, known.rate)
        aim = target / _BESIDE if self._points[snr_db[-1]].steering else target / _NEAR
        drop = min(float(level(min(known.rate[-1], _NEARLY_ALL)) - level(aim)), _MAX_DROP)
        longest = span if known.rate[-1] > _FLAT else _MAX_STRIDE_DB
        stride = np.clip(drop / slope, GRID_DB, longest) if slope else span
        return _on_grid(snr_db[-1] + stride)

    def _neighbours(self, known: crossing.Points, snr_db: float) -> list[float]:
        """The two places on the grid beside that SNR, the nearer first."""
        rates, grid = dict(zip(known.snr_db, known.rate, strict=True)), GRID_DB
        while True:
            below = math.floor(snr_db / grid) * grid
            pair = [below, below + grid]
            upper, lower = (rates.get(each, math.nan) for each in pair)
            if grid <= _FINEST_GRID_DB or not level(upper) > level(lower) + _STEEP:
                return sorted(pair, key=lambda each: abs(each - snr_db))
            grid /= 2

    def _best_step(self, fit: LocalFit, neighbours: list[float]) -> tuple[float, int] | None:
        near = [self._points[snr_db] for snr_db in fit.snr_db]
        options = [_Option(p.snr_db, _variance(p), p.spare_examples) for p in near if p.can_go_on]
        nearest = min(near, key=lambda point: abs(point.snr_db - fit.near_db))
        budget, overhead = (
            self._curve.settings.max_examples,
            TUNING_EXAMPLES * bool(nearest.steering),
        )
        new = (snr_db for snr_db in neighbours if snr_db not in self._points)
        options += [_Option(snr_db, _variance(nearest), budget, overhead) for snr_db in new]
        if not options:
            return None
        spent = sum(point.examples for point in near) + overhead
        for share in _SHARES:
            width_db, best = min((x.width_db(fit, share * spent), x) for x in options)
            if width_db <= self._width_db:
                share /= 2  # The guess is rough, and examples cannot be given back.
                break
        return (best.snr_db, math.ceil(share * spent)) if math.isfinite(width_db) else None


def _on_grid(snr_db: float, grid: float = GRID_DB) -> float:
    return round(snr_db / grid) * grid


def _variance(point: Point) -> float:
    _, low, high = point.rate()
    return float(level(high) - level(low)) ** 2 / 4 * point.examples


def _slope(snr_db: np.ndarray, rates: np.ndarray) -> float:
    """Of the level of the rate, from the last point to the nearest that clearly differs, or 0."""
    if not rates[-1]:
        return 0.0
    levels = level(np.minimum(np.where(rates > 0, rates, rates[-1]), _NEARLY_ALL))
    drops = np.abs(levels - levels[-1])
    clear = np.flatnonzero(drops > _CLEAR_DROP)
    return float(drops[clear[-1]] / abs(snr_db[-1] - snr_db[clear[-1]])) if clear.size else 0.0
