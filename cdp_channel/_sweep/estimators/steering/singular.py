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

from .... import _checks
from ...._array import Array
from ...._pools.fades import Batch
from ...._pools.pool import Pool
from . import features, parts
from .aim import survey
from .causes import FLUKE, Cause, are_too_many, spared_by
from .features import Feature
from .streams import LMMSE
from .study import NEGLIGIBLE, UNFORESEEN, Study

FLOOR = "the link has a floor on nearly singular fades"  # Results hold this.

_GAIN_DB = 20.0  # Over the link's SNR, so that the noise does not hide how singular a fade is.
_POOL_SIZE = 384  # On each level. The fades of a smaller pool are too much alike.
_NEVER = -200.0  # An offset with which a score only ranks the fades.


class _Trial(NamedTuple):
    max_examples: int
    false_alarm: float


# A floor may strike only one in fifty of a trial's fades, so even the first takes hundreds.
_FIRST, _SECOND = _Trial(384, 0.1), _Trial(2048, 1e-3)


def with_less_noise(snr_db: float) -> float:
    """An SNR at which a floor's failures stay, and hardly any others do."""
    return min(snr_db + _GAIN_DB, _checks.MAX_SNR_DB)


def _ranking(study: Study) -> Cause | None:
    """By the power of the data's streams, over what zero forcing leaves of the weakest."""
    main = next((x.features[0] for x in study.causes_of_the_data), Feature())
    cuts = (cut for cut in main.part if cut.axis in (parts.RX, parts.TX))
    power = Feature(tuple(cuts), is_normalized=main.is_normalized)
    if (count := features.num_streams(power, study.batch)) == 1:
        return None
    weakest = power.but(receiver=LMMSE, num_sets=count, gain_db=_GAIN_DB)
    return Cause((weakest, power), np.array([_NEVER, -1.0, 1.0]))


def _failing_safe_fades(
    trial: _Trial, pool: Pool, study: Study, snr_db: float
) -> tuple[Array, Array]:
    """Their white numbers and probabilities. None, if the causes could give as many by chance."""

    def chance(h: Array) -> Array:
        return 1 - spared_by(study.causes, Batch.at(study.fades, h, snr_db))

    chances = np.concatenate([study.fades.apply(chance, x) for x in pool.white_by_level if len(x)])
    safe = study.rng.permutation(np.flatnonzero(chances < UNFORESEEN))
    sent = safe[: trial.max_examples]
    failing = sent[study.outcomes(pool.white(sent), snr_db)]
    due = np.sum(chances[sent] + FLUKE)
    if not are_too_many(len(failing), due, trial.false_alarm):
        failing = failing[:0]
    return pool.white(failing), pool.weights[failing] * len(safe) / max(len(sent), 1)


def has_a_floor(study: Study, snr_db: float, rate: float) -> bool:
    """Whether it has one that matters beside that rate."""
    ranking, least = _ranking(study), NEGLIGIBLE * rate
    if ranking is None:
        return False
    pool = survey(ranking, study.fades, snr_db, _POOL_SIZE, least, study.rng).pool
    # With less noise the known causes spare more fades, and a floor shows in few examples.
    for trial, at_db in (_FIRST, with_less_noise(snr_db)), (_SECOND, snr_db):
        white, weights = _failing_safe_fades(trial, pool, study, at_db)
        if not len(white):
            return False
    # A cause with a rough precoder misses failures on such fades too, but those end with the noise.
    return bool(weights @ study.outcomes(white, with_less_noise(snr_db)) > least)
