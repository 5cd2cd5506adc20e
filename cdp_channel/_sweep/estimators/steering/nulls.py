"""Finding the exact direction of a deep null, such as that of a header on one beam.

At a rate of 1e-7 the null is 70 dB deep. A pool finds its fades only if the direction is known as
precisely, and no single fit gets there. A rough direction serves while the directions beside it are
weak too. So those are raised ten decibels at a time, and the direction is fitted again at each.

The same holds for the beams of layers that hide each other. They are fitted on the channel's own
fades, at an SNR that rises ten decibels at a time.
"""

from __future__ import annotations

import math

import numpy as np

from .... import _checks
from . import parts
from .aim import TUNING_POOL, survey
from .causes import Cause, spared_by
from .features import Feature
from .ladders import around_the_null
from .study import Study

_FIRST_DB, _STRIDE_DB = 20.0, 10.0  # Of the directions beside the null, over the cause's step.
_EXAMPLES, _EXAMPLES_FOR_A_NUMBER = 48, 6  # In one stride, for a cause that strikes surely.
_MAX_EXAMPLES, _MAX_TRIES = 192, 3
_LEAST_OF_EXPECTED = 0.55  # Of the failures in a stride. With fewer, it is repeated.
_NUM_USUAL = 64
_BELOW_DB, _NEAR_THE_STEP_DB = (20.0, 10.0, 0.0), 5.0  # For the beams of layers.
_SPARED = 0.8  # By the other causes. With a lower chance, an example says little of this one.


def _deepen_layers(cause: Cause, study: Study, snr_db: float) -> None:
    for below_db in _BELOW_DB:
        at_db = max(snr_db - below_db, -_checks.MAX_SNR_DB)
        pool = survey(cause, study.fades, at_db, TUNING_POOL, 0.0, study.rng).pool
        near = np.flatnonzero(abs(pool.scores) * cause.width_db < _NEAR_THE_STEP_DB)
        if not len(white := pool.white(study.rng.permutation(near)[:_MAX_EXAMPLES])):
            continue
        spared = spared_by(study.other_than(cause), study.batch_of(white, at_db))
        study.send(white[spared > _SPARED], at_db)
        cause = study.refit_directions(cause)


def _deepen_a_beam(cause: Cause, study: Study, snr_db: float, last_db: float) -> None:
    """Until those directions are as strong as usual. It starts at most `last_db` below that."""
    part = cause.features[0].part
    plain = study.batch_of(study.fades.plain(study.rng, _NUM_USUAL), snr_db)
    usual_db = float(np.median(Feature(parts.without_learned(part)).of(plain))) - cause.step_db
    learned = [cut.basis for cut in part if cut.meaning == parts.LEARNED and cut.basis is not None]
    count = _EXAMPLES + _EXAMPLES_FOR_A_NUMBER * sum(basis.size for basis in learned)
    for level_db in np.arange(
        max(_FIRST_DB, usual_db - last_db), usual_db + _STRIDE_DB, _STRIDE_DB
    ):
        for _ in range(_MAX_TRIES):
            size = min(round(count / cause.ceiling), _MAX_EXAMPLES)
            white = around_the_null(cause, size, study, snr_db, (level_db - _STRIDE_DB, level_db))
            if not len(white):
                return
            expected = cause.chance(study.batch_of(white, snr_db)).sum()
            failures = study.send(white, snr_db, is_erased=True).sum()
            cause = study.refit_directions(cause)
            if failures >= _LEAST_OF_EXPECTED * expected:
                break
        else:
            return


def deepen(causes: list[Cause], study: Study, snr_db: float, last_db: float = math.inf) -> None:
    """Those of them that have such a null. The layers of a link's only cause are known already."""
    for cause in causes:
        if cause.has_inner_direction:
            _deepen_a_beam(cause, study, snr_db, last_db)
        elif cause.has_layers and len(study.causes) > 1:
            _deepen_layers(cause, study, snr_db)
