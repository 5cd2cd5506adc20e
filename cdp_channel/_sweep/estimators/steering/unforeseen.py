"""Checks at a point's own SNR, for failures that its causes do not foresee.

The study keeps the examples of a check only if they show such failures.
"""

from __future__ import annotations

import math

import numpy as np

from .causes import spared_by
from .ladders import Ladder
from .study import NEGLIGIBLE, UNFORESEEN, Study

_STRONG_EXAMPLES, _STRONG_DB, _LEAST_OVERLOADS = 64, (0.0, 15.0), 2.0

_TAIL_DB = 10.0, 16.0  # Above the edge. A code that only minds a burst of erasures passes there.
_DUE_FAILURES, _LEAST_FAILURES = 10, 5  # In that tail, if one complex number decides.
_MAX_TAIL_EXAMPLES = 512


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
