"""One profile at one SNR: the jobs that it needs, when it has had enough, and its row."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ...engine.jobs import Job, Plan, result_of
from ...estimators import notes
from ...estimators.counting import Counted
from ...estimators.series import Series
from ...statistics import intervals
from ...statistics.intervals import with_limits
from ...statistics.weights import WeightTotals
from . import jobs, method
from .outage import RareOutage
from .prepared import PreparedProfile

SMALLEST_RATE = 1e-300


class Point:
    """Without `relative_error` it only counts. With it, a tuning run comes first.

    If that chooses importance sampling, the point takes `min_draws` plain draws for the capacity
    before it. Any rare outage comes last. `report` is then given the row.
    """

    def __init__(
        self, profile: PreparedProfile, snr_db: float, report: Callable[[dict[str, Any]], None]
    ) -> None:
        self._profile, self._snr_db, self._report = profile, snr_db, report
        settings = self._settings = profile.settings
        self._goal = settings.goal
        self._piece_size = size = settings.piece_size(profile.name)
        self._counting = Series(jobs.COUNTING, profile, snr_db, Counted(), lambda _: size)
        self._tilting: Series[WeightTotals] | None = None
        self._is_tilted, self._obstacle, self._lower_bound = False, "", 0.0
        self._outages: dict[float | None, RareOutage] = {}  # By rate, or under None the capacity.
        self.progress = 0.0

    def plan(self) -> Plan[None]:
        settings = self._settings
        if settings.relative_error and settings.modulation:
            yield from self._tilt_if_cheaper()
        if not self._is_tilted:
            left = settings.max_draws - self._counting.totals.draws
            yield from self._counting.extend(left, self._has_counted_enough)
        rates: list[float | None] = [None] if settings.has_rare_outage else []
        for rate in [*rates, settings.rate] if settings.relative_error and settings.rate else rates:
            self._outages[rate] = RareOutage(self._profile, self._snr_db, rate)
            yield from self._outages[rate].plan()
        self._report(self._row())

    def _tilt_if_cheaper(self) -> Plan[None]:
        settings, place = self._settings, (self._profile, self._snr_db)
        prepared = yield from result_of(Job(jobs.TUNING, *place))
        tuning, self._obstacle = prepared.tuning, prepared.obstacle
        if tuning is None or method.prefers_counting(settings, self._profile.name, tuning):
            return
        self._lower_bound = yield from result_of(Job(jobs.LOWER_BOUND, *place))
        whole_pieces = math.ceil(settings.min_draws / self._piece_size) * self._piece_size
        yield from self._counting.extend(min(whole_pieces, settings.max_draws))
        size, arguments = settings.weighted_piece_size, (tuning.proposal,)
        tilting = self._tilting = Series(
            jobs.TILTING, *place, WeightTotals(), lambda _: size, arguments
        )
        yield from tilting.extend(settings.max_draws, lambda: self._is_accurate(tilting.totals))
        if method.falls_back_on_counting(settings, tilting.totals, self._lower_bound):
            self._obstacle = method.doubt(settings, tilting.totals, self._lower_bound)
        else:
            self._is_tilted = True

    def _has_counted_enough(self) -> bool:
        settings, totals = self._settings, self._counting.totals
        if settings.relative_error:
            done = self._goal.counted_progress(totals.bits)
        else:
            done = totals.bits.errors / settings.target_errors
        done = min(done, totals.draws / settings.min_draws)
        self.progress = max(done, totals.draws / settings.max_draws)
        return done >= 1

    def _is_accurate(self, weights: WeightTotals) -> bool:
        done = self._goal.progress(*weights.relative_interval(self._settings.confidence))
        self.progress = max(done, weights.draws / self._settings.max_draws)
        return done >= 1 and not method.doubt(self._settings, weights, self._lower_bound)

    def _row(self) -> dict[str, Any]:
        settings, totals = self._settings, self._counting.totals
        weights = WeightTotals() if self._tilting is None else self._tilting.totals
        no_rate = {**with_limits("ber", (None, None, None)), "ber_is_upper_limit": False}
        return {
            "snr_db": self._snr_db,
            "draws": totals.draws,
            **with_limits("ergodic_capacity", intervals.mean(totals.capacity, settings.confidence)),
            **(self._error_rate(weights) if settings.modulation else no_rate),
            "bit_errors": totals.bits.errors,
            "bits": settings.bits_per_draw * totals.draws,
            "over_budget": totals.over_budget + weights.over_budget,
            "aimed_draws": weights.draws,
            "capacity_percentiles": intervals.percentiles(totals.capacity),
            **self._outage(),
        }

    def _error_rate(self, weights: WeightTotals) -> dict[str, Any]:
        settings, note = self._settings, self._obstacle
        rate, low, high = intervals.error_rate(self._counting.totals.bits, settings.confidence)
        is_converged = self._has_counted_enough()
        if self._is_tilted:
            rate, counted_high = weights.rate, high
            low, high = (rate and rate * x for x in weights.relative_interval(settings.confidence))
            if doubt := method.doubt(settings, weights, self._lower_bound):
                note, high = doubt, max(high, counted_high)  # Only counting's limit holds.
            elif weights.over_budget:
                note = method.CUT_SHORT
            elif rate < SMALLEST_RATE:
                rate, low, high = 0.0, 0.0, SMALLEST_RATE
                note = f"the rate is below {SMALLEST_RATE}"
            high = min(high, 1.0)
            is_converged = not note and self._is_accurate(weights)
        return {
            **with_limits("ber", (rate, low, high)),
            "ber_is_upper_limit": not rate,
            "ber_method": notes.TILTING if self._is_tilted else notes.COUNTING,
            "ber_converged": is_converged,
            "ber_note": note or ("" if is_converged else "it reached max_draws"),
        }

    def _outage(self) -> dict[str, Any]:
        settings, rare, totals = self._settings, self._outages, self._counting.totals.capacity
        capacity = intervals.quantile(totals, settings.outage, settings.confidence)
        probability, note = intervals.share(totals.below, totals.draws, settings.confidence), ""
        if None in rare:
            capacity = rare[None].capacity(capacity)
        if settings.rate and rare:
            probability, note = rare[settings.rate].probability(probability)
        return {
            **with_limits("outage_capacity", capacity),
            **with_limits("outage_probability", probability),
            "outage_converged": all(estimate.progress >= 1 for estimate in rare.values()),
            "outage_note": note,
        }
