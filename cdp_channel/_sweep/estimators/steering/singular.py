"""A check for failures on fades that are nearly singular, however strong they are.

A trained receiver has seen few such fades, and may fail on them at any SNR. On the waterfall it
does as well as joint detection, whose cause takes a strong fade for a safe one. So the link is sent
over the channel's own fades with ever more correlated streams, as far as no cause foresees a
failure on them.

Such a link is counted. It fails on a few percent of those fades, and no feature says on which. A
cause that is learned from them takes some for all, and converges several times too low.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .... import _checks
from ...._array import Array
from ...._pools.fades import Batch
from . import features, parts
from .aim import survey
from .causes import FLUKE, Cause, spared_by
from .features import Feature
from .streams import LMMSE
from .study import UNFORESEEN, Study

FLOOR = "the link has a floor on nearly singular fades"  # Results hold this.

_GAIN_DB = 20.0  # Over the link's SNR, so that the noise does not hide how singular a fade is.
_NEVER = -200.0  # An offset with which a score only ranks the fades.
_NEGLIGIBLE = 0.1  # Of the whole rate.


class _Trial(NamedTuple):
    pool_size: int  # On each level.
    max_examples: int
    less_noise_db: float
    false_alarm: float


# With less noise the known causes spare more fades, and a floor shows in few examples.
_FIRST, _SECOND = _Trial(96, 128, 20.0, 0.1), _Trial(384, 2048, 0.0, 1e-3)


def _ranking(study: Study) -> Cause | None:
    """By the power of the data's streams, over what zero forcing leaves of the weakest."""
    main = next((x.features[0] for x in study.causes_of_the_data), Feature())
    cuts = (cut for cut in main.part if cut.axis in (parts.RX, parts.TX))
    power = Feature(tuple(cuts), is_normalized=main.is_normalized)
    if (count := features.num_streams(power, study.batch)) == 1:
        return None
    weakest = power.but(receiver=LMMSE, num_sets=count, gain_db=_GAIN_DB)
    return Cause((weakest, power), np.array([_NEVER, -1.0, 1.0]))


def _added_rate(trial: _Trial, ranking: Cause, study: Study, snr_db: float, least: float) -> float:
    """That of the failures on safe fades, or 0 if the causes could give as many by chance."""
    pool = survey(ranking, study.fades, snr_db, trial.pool_size, least, study.rng).pool
    snr_db = min(snr_db + trial.less_noise_db, _checks.MAX_SNR_DB)

    def chance(h: Array) -> Array:
        return 1 - spared_by(study.causes, Batch.at(study.fades, h, snr_db))

    chances = np.concatenate([study.fades.apply(chance, x) for x in pool.white_by_level if len(x)])
    safe = study.rng.permutation(np.flatnonzero(chances < UNFORESEEN))
    sent = safe[: trial.max_examples]
    failed = study.outcomes(pool.white(sent), snr_db)
    due = np.sum(chances[sent] + FLUKE)
    if not failed.any() or special.pdtrc(failed.sum() - 1, due) > trial.false_alarm:
        return 0.0
    return float(pool.weights[sent] @ failed) * len(safe) / len(sent)


def has_a_floor(study: Study, snr_db: float, rate: float) -> bool:
    """Whether it has one that matters beside that rate."""
    ranking, least = _ranking(study), _NEGLIGIBLE * rate
    if ranking is None or not _added_rate(_FIRST, ranking, study, snr_db, least):
        return False
    return _added_rate(_SECOND, ranking, study, snr_db, least) > least
