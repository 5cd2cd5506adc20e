"""The tuning run: from the waterfall up to a point's SNR, learning why the link fails.

Causes that suit the waterfall may not suit the rare fades that matter at a high SNR. So the run
climbs in stages of a decade and a half. At each it sends the link over the bad fades of its causes,
and learns again. None of its examples enters an estimate.

The stages do not depend on the SNRs that are asked for. So all points of a curve share them, as far
as they run in one process, and each ends with stages of its own. The search for hidden causes is
the dearest step, so even a point below its stage starts from there.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .... import _checks, _threads
from ...._array import Array
from ...._pools.fades import Batch
from ...._pools.pool import LEAST_PROBABILITY, Pool
from ...._pools.strata import sturdy_sum
from ...engine.jobs import Kind, seeds_for
from ..link import Link
from . import hidden, nulls, singular, unforeseen
from .aim import TUNING_POOL, Aim, aim_at, survey
from .causes import Cause, step
from .choice import choose_fades, past_the_step
from .coupling import examples_to_check
from .study import Obstacle, Study

# Results hold these.
TOO_LARGE = "a fade has too many random numbers to be steered"
NOT_PREDICTED = "no feature of a fade predicts the link's failures"

_PLAIN_EXAMPLES, _STAGE_EXAMPLES = 384, 256
_LEAST_EVIDENCE = 20.0  # In log-likelihood, that the fade decides anything at all.
_MAX_PLAIN_SETS = 2  # A second is sent if no sharp cause shows. Its SNR moves by this much for
_TOWARDS_HALF_DB = 1.0  # each standard deviation that the first's rate was from one half.
_FALL = 10**-1.5  # Of the rate, from one stage to the next.
_MAX_STRIDE_DB, _FIRST_STRIDE_DB = 16.0, 6.0
_NEAR_DB = 1.0  # A shared stage so near a point is left to the point's own.
_MAX_ENTRIES = 2**22  # In all of an outlook's pool.
_NEARER, _SHARE_PAST_THE_STEP = 2.5, 0.25
_KEPT_STAGES = 3
_NEGLIGIBLE = 1e-3  # Of the whole rate. A pool need not go deeper for any cause.
_SETTLED = 12.0  # A gain in log-likelihood, below which a search has found little.
_FIRST_SEARCH, _MAX_SEARCHES = 2, 3  # The stage of the first search for hidden causes.
_MAX_OWN_STAGES = 4
_LAST_OF_A_NULL_DB = 20.0  # That is fitted again after a surprise. At a higher SNR it is deeper.


@dataclass
class _Stage:
    """The state of the climb after the link has been run at `snr_db`."""

    study: Study
    snr_db: float
    rate: float
    stride_db: float = _FIRST_STRIDE_DB
    number: int = 0
    is_settled: bool = False  # Whether the last search for better causes found little.
    searches_left: int = _MAX_SEARCHES
    is_surprised: bool = False  # By the examples at `snr_db`.
    rate_before: float = 1.0
    has_an_unknown_null: bool = False

    def branch(self, purpose: str, snr_db: float) -> _Stage:
        rng = np.random.default_rng(seeds_for(self.study.link.seed, purpose, snr_db, self.number))
        return dataclasses.replace(self, study=self.study.branch(rng))

    def ahead(self, rate: float, back_db: float = 0.0) -> tuple[_Outlook, float]:
        """The SNR at which the causes expect that rate, or the furthest that a stage may go."""
        study = self.branch("outlook", self.snr_db).study
        outlook = _Outlook.at(study, self.snr_db + self.stride_db, rate * _NEGLIGIBLE)
        highest_db = min(self.snr_db + _MAX_STRIDE_DB, _checks.MAX_SNR_DB)
        return outlook, outlook.snr_at(study, rate, self.snr_db - back_db, highest_db)

    @functools.cached_property
    def _next(self) -> tuple[_Outlook, float]:
        return self.ahead(self.rate * _FALL)

    @property
    def next_db(self) -> float:
        return self._next[1]

    def climbed(self) -> _Stage:
        (outlook, snr_db), stage = self._next, self.branch("climb", self.snr_db)
        stage.number, stage.stride_db = self.number + 1, snr_db - self.snr_db
        stage.rate_before = self.rate
        _learn_at(stage, outlook, snr_db, checks_coupling=False)
        if stage.number >= _FIRST_SEARCH and stage.searches_left:
            _search(stage)
        return stage


@dataclass
class _Outlook:
    """A pool for each cause, which says what the causes expect at SNRs near its own."""

    causes: list[Cause]
    pools: list[Pool] = field(default_factory=list)
    matrices: list[Array] = field(default_factory=list)

    @classmethod
    def at(cls, study: Study, snr_db: float, least: float) -> _Outlook:
        outlook, fades = cls(study.causes), study.fades
        for cause in study.causes:
            pool = survey(
                cause, study.fades, snr_db, TUNING_POOL, least, study.rng, _NEGLIGIBLE
            ).pool
            pool = pool.thinned(_MAX_ENTRIES // max(math.prod(fades.shape), fades.width), study.rng)
            outlook.pools.append(pool)
            outlook.matrices.append(fades.apply(lambda h: h, pool.white_by_level[0]))
        return outlook

    def scores(self, study: Study, snr_db: float) -> Iterator[Array]:
        for cause, h in zip(self.causes, self.matrices, strict=True):
            yield cause.score(Batch.at(study.fades, h, snr_db))

    def rates(self, study: Study, snr_db: float) -> Array:
        each = zip(self.causes, self.pools, self.scores(study, snr_db), strict=True)
        return np.array(
            [cause.ceiling * sturdy_sum(pool.weights * step(z)) for cause, pool, z in each]
        )

    def snr_at(self, study: Study, rate: float, low: float, high: float) -> float:
        while high - low > 0.25:
            middle = (low + high) / 2
            low, high = (middle, high) if self.rates(study, middle).sum() > rate else (low, middle)
        return high

    def bad_fades(self, study: Study, snr_db: float) -> Array:
        """A cause that seems rare may have been misjudged, so each gets some."""
        rates = self.rates(study, snr_db) + 1e-300
        shares = np.sqrt(rates / rates.sum()) + 0.2
        size = max(_STAGE_EXAMPLES // study.link.batch_size, 1) * study.link.batch_size
        counts = np.diff(np.rint(np.r_[0, np.cumsum(shares)] * size / shares.sum())).astype(int)
        white = []
        for pool, z, count in zip(self.pools, self.scores(study, snr_db), counts, strict=True):
            # Some are as a round would take them. As many lie nearer the step, and teach more.
            num_past = round(_SHARE_PAST_THE_STEP * count)
            each = (count - num_past) // 2
            for own, scores in ((each, z), (count - num_past - each, _NEARER * z)):
                white.append(pool.white(choose_fades(pool.weights, scores, own, study.rng)[0]))
            spared = past_the_step(pool.weights, z, rates.sum(), num_past, study.rng)
            white.append(pool.white(spared))
        return study.rng.permutation(np.concatenate(white))


def _on_the_waterfall(link: Link, snr_db: float) -> _Stage:
    rng = np.random.default_rng(seeds_for(link.seed, TUNING.name, snr_db))
    usage = link.send(snr_db, int(rng.integers(2**31))).usage
    if usage.obstacle or (fades := link.fades(usage)) is None:
        raise Obstacle(usage.obstacle or TOO_LARGE)
    study, count = Study(link, usage, fades, rng), max(_PLAIN_EXAMPLES, link.batch_size)
    weak = fades.plain(rng, examples_to_check(link)) / np.float32(10)
    failed = study.send(fades.plain(rng, count), snr_db, others=weak)
    evidence = study.learn()
    for _ in range(_MAX_PLAIN_SETS - 1):
        if study.causes and all(cause.is_sharp for cause in study.causes):
            break
        share = float(np.clip(failed.mean(), 0.02, 0.98))
        snr_db += float(special.ndtri(share)) * _TOWARDS_HALF_DB
        failed = study.send(fades.plain(rng, count), snr_db)
        evidence += study.learn()
    if evidence < _LEAST_EVIDENCE or not study.causes:
        raise Obstacle(NOT_PREDICTED)
    return _Stage(study, snr_db, float(failed.mean()))


def _learn_at(stage: _Stage, outlook: _Outlook, snr_db: float, checks_coupling: bool) -> None:
    study = stage.study
    white = outlook.bad_fades(study, snr_db)
    others = (
        study.fades.plain(study.rng, examples_to_check(study.link)) if checks_coupling else None
    )
    rate = float(outlook.rates(study, snr_db).sum())
    stage.snr_db, stage.rate = snr_db, rate if snr_db < stage.snr_db else min(rate, stage.rate)
    study.send(white, snr_db, others)
    stage.is_surprised = is_surprised = study.is_surprised_by(len(white))
    if stage.is_settled and not is_surprised:
        study.refit()
        return
    if is_surprised:
        nulls.deepen(study.causes, study, snr_db, _LAST_OF_A_NULL_DB)
    stage.is_settled = study.learn() < _SETTLED and not is_surprised


def _search(stage: _Stage) -> bool:
    """Whether it had a lead. One without any ends the searches, if the causes were sharp."""
    num_known = len(stage.study.causes)
    has_lead = hidden.search(stage.study, stage.snr_db)
    is_sharp = all(cause.is_sharp for cause in stage.study.causes)
    if (
        is_sharp and len(stage.study.causes) <= num_known
    ):  # A lead that came to nothing gets one more.
        stage.searches_left = min(stage.searches_left, 2 if has_lead else 1)
    stage.searches_left = max(stage.searches_left - 1, 0)
    stage.is_settled &= len(stage.study.causes) <= num_known
    return has_lead


class _Climb:
    """The shared stages of one link. It keeps the last few, and starts again for an earlier one."""

    def __init__(self, link: Link, waterfall_db: float) -> None:
        self._start = link, waterfall_db
        self._stages: list[_Stage] = []
        self._lock = threading.Lock()

    @classmethod
    def of(cls, link: Link, waterfall_db: float) -> _Climb:
        climb: _Climb = link.kept.setdefault((cls, waterfall_db), cls(link, waterfall_db))
        return climb

    def stage_before(self, snr_db: float = math.inf, rate: float = 0.0, least: int = 0) -> _Stage:
        """The last that is below that SNR, and from which that rate is the next fall.

        If the climb gets so far, its number is at least `least`.
        """

        def is_last(stage: _Stage) -> bool:
            if stage.rate * _FALL < max(rate, LEAST_PROBABILITY):
                return True
            end_db = min(snr_db if stage.number >= least else math.inf, _checks.MAX_SNR_DB)
            return stage.snr_db >= end_db - _NEAR_DB or stage.next_db >= end_db - _NEAR_DB

        with self._lock:
            first = self._stages[0] if self._stages else None
            is_past = first and (
                first.snr_db >= snr_db - _NEAR_DB or first.rate_before * _FALL < rate
            )
            if first is None or (first.number > least and is_past):
                self._stages = [_on_the_waterfall(*self._start)]
            while (found := next(filter(is_last, self._stages), None)) is None:
                self._stages = [*self._stages[1 - _KEPT_STAGES :], self._stages[-1].climbed()]
            return found


def _own_stages(link: Link, snr_db: float, attempt: int, waterfall_db: float) -> _Stage:
    """An attempt goes on from the one before, which this process may still have."""
    if not attempt:
        stage = _Climb.of(link, waterfall_db).stage_before(snr_db, least=_FIRST_SEARCH)
    else:
        known, stage = link.kept.get(_own_stages, (None, None))
        if known != (snr_db, attempt - 1, waterfall_db):
            stage = _own_stages(link, snr_db, attempt - 1, waterfall_db)
    stage = stage.branch(f"attempt {attempt}", snr_db)
    is_searched = stage.number >= _FIRST_SEARCH and stage.snr_db > snr_db - _NEAR_DB
    study, must_search = stage.study, bool(attempt or (stage.searches_left and not is_searched))
    if not attempt and unforeseen.is_overloaded(study, snr_db):
        study.learn()
        stage.is_settled = False
    stage.is_settled &= not attempt and all(x.is_sharp for x in study.causes)
    for index in range(_MAX_OWN_STAGES):
        outlook = _Outlook.at(study, snr_db, stage.rate * _FALL * _NEGLIGIBLE)
        _learn_at(stage, outlook, snr_db, checks_coupling=not (index or attempt))
        has_lead, must_search = must_search and _search(stage), False
        if index < _MAX_OWN_STAGES - 1 and not has_lead and hidden.unsearched(study):
            has_lead = hidden.search(study, snr_db, is_only_within=True)
        if (stage.is_settled and not has_lead) or index == _MAX_OWN_STAGES - 1:
            stage.has_an_unknown_null = unforeseen.has_an_unknown_null(study, snr_db, stage.rate)
            has_a_tail = unforeseen.has_a_long_tail(study, snr_db)
            stage.is_surprised |= has_a_tail
            if not (stage.has_an_unknown_null or has_a_tail):
                break
            study.learn()
            nulls.deepen(study.causes, study, snr_db)
            stage.is_settled = False
    link.kept[_own_stages] = (snr_db, attempt, waterfall_db), stage
    return stage


def run_tuning(link: Link, snr_db: float, attempt: int, waterfall_db: float) -> Aim:
    """Each further `attempt` learns from more stages."""
    with _threads.one_blas_thread():
        try:
            stage = _own_stages(link, snr_db, attempt, waterfall_db)
            if singular.has_a_floor(
                stage.branch(f"floor {attempt}", snr_db).study, snr_db, stage.rate
            ):
                return Aim(singular.FLOOR)
        except Obstacle as obstacle:
            return Aim(str(obstacle))
        stage = stage.branch("aim", snr_db)
        aim = aim_at(stage.study, snr_db, stage.rate)
        return dataclasses.replace(
            aim,
            has_an_unknown_null=stage.has_an_unknown_null,
            is_settled=stage.is_settled,
            is_surprised=stage.is_surprised,
        )


def run_guess(link: Link, _: float, index: int, waterfall_db: float, rate: float) -> float:
    """An SNR at which the link may lose that share of its blocks, or else its waterfall."""
    with _threads.one_blas_thread():
        try:
            stage = _Climb.of(link, waterfall_db).stage_before(rate=rate)
        except Obstacle:
            return waterfall_db
        # The stage may have overshot, and an example fails more often than each of its blocks.
        back_db = stage.stride_db if stage.number else 0.0
        return stage.ahead(rate / stage.study.failing_share, back_db)[1]


TUNING = Kind("tuning of causes", run_tuning, Aim)
GUESS = Kind("guess from causes", run_guess, float)
