"""Candidates for one cause: their fits, their prices, and which of them make sense."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._array import Array
from . import causes, parts, variants
from .causes import Cause, Evidence
from .features import POWER
from .parts import BAND

CAUSE_PRICE, _CEILING_PRICE = 4.0, 3.0
_FLAT_DB = 20.0  # A wider step is none: the fade does not decide those failures.
_WIDEST_DB = 9.0  # A step through erased fades that is wider only blurs several into one.
_LEAST_WIDTH_DB = 0.4  # Of the step from which a fit starts.
_SNR_SHARES = -0.2, 1.6  # What a decibel of SNR may be worth, against one of the first feature.


class Fit(NamedTuple):
    """A cause, its log-likelihood less its price, and its scores."""

    cause: Cause
    merit: float
    z: Array


def total_price(cause: Cause) -> float:
    own = CAUSE_PRICE + _CEILING_PRICE * (cause.ceiling < 1)
    return own + sum(map(variants.price, cause.features))


def _is_simple(cause: Cause) -> bool:
    """Enough so for erased fades to prove it.

    They show where a cause strikes, and hardly where else. With two learned directions for one it
    would strike as it should, and yet seem rarer than it is by orders. The worst of two layers is
    no rarer than either.
    """
    first = cause.features[0]
    learned = [cut.basis for cut in first.part if cut.meaning == parts.LEARNED]
    return (
        len(cause.features) == 1
        and cause.width_db < _WIDEST_DB
        and all(basis is None or basis.shape[1] <= first.num_sets for basis in learned)
        and not first.aimed_at
        and (first.impairment is None or first.impairment.axis != BAND)
    )


class Contest:
    """Fits candidates for one cause to some evidence, and ranks them."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence

    def ranked(self, options: Sequence[Cause], num_known: int = 0) -> list[tuple[Cause, Fit]]:
        """The first `num_known` start from their coefficients, and the rest from their ratios."""
        evidence, ones = self._evidence, np.ones(len(self._evidence.failed))
        columns = [[ones, *(x.of(evidence.batch) for x in each.features)] for each in options]
        x = np.array(columns).swapaxes(1, 2)
        slopes = np.array([[0, *cause.coefficients[1:]] for cause in options])
        ceilings = np.array([cause.ceiling for cause in options])
        indices = (x @ slopes[..., None])[..., 0]
        middles, widths = causes.first_guess(evidence, indices, ceilings)
        widths = np.maximum(widths, _LEAST_WIDTH_DB * abs(slopes[:, 1]))
        widths[:num_known] = 1
        middles[:num_known] = [-cause.coefficients[0] for cause in options[:num_known]]
        z = (indices - middles[:, None]) / widths[:, None]
        weights = nearness(z) / nearness(z).sum(1, keepdims=True)
        centres = (weights[:, None] @ x)[:, 0] * (np.arange(x.shape[2]) > 0)
        start = slopes / widths[:, None]
        start[:, 0] = np.sum(weights * z, 1)
        b, merits = causes.fit(evidence, x - centres[:, None], start, ceilings)
        b[:, 0] -= np.sum(b * centres, 1)
        fits = []
        for cause, own, merit, rows in zip(options, b, merits, x, strict=True):
            fitted = dataclasses.replace(cause, coefficients=own)
            fit = Fit(fitted, merit - total_price(cause), rows @ own)
            fits.append((cause, fit if self._makes_sense(fit) else Fit(fitted, -np.inf, fit.z)))
        return sorted(fits, key=lambda pair: -pair[1].merit)

    def rests_on_erased(self, fit: Fit) -> bool:
        evidence = self._evidence
        if not evidence.is_erased.any():
            return False
        explained = (evidence.spared * evidence.counts)[evidence.failed]
        explained *= causes.step(fit.z[evidence.failed])
        return bool(explained @ evidence.is_erased[evidence.failed] > explained.sum() / 2)

    def _makes_sense(self, fit: Fit) -> bool:
        """A fit could also tell failures by the stage that they are from, or by being erased."""
        first, slopes = fit.cause.features[0], fit.cause.coefficients[1:]
        pairs = zip(fit.cause.features, slopes, strict=True)
        of_the_snr = sum(slope for feature, slope in pairs if not feature.is_change)
        rests_on_erased = self.rests_on_erased(fit)
        if fit.cause.width_db > _FLAT_DB:
            return False
        if slopes[0] >= 0:
            return first.receiver == POWER and not rests_on_erased
        if first.is_change or (rests_on_erased and not _is_simple(fit.cause)):
            return False
        return bool(_SNR_SHARES[0] < of_the_snr / slopes[0] < _SNR_SHARES[1])


def nearness(z: Array) -> Array:
    return 1 / (1 + z**2) ** 2
