"""The plan for one link on one channel: its points, one after another."""

from __future__ import annotations

import math

from .... import _checks
from ...engine.jobs import Job, Plan, result_of
from ...estimators.link import Link
from ...estimators.steering.tuning import GUESS
from ...estimators.trials import WATERFALL, Waterfall
from ...running import Run
from . import fingerprint
from .point import Point, affords_steering
from .settings import LinkSettings
from .targets import TargetSearch

_CHEAP_TO_COUNT = 0.02  # The SNR of a higher target is looked for from the waterfall.


class Curve:
    def __init__(self, name: str, link: Link, settings: LinkSettings, run: Run) -> None:
        self._name, self.link, self.settings, self._run = name, link, settings, run
        self.points: dict[float, Point] = {}
        self._waterfall: Waterfall | None = None
        self._num_done = 0  # Of the user's SNRs and targets.
        self._first_fingerprint: fingerprint.Fingerprint | None = None
        self._highest_fingerprint_db = -math.inf

    @property
    def progress(self) -> float:
        settings = self.settings
        return self._num_done / (len(settings.snr_db or ()) + len(settings.target_bler or ()))

    def plan(self) -> Plan[None]:
        settings, is_past_all_errors = self.settings, False
        if settings.snr_db and not settings.early_stop:
            yield from self._take_fingerprints(max(settings.snr_db))
        for snr_db in sorted(settings.snr_db or ()):
            point = yield from self.measure(snr_db, may_count=not is_past_all_errors)
            if settings.early_stop and point and not point.steering and not point.rate()[0]:
                is_past_all_errors = True
            self._num_done += 1
        searches = [TargetSearch(self, target) for target in settings.target_bler or ()]
        for search in searches:
            yield from search.plan()
            self._num_done += 1
        for search in searches[:-1]:  # The points of a later target also enter its fit.
            yield from search.plan()
        self.link.release()

    def waterfall(self) -> Plan[Waterfall]:
        if self._waterfall is None:
            self._waterfall = yield from result_of(Job(WATERFALL, self.link, 0.0))
        return self._waterfall

    def guess(self, rate: float) -> Plan[float]:
        """An SNR at which the link may have that rate, or else one of a rate that is counted."""
        waterfall = yield from self.waterfall()
        may_steer = waterfall.is_found and affords_steering(self.link, self.settings)
        if rate > _CHEAP_TO_COUNT or not may_steer:
            return waterfall.snr_db
        arguments, context = (waterfall.snr_db, rate), self.settings.bandwidth
        return float((yield from result_of(Job(GUESS, self.link, 0.0, 0, arguments, context))))

    def measure(self, snr_db: float, may_count: bool = True) -> Plan[Point | None]:
        """The new point there, or None if it would have to be counted and may not."""
        point = Point(self.link, self.settings, snr_db)
        if may_count:
            yield from self._take_fingerprints(snr_db)
        # Below a point that is cheap to count, a trial could only say the same.
        if not any(x.snr_db > snr_db and x.is_counted_by_choice for x in self.points.values()):
            yield from point.choose_method(self.waterfall)
        if not (point.steering or may_count):
            return None
        if point.steering and self._run.store.path:
            yield from self._take_fingerprints(snr_db)
            aim = point.steering.aim
            yield from result_of(Job(fingerprint.BAD_FADES, self.link, snr_db, 0, (aim,)))
        self.points[snr_db] = point
        yield from point.measure()
        self._run.report(self._name, point.row())
        return point

    def refine(self, point: Point, examples: int) -> Plan[None]:
        yield from point.add(examples)
        self._run.report(self._name, point.row())

    def _take_fingerprints(self, snr_db: float) -> Plan[None]:
        """Before any work at that SNR goes into a checkpoint."""
        if self._run.store.path is None or snr_db <= self._highest_fingerprint_db:
            return
        self._highest_fingerprint_db = snr_db
        if (first := self._first_fingerprint) is None:
            saved = next(self._run.store.results(self.link.key, fingerprint.WATERFALL), None)
            given = self.settings.snr_db or (snr_db,)
            job = Job(fingerprint.WATERFALL, self.link, min(given), 0, (max(given),))
            first = self._first_fingerprint = saved[1] if saved else (yield from result_of(job))
            if not first.repeats:
                _checks.warn(
                    "The checkpoint will not be resumed, because the link of the curve "
                    f"{_checks.brief(self._name)} {fingerprint.OWN_RANDOMNESS}."
                )
        if snr_db > first.snr_db:
            yield from result_of(Job(fingerprint.WEAK_FADES, self.link, snr_db, 0, (first.snr_db,)))
