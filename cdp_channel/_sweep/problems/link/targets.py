"""Finding the points that say at which SNR a link reaches a given block error rate."""

from __future__ import annotations

import math

import numpy as np

from ...engine.scheduler import Stages
from ...estimators.steering.choice import MAX_SNR_DB
from ...statistics import crossing
from .curve import Curve

GRID_DB = 0.5
TOLERANCE_DB = 0.15  # Half the width of a target's interval.
FIRST_RELATIVE_ERROR = 0.3  # Of a point, unless the user names another.

_MAX_ATTEMPTS = 60
_MAX_STRIDE_DB = 6.0
_MAX_DROP = math.log(10)  # A counted point beyond the target is dear, so it is neared in decades.


def _known(curve: Curve) -> crossing.Points:
    points = list(curve.points.values())
    rate, low, high = np.reshape([point.block_error_rate() for point in points], (-1, 3)).T
    is_doubtful = np.array([bool(point.doubt) for point in points], bool)
    return crossing.Points.of(np.array(list(curve.points)), rate, low, high, is_doubtful)


def _around(snr_db: float) -> list[float]:
    below = math.floor(snr_db / GRID_DB) * GRID_DB
    return [below, below + GRID_DB]


def _next_snr(known: crossing.Points, target: float) -> float:
    """Where to look, if the curve has not been seen to cross the target."""
    is_below = known.rate < target
    if is_below.any():
        first = int(is_below.argmax())
        if first:  # The next point saw no failure.
            return float(known.snr_db[first - 1 : first + 1].mean())
        return float(known.snr_db[0]) - _MAX_STRIDE_DB / 4 * min(len(known.rate), 4)
    snr_db, logs = known.snr_db, np.log(known.rate)
    # The slope is taken over the last fall by a third or more, so that noise cannot decide it.
    earlier = np.flatnonzero(logs > logs[-1] + 0.4)
    if not earlier.size:
        return float(snr_db[-1]) + min(1.0 + snr_db[-1] - snr_db[0], _MAX_STRIDE_DB)
    slope = (logs[earlier[-1]] - logs[-1]) / (snr_db[-1] - snr_db[earlier[-1]])
    drop = min(logs[-1] - math.log(target), _MAX_DROP)
    return float(snr_db[-1]) + float(np.clip(drop / slope, GRID_DB, _MAX_STRIDE_DB))


def _first_guess(curve: Curve, target: float) -> Stages[float]:
    waterfall = yield from curve.find_waterfall()
    if waterfall is None:
        good = [look.snr_db for look in curve.looks if np.mean(look.shares) < target]
        return min(good, default=curve.looks[-1].snr_db)
    if target < 0.05:  # Above that, counting is the cheaper in any case.
        yield from curve.prepare_steering()
    if curve.pilot is None or curve.obstacle:
        return waterfall
    return curve.pilot.target_snr_db[(curve.settings.target_bler or ()).index(target)]


def find_target(curve: Curve, target: float) -> Stages[None]:
    """Run points until the target's SNR is known, or until no point that would help can go on."""
    first_goal = goal = curve.settings.relative_error or FIRST_RELATIVE_ERROR
    guess = yield from _first_guess(curve, target)
    if curve.pilot or not curve.points:
        yield from curve.measure(_around(guess)[:1], first_goal)
    for _ in range(_MAX_ATTEMPTS):
        known = _known(curve)
        snr_db, (low, high) = known.snr_at(target), known.snr_interval(target)
        if high - low <= 2 * TOLERANCE_DB:
            return
        if math.isnan(snr_db):
            wanted = _around(_next_snr(known, target))[:1]
        else:
            wanted = _around(snr_db)
            if set(wanted) <= set(curve.points):  # Each end of the interval needs a point past it.
                ends = np.clip([low, high], snr_db - GRID_DB, snr_db + GRID_DB)
                wanted = sorted({*wanted, *_around(ends[0]), *_around(ends[1])})
        if max(map(abs, wanted)) > MAX_SNR_DB:
            return
        if new := [snr for snr in wanted if snr not in curve.points]:
            yield from curve.measure(new, first_goal)
            if math.isnan(snr_db) and not curve.points[new[0]].can_go_on and _is_stuck(curve):
                return
            continue
        points = [curve.points[snr] for snr in wanted]
        if math.isnan(snr_db) or not any(p.can_go_on for p in points):
            return
        # Only a point whose limits reach the target, or its neighbour, decides the interval.
        deciding = [p for p in points if low - GRID_DB < p.snr_db < high + GRID_DB and p.can_go_on]
        if not deciding:
            return
        reached = max(p.goal / math.sqrt(p.closeness(p.goal)) for p in deciding if p.goal)
        goal = min(goal, reached) * float(np.clip(2 * TOLERANCE_DB / (high - low), 0.6, 0.95))
        yield from curve.measure([point.snr_db for point in deciding], goal)


def _is_stuck(curve: Curve) -> bool:
    """Whether the budget has run out at several points, as on an error floor above the target."""
    return sum(not point.can_go_on for point in curve.points.values()) >= 3
