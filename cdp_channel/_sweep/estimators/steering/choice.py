"""Which fades of a pool a link is sent over, and what each then weighs.

The chance that the link fails on a fade is taken to be a Gaussian step in the fade's threshold,
which is fitted by probit regression. As a rule the step moves by a decibel for each decibel of SNR.
It moves less where the noise is not all that limits the link, as with estimated channels.

The variance of importance sampling is least if fades are chosen in proportion to
`probability × sqrt(chance)`. The step may be wrong, so that proposal distribution is mixed with
more cautious ones (Hesterberg, 1995). A wrong step then costs time, but adds no bias.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ...._array import Array
from ...._checks import MAX_SNR_DB
from .pool import Pool

# The shares of: the fitted step, a wider step, all levels of the pool alike, and the channel's own
# distribution. They were tuned on links with known rates.
_MIXTURE = 0.68, 0.2, 0.1, 0.02
_WIDENING = 1.6
_LEAST_WIDTH_DB, _MAX_WIDTH_DB = 0.05, 30.0
_REACH_DB = 60.0  # Thresholds further from the typical one count as if they were this far.
_SPREAD_OF_PACE, _LEAST_PACE, _MAX_PACE = 0.3, 0.05, 2.0
_RIDGE = 0.02  # It keeps the fit finite where a score tells all failures from all successes.
_MAX_ITERATIONS = 40


class Step(NamedTuple):
    """At an SNR `s`, the link fails on half the fades with the threshold `offset_db + pace s`."""

    offset_db: float
    pace: float
    width_db: float
    log_likelihood: float = 0.0

    def middle(self, snr_db: float) -> float:
        return self.offset_db + self.pace * snr_db

    def log_chance(self, thresholds: Array, snr_db: float, widening: float = 1.0) -> Array:
        return log_ndtr((thresholds - self.middle(snr_db)) / (widening * self.width_db))


def fit_steps(thresholds: Array, snr_db: Array, failed: Array, weights: Array) -> list[Step]:
    """For each row of `thresholds` [scores, examples], the likeliest step, by Newton's method.

    The pace is drawn towards 1, as a few close SNRs say little about it.
    """
    typical_snr = float(np.average(snr_db, weights=weights))
    centres = np.median(thresholds - snr_db, 1)
    margins = np.clip(thresholds - snr_db - centres[:, None], -_REACH_DB, _REACH_DB)
    features = np.stack(np.broadcast_arrays(1.0, margins, snr_db - typical_snr), 1)
    signs, coefficients = np.where(failed, 1.0, -1.0), np.zeros((len(margins), 3, 1))
    ridge = np.full_like(coefficients, _RIDGE)
    for _ in range(_MAX_ITERATIONS):
        z = signs * (coefficients * features).sum(1)
        logs = log_ndtr(z)
        hazard = np.exp(-(z**2) / 2 - math.log(2 * math.pi) / 2 - logs)
        ridge[:, 2] = (_SPREAD_OF_PACE * np.maximum(coefficients[:, 1], 1 / _MAX_WIDTH_DB)) ** -2
        gradient = features @ (weights * signs * hazard)[..., None] - ridge * coefficients
        weighted = features * (weights * hazard * (hazard + z))[:, None]
        change = np.linalg.solve(weighted @ features.swapaxes(1, 2) + ridge * np.eye(3), gradient)
        if (change * gradient).sum(1).max() < 1e-3:
            break
        coefficients += change
    intercepts, slopes, drifts = coefficients[..., 0].T
    # A score whose good fades fail more often is of no use, however well it fits.
    likelihoods = np.where(slopes > 0, (weights * logs).sum(1), -np.inf)
    widths = 1 / np.clip(slopes, 1 / _MAX_WIDTH_DB, 1 / _LEAST_WIDTH_DB)
    paces = np.clip(1 - drifts * widths, _LEAST_PACE, _MAX_PACE)
    offsets = centres - intercepts * widths + (1 - paces) * typical_snr
    return [Step(*row) for row in np.stack([offsets, paces, widths, likelihoods], 1).tolist()]


def predicted_snr(pool: Pool, step: Step, rate: float) -> float:
    """Where that share of the examples would fail if the step were right, to 0.1 dB."""
    ends = np.array([pool.scores.min() - 8 * step.width_db, pool.scores.max() + 8 * step.width_db])
    low, high = (ends - step.offset_db) / step.pace
    while high - low > 0.2:
        middle = (low + high) / 2
        is_above = pool.weights @ np.exp(step.log_chance(pool.scores, middle)) > rate
        low, high = (middle, high) if is_above else (low, middle)
    return float(np.clip((low + high) / 2, -MAX_SNR_DB, MAX_SNR_DB))


def choose_fades(
    pool: Pool, step: Step, snr_db: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """`count` indices into the pool, and what a failure on each adds to the rate."""
    log_weights = np.log(pool.weights)
    components = [
        log_weights + step.log_chance(pool.scores, snr_db) / 2,
        log_weights + step.log_chance(pool.scores, snr_db, _WIDENING) / 2,
        np.zeros_like(log_weights),
        log_weights,
    ]
    shapes = np.exp(components - np.max(components, 1, keepdims=True))
    proposal = _MIXTURE @ (shapes / shapes.sum(1, keepdims=True))
    # Systematic sampling: each fade is taken as often as the proposal says, give or take one.
    order = np.argsort(pool.scores)
    places = (np.arange(count) + rng.random()) / count
    taken = order[np.searchsorted(np.cumsum(proposal[order]), places).clip(0, len(order) - 1)]
    taken = rng.permutation(taken)
    return taken, pool.weights[taken] / proposal[taken] / count
