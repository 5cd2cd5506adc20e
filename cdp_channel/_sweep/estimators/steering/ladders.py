"""Ladders: fades in which one part of the channel is weakened by many depths, and the rest is safe.

The worst that can hide in a part is one complex number of it, such as a header on one subcarrier
and one beam. Its power is exponential. So at the depth `a`, in power, the link fails with the
chance `ceiling × (1 - exp(-edge / a))`. Any other cause within the part grows rare faster.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._array import Array
from . import parts
from .causes import ERASED_FLUKE, Cause, highest_score
from .erasure import Erased
from .features import Feature
from .study import Study

_WHOLE_LADDER_DB, _EDGE_EXAMPLES = (-96.0, 0.0), 128
_EDGES_DB, _CEILINGS = np.arange(-100.0, 0.0), np.array([0.25, 0.5, 0.75, 1.0])
_DEPTHS_DB = np.linspace(-100, 10, 28)
_AROUND_THE_STEP = -3.0, 2.0  # In the score of a cause.
_AROUND_A_NULL_DB = -6.0, 3.0  # In its feature.
_AROUND_THE_EDGE_DB, _MAX_CLIMBS = (-12.0, 15.0), 3
_BELOW_WHAT_IS_LEFT_DB = 25.0  # The lowest rung, under what an erasure leaves of its part.
_UPPER_SHARE = 0.15  # Of a ladder's failures, on its upper third. One complex number gives 0.05.
_STRONGER_DB, _MAX_STRONGER = 8.0, 256  # The gain, and the examples, of a trial of the rest.
_LEAST_FAILURES, _DUE_FAILURES = 4, 20  # On the rungs that it is compared with, and in itself.
_LEAST_OF_DUE, _FALSE_ALARM = 0.5, 0.01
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

    def _erased(self, count: int) -> Erased:
        """Causes within the part may strike, and so may any that could be it in disguise."""
        study = self.study
        others = [x for x in study.causes if not parts.overlaps(x.features[0].part, self.part)]
        others = [x for x in others if not study.rests_on_erased(x)]
        return study.erased(self.part, count, others, self.snr_db).safe()

    def over(self, range_db: tuple[float, float], count: int) -> tuple[Array, Array]:
        """At most that many fades, and their depths."""
        erased = self._erased(count)
        depths_db = self.study.rng.uniform(*range_db, len(erased.white))
        return _at_depths(erased, depths_db), depths_db

    def _powers_db(self, white: Array) -> Array:
        return Feature(self.part).of(self.study.batch_of(white, 0.0))

    def climb(self, edge: Edge, count: int) -> bool:
        """Whether the link needs the part itself. The study then keeps the examples.

        If failures are no rarer on the upper rungs, the edge was misjudged, and it goes on above.
        """
        study, sent = self.study, []
        for _ in range(_MAX_CLIMBS):
            erased = self._erased(count)
            if not len(erased.white):
                break
            left_db = float(np.median(self._powers_db(erased.white)))  # No rung can be weaker.
            low = max(edge.depth_db + _AROUND_THE_EDGE_DB[0], left_db - _BELOW_WHAT_IS_LEFT_DB)
            high = max(edge.depth_db, left_db + _STRONGER_DB) + _AROUND_THE_EDGE_DB[1]
            depths_db = study.rng.uniform(low, high, len(erased.white))
            white = _at_depths(erased, depths_db)
            failed = study.outcomes(white, self.snr_db)
            if self._passes_with_a_stronger_rest(erased, white, failed):
                return False
            sent.append((white, failed))
            num_upper = failed[depths_db > (low + 2 * high) / 3].sum()
            if num_upper <= _UPPER_SHARE * failed.sum() or high > 0:
                break
            edge = Edge(high, edge.ceiling)
        for white, failed in sent:
            study.keep(study.batch_of(white, self.snr_db), failed, is_erased=True)
        return True

    def _passes_with_a_stronger_rest(self, erased: Erased, rungs: Array, failed: Array) -> bool:
        """A code minds a burst of erasures only while the rest of the channel is weak too.

        The wide step that is learned from that expects failures on every fade, which no pool could
        rule out. So the erased fades are sent with more gain. If only the part counts, they fail as
        often as the rungs on which it is as strong.
        """
        if parts.has_learned(self.part):  # More would leak into the true one.
            return False
        stronger = erased.white + np.float32(10 ** (_STRONGER_DB / 20) - 1) * erased.rest
        above_db = self._powers_db(rungs) - np.median(self._powers_db(stronger))
        nearest = [i for i in np.argsort(above_db) if above_db[i] > 0][: len(rungs) // 3]
        if failed[nearest].sum() < _LEAST_FAILURES:
            return False
        share = failed[nearest].mean()
        count = min(math.ceil(_DUE_FAILURES / share), _MAX_STRONGER)
        white = stronger[np.arange(count) % len(stronger)]
        failures = self.study.outcomes(white, self.snr_db).sum()
        return bool(special.pdtr(failures, _LEAST_OF_DUE * share * count) < _FALSE_ALARM)

    def edge(self) -> Edge | None:
        """The likeliest, or None if no example failed."""
        white, depths_db = self.over(_WHOLE_LADDER_DB, _EDGE_EXAMPLES)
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
    others = study.other_than(cause)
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
    return Erased(white, erased.back, erased.rest, erased.is_safe & wider.is_safe).safe()


def at_scores(
    erased: Erased, wanted: Array, causes: list[Cause], study: Study, snr_db: float
) -> Array:
    """Each with so much of its part that the highest score of those causes is as wanted."""
    if not (count := len(erased.white)):
        return erased.white
    tried = (_at_depths(erased, np.full(count, depth_db)) for depth_db in _DEPTHS_DB)
    scores = np.array([highest_score(causes, study.batch_of(x, snr_db)) for x in tried])
    falling = np.minimum.accumulate(scores).T
    depths_db = [np.interp(-z, -own, _DEPTHS_DB) for z, own in zip(wanted, falling, strict=True)]
    return _at_depths(erased, np.array(depths_db))


def across_the_step(cause: Cause, count: int, study: Study, snr_db: float) -> Array:
    """Fades on both sides of the step of that cause, which the other causes spare."""
    erased = _without_its_part(cause, count, study, snr_db, _BESIDE_DB)
    wanted = study.rng.uniform(*_AROUND_THE_STEP, len(erased.white))
    return at_scores(erased, wanted, [cause], study, snr_db)


def around_the_null(
    cause: Cause, count: int, study: Study, snr_db: float, beside_db: tuple[float, float]
) -> Array:
    """The same, with the directions beside its own that far above its step."""
    erased = _without_its_part(cause, count, study, snr_db, beside_db)
    wanted = -study.rng.uniform(*_AROUND_A_NULL_DB, len(erased.white)) / cause.width_db
    return at_scores(erased, wanted, [cause], study, snr_db)
