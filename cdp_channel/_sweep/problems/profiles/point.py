"""One profile at one SNR: the pieces that it needs, and when it has had enough."""

from __future__ import annotations

import math
from typing import Any

from ...engine.scheduler import NEARLY_DONE, Series
from ...statistics import intervals
from ...statistics.totals import Totals
from ...statistics.weights import WeightTotals
from . import method
from .draws import run_piece, run_pilot_piece, run_weighted_piece
from .method import Plan
from .prepared import PreparedProfile


class Point:
    """A point's totals so far, and the series whose pieces it needs now.

    Without `relative_error` it only counts. With it, a pilot comes first. If that chooses
    importance sampling, the point takes `min_draws` plain draws for the capacity before it.
    """

    def __init__(self, profile: PreparedProfile, snr_db: float, number: int) -> None:
        settings = self._settings = profile.settings
        self._arguments: tuple[Any, ...] = profile, snr_db, number
        self._piece_size = settings.piece_size(profile.name)
        self._counting = Series(run_piece, Totals, 0, 0)
        self._pilot = Series(run_pilot_piece, Plan, -1, 1)
        num_weighted = math.ceil(settings.max_draws / settings.weighted_piece_size)
        self._weighting = Series(run_weighted_piece, WeightTotals, -2, num_weighted)
        self._plan = None if settings.relative_error and settings.modulation else Plan()
        self.totals = Totals()
        self.weights: WeightTotals | None = None  # None if the error rate is counted.
        self.aimed_draws = self.weighted_over_budget = 0
        self.obstacle, self.lower_bound = "", 0.0
        self.progress = 0.0  # At 1 the point has met its target or spent its budget.
        self.series = self._counting
        self._look_ahead()

    @property
    def needs_pieces(self) -> bool:
        return self.progress < 1 and self.series.started < self.series.num_pieces

    @property
    def num_under_way(self) -> int:
        return self.series.started - self.series.added

    def start_piece(self) -> tuple[Series, int]:
        self.series.started += 1
        return self.series, self.series.started - 1

    def arguments(self, index: int) -> tuple[Any, ...]:
        """Of `series.run`, for a piece that has just been started."""
        if self.series is self._weighting and self._plan:
            return *self._arguments, index, self._plan.proposal
        return *self._arguments, index

    def add_piece(self, series: Series, index: int, result: Any) -> None:
        series.early[index] = result
        while self.progress < 1 and self.series.added in self.series.early:
            self._add(self.series.early.pop(self.series.added))
            self.series.added += 1
            self._look_ahead()
        if self.progress == 1:  # The profile's tables are freed with the last of its points.
            self._arguments, self._plan = (), None

    def _add(self, result: Totals | Plan | WeightTotals) -> None:
        if isinstance(result, Totals):
            self.totals.add(result)
        elif isinstance(result, Plan):
            self._plan, self.obstacle, self.lower_bound = (
                result,
                result.obstacle,
                result.lower_bound,
            )
            self.weights = None if result.proposal is None else WeightTotals()
        elif self.weights is not None:
            self.weights.add(result)
            self.aimed_draws, self.weighted_over_budget = (
                self.weights.draws,
                self.weights.over_budget,
            )

    def _look_ahead(self) -> None:
        """Set `series` and `progress` from the totals."""
        settings, weights = self._settings, self.weights
        if self._plan is None:
            self.series = self._pilot
        elif weights is None:
            self._count_up_to(settings.max_draws)
            closeness = intervals.counted_closeness(self.totals, settings)
            self._advance(self.totals.draws, closeness)
        elif self.totals.draws < settings.min_draws:
            self._count_up_to(settings.min_draws)
        elif weights.draws == settings.max_draws and method.falls_back_on_counting(
            settings, weights, self.lower_bound
        ):
            self.weights, self.obstacle = None, method.doubt(settings, weights, self.lower_bound)
            self._look_ahead()
        else:
            self.series = self._weighting
            closeness = intervals.weighted_closeness(weights, settings)
            has_doubt = method.doubt(settings, weights, self.lower_bound)
            self._advance(weights.draws, min(closeness, NEARLY_DONE if has_doubt else 1))

    def _count_up_to(self, draws: int) -> None:
        self.series = self._counting
        self.series.num_pieces = math.ceil(draws / self._piece_size)

    def _advance(self, draws: int, closeness: float) -> None:
        self.progress = min(max(self.progress, draws / self._settings.max_draws, closeness), 1.0)
