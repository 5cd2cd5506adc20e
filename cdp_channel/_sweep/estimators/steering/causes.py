"""A cause of failure, and the fit of its coefficients.

A cause strikes with the chance `ceiling × step(z)`, where its score `z` is linear in a few
features. The link fails if any cause strikes. The ceiling is below 1 where even a dead channel
leaves a chance, as a header of one bit is guessed right half the time.

The step is that of a probit, with a twentieth of a wider one. On coded links that is the shape down
to a chance of 1e-4, where a probit alone is 40 times too low.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...._array import Array
from ...._pools.fades import Batch
from . import parts
from .features import Feature

WIDENING, _WIDE_SHARE = 1.6, 0.05
FLUKE = 1e-4  # The chance of any outcome that no cause foresees, so that one cannot ruin a fit.
# The same for the failure of an erased fade. No channel draws those, so features may misjudge them.
ERASED_FLUKE = 0.03

_SHARP_DB = 1.5  # The width of a step.
_LOGISTIC_SLOPE = 1.7  # With it a logistic step looks like a probit, but for its tails.
_RIDGES = 1e-4, 0.1  # On the square of the offset, and on that of each slope.
_SLIP = 0.03  # The chance of the wrong outcome on either side of a first, hard step.
_MAX_ITERATIONS, _SETTLED = 25, 0.02
_LEAST_WORTH = 0.15  # For a sample, of an example that was foreseen. A surprise adds 1.


def step(z: Array) -> Array:
    return (1 - _WIDE_SHARE) * special.ndtr(z) + _WIDE_SHARE * special.ndtr(z / WIDENING)


def cautious_step(z: Array) -> Array:
    """With the tail that a cause has if its features miss a part of what decides."""
    return special.expit(_LOGISTIC_SLOPE * z)


def _density(z: Array) -> Array:
    wide = _WIDE_SHARE / WIDENING * np.exp(z * z / (-2 * WIDENING**2))
    return ((1 - _WIDE_SHARE) * np.exp(z * z / -2) + wide) / math.sqrt(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Cause:
    """Users' checkpoints hold these fields by name."""

    features: tuple[Feature, ...]
    coefficients: Array  # The offset, and the slope of each feature.
    ceiling: float = 1.0

    def score(self, batch: Batch) -> Array:
        offset, *slopes = self.coefficients
        terms = (slope * each.of(batch) for slope, each in zip(slopes, self.features, strict=True))
        return offset + sum(terms)

    def chance(self, batch: Batch) -> Array:
        return self.ceiling * step(self.score(batch))

    @property
    def width_db(self) -> float:
        """Of its step, in its first feature."""
        return 1 / max(abs(float(self.coefficients[1])), 1e-9)

    @property
    def is_sharp(self) -> bool:
        """A wider step may keep a search from seeing much, and proves nothing by erased fades."""
        return self.width_db < _SHARP_DB

    @property
    def step_db(self) -> float:
        """The value of its first feature in the middle of its step, if it has no other."""
        return float(-self.coefficients[0] / self.coefficients[1])

    @property
    def has_inner_direction(self) -> bool:
        """Whether it is the weakness of a learned direction in a part, like a header on a beam."""
        part = self.features[0].part
        is_weakness = len(self.features) == 1 and self.coefficients[1] < 0
        return bool(is_weakness and 0 < len(parts.without_learned(part)) < len(part))

    @property
    def has_layers(self) -> bool:
        """Whether it is that of layers on learned beams, which hide each other."""
        return self.features[0].num_sets > 1 and bool(known_beams([self]))


def spared_by(causes: Sequence[Cause], batch: Batch) -> Array:
    """The chance that none of them strikes."""
    return np.prod([1 - cause.chance(batch) for cause in causes] + [np.ones(len(batch.h))], 0)


def highest_score(causes: Sequence[Cause], batch: Batch) -> Array:
    return np.max([cause.score(batch) for cause in causes] + [np.full(len(batch.h), -np.inf)], 0)


def known_beams(causes: Sequence[Cause]) -> list[Array]:
    """[transmit antennas, beams], for each cause that has learned any."""
    each = (parts.learned_beams(cause.features[0].part) for cause in causes)
    return [beams for beams in each if beams is not None]


def are_too_many(failures: int, due: float, false_alarm: float) -> bool:
    """Whether so many failures are that unlikely, if `due` are expected."""
    return bool(failures and special.pdtrc(failures - 1, due) <= false_alarm)


def log_likelihoods(spared: Array, failed: Array) -> Array:
    passes = np.clip(spared, FLUKE, 1 - FLUKE)
    return np.log(np.where(failed, 1 - passes, passes))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Examples for one cause: whether each `failed`, and the chance that the others `spared` it."""

    batch: Batch
    failed: Array
    spared: Array
    is_erased: Array  # Whether it was made by `erasure.py`, and so is no fade of the channel.
    is_new: Array  # Whether it came after the last search.
    counts: Array  # How many examples it stands for.

    def __getitem__(self, examples: Array) -> Evidence:
        columns = self.failed, self.spared, self.is_erased, self.is_new, self.counts
        return Evidence(self.batch[examples], *(column[examples] for column in columns))

    def beside(self, causes: Sequence[Cause]) -> Evidence:
        return dataclasses.replace(self, spared=self.spared * spared_by(causes, self.batch))

    def sample(self, size: int, chances: Array) -> Evidence:
        """At most that many that stand for all, and most likely those that `chances` misjudge."""
        worth = _LEAST_WORTH + np.sqrt(abs(self.failed - chances))
        shares = np.minimum(size * worth / worth.sum(), 1)
        taken = np.flatnonzero(np.diff(np.floor(np.cumsum(np.r_[0.5, shares]))))
        return dataclasses.replace(self[taken], counts=self.counts[taken] / shares[taken])

    def passes(self, z: Array, ceiling: Array | float) -> Array:
        return FLUKE + (1 - 2 * FLUKE) * self.spared * (1 - ceiling * step(z))

    def log_likelihood(self, passes: Array) -> Array:
        return np.log(np.where(self.failed, 1 - passes, passes)) @ self.counts

    def slopes(self, z: Array, passes: Array, ceiling: Array | float) -> tuple[Array, Array]:
        """Of each example's log-likelihood in `z`, and its Fisher information."""
        fall = self.spared * ceiling * _density(z)
        slopes = fall * np.where(self.failed, 1 / (1 - passes), -1 / passes)
        information = np.maximum(fall**2 / (passes * (1 - passes)), slopes**2 / 4)
        return slopes * self.counts, information * self.counts


def ridge(num_features: int) -> Array:
    return np.array([_RIDGES[0], *[_RIDGES[1]] * num_features])


def first_guess(evidence: Evidence, indices: Array, ceilings: Array) -> tuple[Array, Array]:
    """For each row of `indices` [candidates, examples], the best hard step and a width for it.

    The likelihood is flat wherever a sharp step is far off, so a fit cannot start just anywhere.
    """
    order = np.argsort(-indices, 1)
    failed, spared = evidence.failed[order], evidence.spared[order]
    struck, not_struck = (
        log_likelihoods(spared * (1 - ceilings[:, None] * x), failed) for x in (1 - _SLIP, _SLIP)
    )
    ordered, rows = np.take_along_axis(indices, order, 1), np.arange(len(indices))
    gains = (struck - not_struck) * evidence.counts[order]
    last = np.cumsum(gains, 1).argmax(1).clip(0, order.shape[1] - 2)
    middles = (ordered[rows, last] + ordered[rows, last + 1]) / 2
    distances = ordered - middles[:, None]
    is_wrong = (spared > 0.5) & np.where(distances > 0, ~failed & (ceilings[:, None] == 1), failed)
    # The examples next to the step count too, as there may be no wrong ones.
    is_wrong |= abs(np.arange(order.shape[1]) - last[:, None] - 0.5) < 2
    widths = 2 * np.nanmedian(np.where(is_wrong, abs(distances), np.nan), 1)
    return middles, widths + 1e-9


def fit(evidence: Evidence, x: Array, start: Array, ceilings: Array) -> tuple[Array, Array]:
    """The likeliest coefficients of many candidates at once, and their log-likelihoods.

    `x` is [candidates, examples, coefficients], and is centred near the step. It takes steps of
    Fisher scoring, and shortens each that does not help.
    """
    penalties = ridge(x.shape[2] - 1)

    def judged(rows: Array, b: Array) -> tuple[Array, Array, Array]:
        z = (x[rows] @ b[..., None])[..., 0].clip(-30, 30)
        passes = evidence.passes(z, ceilings[rows, None])
        return z, passes, evidence.log_likelihood(passes) - b**2 @ penalties / 2

    rows, b, sizes = np.arange(len(x)), start.copy(), np.ones(len(x))
    z, passes, best = judged(rows, b)
    for _ in range(_MAX_ITERATIONS):
        slopes, information = evidence.slopes(z[rows], passes[rows], ceilings[rows, None])
        gradient = (slopes[:, None] @ x[rows])[:, 0] - b[rows] * penalties
        curvature = (x[rows] * information[..., None]).swapaxes(1, 2) @ x[rows] + np.diag(penalties)
        change = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        is_open = sizes[rows] * (change * gradient).sum(1) > _SETTLED
        if not is_open.any():
            break
        rows, change = rows[is_open], change[is_open]
        trial = b[rows] + sizes[rows, None] * change
        new_z, new_passes, new = judged(rows, trial)
        is_better = new > best[rows]
        better = rows[is_better]
        b[better], best[better] = trial[is_better], new[is_better]
        z[better], passes[better] = new_z[is_better], new_passes[is_better]
        sizes[rows] = np.where(is_better, np.minimum(2 * sizes[rows], 1.5), sizes[rows] / 4)
    return b, best
