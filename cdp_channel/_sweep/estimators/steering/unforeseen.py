"""Checks at a point's own SNR, for failures that its causes do not foresee.

The study keeps the examples of a check only if they show such failures.
"""

from __future__ import annotations

import math

import numpy as np

from ...._array import Array
from ...._pools.strata import sturdy_sum
from .aim import TUNING_POOL, survey
from .causes import FLUKE, Cause, are_too_many, spared_by, step
from .ladders import Ladder
from .study import NEGLIGIBLE, UNFORESEEN, Study

_STRONG_EXAMPLES, _STRONG_DB, _LEAST_OVERLOADS = 64, (0.0, 15.0), 2.0

_TAIL_DB = 10.0, 16.0  # Above the edge. A code that only minds a burst of erasures passes there.
_DUE_FAILURES, _LEAST_FAILURES = 10, 5  # In that tail, if one complex number decides.
_MAX_TAIL_EXAMPLES = 512

_LESSER_SHARE = 0.5  # Of the rate. The tuning sees enough of a larger cause's tail.
_PAST_THE_STEP, _PAST_THE_STEP_DB = (2.5, 6.0), (3.0, 10.0)  # Each end is the further of the two.
_EXAMPLES_PAST_THE_STEP = 128
_FALSE_ALARM = 1e-3  # If the link fails twice as often there as its causes say.


def is_overloaded(study: Study, snr_db: float) -> bool:
    """Whether the link fails on strong fades."""
    fades, rng = study.fades, study.rng
    count = max(_STRONG_EXAMPLES, study.link.batch_size)
    gains = 10 ** (rng.uniform(*_STRONG_DB, (count, 1)) / 20)
    gains = np.where(fades.is_gaussian, gains, 1).astype(np.float32)
    white = fades.linear(fades.plain(rng, count)) * gains
    batch, failed = study.batch_of(white, snr_db), study.outcomes(white, snr_db)
    if is_found := bool(failed @ spared_by(study.causes, batch) > _LEAST_OVERLOADS):
        study.keep(batch, failed, is_erased=False)
    return is_found


def _has_an_unknown_null(ladder: Ladder, rate: float) -> bool:
    study, edge = ladder.study, ladder.edge()
    # With an edge near a usual strength, counting would have shown the failures.
    if edge is None or edge.chance(0.0) < NEGLIGIBLE * rate or edge.depth_db > -_TAIL_DB[1]:
        return False
    range_db = edge.beside(_TAIL_DB)
    count = min(math.ceil(_DUE_FAILURES / edge.chance(sum(range_db) / 2)), _MAX_TAIL_EXAMPLES)
    white = ladder.over(range_db, count)[0]
    if not len(white):
        return False
    batch, failed = study.batch_of(white, ladder.snr_db), study.outcomes(white, ladder.snr_db)
    is_unforeseen = failed & (spared_by(study.causes, batch) > 1 - UNFORESEEN)
    if is_found := bool(is_unforeseen.sum() >= _LEAST_FAILURES):
        study.keep(batch, failed, is_erased=True)
    return is_found


def has_an_unknown_null(study: Study, snr_db: float, rate: float) -> bool:
    """Whether the link fails on a null that no cause has found, often enough to matter.

    A cause whose part is too large seems rarer than it is, by any number of orders. It shows when
    that part is weakened too little for the cause to strike, and the link still fails now and then.
    """
    ladders = (Ladder(part, study, snr_db) for part in study.fatal_parts)
    return study.has_lost_a_null or any(_has_an_unknown_null(ladder, rate) for ladder in ladders)


def _past_the_step(cause: Cause, study: Study, snr_db: float) -> tuple[float, Array]:
    """The rate that it expects, and fades that it spares with some margin."""
    pool = survey(cause, study.fades, snr_db, TUNING_POOL, 0.0, study.rng).pool
    near, far = np.maximum(_PAST_THE_STEP, np.divide(_PAST_THE_STEP_DB, cause.width_db))
    past = study.rng.permutation(np.flatnonzero((-far < pool.scores) & (pool.scores < -near)))
    rate = cause.ceiling * sturdy_sum(pool.weights * step(pool.scores))
    return rate, pool.white(past[:_EXAMPLES_PAST_THE_STEP])


def _fail_too_often(white: Array, study: Study, snr_db: float) -> bool:
    batch = study.batch_of(white, snr_db)
    chances = 1 - spared_by(study.causes, batch)
    sent = np.flatnonzero(chances < UNFORESEEN)
    failed, due = study.outcomes(white[sent], snr_db), 2 * np.sum(chances[sent] + FLUKE)
    if is_found := are_too_many(failed.sum(), due, _FALSE_ALARM):
        study.keep(batch[sent], failed, is_erased=False)
    return is_found


def has_a_long_tail(study: Study, snr_db: float) -> bool:
    """Whether the link still fails well past the step of a cause that seems to matter little.

    Such a cause gets few examples, and may be only the corner of a far larger one. A stream fails
    if it is weak, but far more often if another stream hides it.
    """
    if len(study.causes) < 2:
        return False
    tails = [_past_the_step(cause, study, snr_db) for cause in study.causes]
    most = _LESSER_SHARE * sum(rate for rate, _ in tails)
    lesser = (white for rate, white in tails if rate < most and len(white))
    return any(_fail_too_often(white, study, snr_db) for white in lesser)
