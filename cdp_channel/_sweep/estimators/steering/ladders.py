"""Ladders: fades in which one part of the channel is weakened by many depths, and the rest is safe.

The worst that can hide in a part is one complex number of it, such as a header on one subcarrier
and one beam. Its power is exponential. So at the depth `a`, in power, the link fails with the
chance `ceiling × (1 - exp(-edge / a))`. Any other cause within the part grows rare faster.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._array import Array
from . import parts
from .causes import ERASED_FLUKE, Cause
from .erasure import Erased
from .features import Feature
from .study import Study

_WHOLE_LADDER_DB = -96.0, 0.0
_EDGES_DB, _CEILINGS = np.arange(-100.0, 0.0), np.array([0.25, 0.5, 0.75, 1.0])
_DEPTHS_DB = np.linspace(-100, 10, 28)
_AROUND_THE_STEP = -3.0, 2.0  # In the score of a cause.
_AROUND_A_NULL_DB = -6.0, 3.0  # In its feature.
_BESIDE_DB = 10.0, 20.0  # Over the step of a cause, the directions beside its rough one.


class Edge(NamedTuple):
    """The depth from which a link fails, if one complex number decides."""

    depth_db: float
    ceiling: float

    def beside(self, range_db: tuple[float, float]) -> tuple[float, float]:
        return self.depth_db + range_db[0], self.depth_db + range_db[1]

    def chance(self, depths_db: Array | float) -> Array:
        return np.asarray(-self.ceiling * np.expm1(-(10 ** ((self.depth_db - depths_db) / 10))))


def _at_depths(erased: Erased, depths_db: Array) -> Array:
    return erased.white + (10 ** (depths_db[:, None] / 20)).astype(np.float32) * erased.back


class Ladder(NamedTuple):
    """For one part, at one SNR."""

    part: parts.Part
    study: Study
    snr_db: float

    def over(self, range_db: tuple[float, float], count: int) -> tuple[Array, Array]:
        """At most that many fades, and their depths. Only causes within the part may strike."""
        study = self.study
        others = [x for x in study.causes if not parts.overlaps(x.features[0].part, self.part)]
        erased = study.erased(self.part, count, others, self.snr_db).safe()
        depths_db = study.rng.uniform(*range_db, len(erased.white))
        return _at_depths(erased, depths_db), depths_db

    def edge(self, count: int) -> Edge | None:
        """The likeliest after that many examples, or None if none failed."""
        white, depths_db = self.over(_WHOLE_LADDER_DB, count)
        failed = self.study.outcomes(white, self.snr_db)
        if not failed.any():
            return None
        edges = [Edge(float(x), float(ceiling)) for x in _EDGES_DB for ceiling in _CEILINGS]
        chances = np.clip([x.chance(depths_db) for x in edges], ERASED_FLUKE / 3, 1 - ERASED_FLUKE)
        return edges[np.log(np.where(failed, chances, 1 - chances)).sum(1).argmax()]


def _without_its_part(
    cause: Cause, count: int, study: Study, snr_db: float, beside_db: tuple[float, float]
) -> Erased:
    """A direction that is only roughly known cannot be erased while those beside it are strong."""
    others = [each for each in study.causes if each is not cause]
    part = cause.features[0].part
    erased = study.erased(part, count, others, snr_db)
    if not (study.eraser.is_linear and cause.has_inner_direction):
        return erased.safe()
    around = parts.without_learned(part)
    wider = study.erased(around, count, others, snr_db)
    wanted_db = cause.step_db + study.rng.uniform(*beside_db, count)
    changes_db = wanted_db - Feature(around).of(study.batch_of(erased.white, snr_db))
    shares = (10 ** (changes_db[:, None].clip(max=20) / 20)).astype(np.float32)
    white = wider.white + shares * (erased.white - wider.white)
    return Erased(white, erased.back, erased.is_safe & wider.is_safe).safe()


def _at_scores(erased: Erased, wanted: Array, cause: Cause, study: Study, snr_db: float) -> Array:
    if not (count := len(erased.white)):
        return erased.white
    tried = (_at_depths(erased, np.full(count, depth_db)) for depth_db in _DEPTHS_DB)
    scores = np.array([cause.score(study.batch_of(white, snr_db)) for white in tried])
    falling = np.minimum.accumulate(scores).T
    depths_db = [np.interp(-z, -own, _DEPTHS_DB) for z, own in zip(wanted, falling, strict=True)]
    return _at_depths(erased, np.array(depths_db))


def across_the_step(cause: Cause, count: int, study: Study, snr_db: float) -> Array:
    """Fades on both sides of the step of that cause, which the other causes spare."""
    erased = _without_its_part(cause, count, study, snr_db, _BESIDE_DB)
    wanted = study.rng.uniform(*_AROUND_THE_STEP, len(erased.white))
    return _at_scores(erased, wanted, cause, study, snr_db)


def around_the_null(
    cause: Cause, count: int, study: Study, snr_db: float, beside_db: tuple[float, float]
) -> Array:
    """The same, with the directions beside its own that far above its step."""
    erased = _without_its_part(cause, count, study, snr_db, beside_db)
    wanted = -study.rng.uniform(*_AROUND_A_NULL_DB, len(erased.white)) / cause.width_db
    return _at_scores(erased, wanted, cause, study, snr_db)
