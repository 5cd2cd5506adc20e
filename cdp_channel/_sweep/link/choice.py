"""Which fades of a pool a link is sent over, and what each then weighs.

A fade's margin is its threshold less the SNR, in decibels. The chance that the link fails on it is
taken to be a Gaussian step in that margin, which is fitted by probit regression. The variance of
importance sampling is least if fades are chosen in proportion to `probability × sqrt(chance)`. The
step may be wrong, so that proposal distribution is mixed with more cautious ones (Hesterberg,
1995). A wrong step then costs time, and does not change the expected value.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._array import Array
from ..fades.pool import Pool

# The shares of: the fitted step, a wider step, all levels of the pool alike, and the channel's own
# distribution. They were tuned on links with known rates.
_MIXTURE = 0.6, 0.25, 0.12, 0.03
_WIDENING = 2.0
_LEAST_WIDTH_DB, _MAX_WIDTH_DB = 0.05, 30.0
_MAX_MARGIN_DB = 60.0
_RIDGE = 0.02  # It keeps the fit finite where the margin tells all failures from all successes.
_MAX_ITERATIONS = 40


class Step(NamedTuple):
    """The link fails on half the fades whose margin is `offset_db`."""

    offset_db: float
    width_db: float
    log_likelihood: float = 0.0

    def log_chance(self, margins: Array, widening: float = 1.0) -> Array:
        return log_ndtr((margins - self.offset_db) / (widening * self.width_db))


def fit_steps(margins: Array, failed: Array, weights: Array | float = 1.0) -> list[Step]:
    """For each row of `margins` [scores, examples], the likeliest step, by Newton's method."""
    centres = np.median(margins, 1, keepdims=True)
    x = np.clip(margins - centres, -_MAX_MARGIN_DB, _MAX_MARGIN_DB)
    signs, features = np.where(failed, 1.0, -1.0), np.stack([np.ones_like(x), x], 1)
    coefficients = np.zeros((len(x), 2, 1))  # Of the intercept and the slope.
    for _ in range(_MAX_ITERATIONS):
        z = signs * (coefficients * features).sum(1)
        logs = log_ndtr(z)
        hazard = np.exp(-(z**2) / 2 - math.log(2 * math.pi) / 2 - logs)
        gradient = features @ (weights * signs * hazard)[..., None] - _RIDGE * coefficients
        curvature = (features * (weights * hazard * (hazard + z))[:, None]) @ features.swapaxes(
            1, 2
        )
        change = np.linalg.solve(curvature + _RIDGE * np.eye(2), gradient)
        if (change * gradient).sum(1).max() < 1e-4:
            break
        coefficients += change
    intercepts, slopes = coefficients[..., 0].T
    # A score whose good fades fail more often is of no use, however well it fits.
    likelihoods = np.where(slopes > 0, (weights * logs).sum(1), -np.inf)
    widths = 1 / np.clip(slopes, 1 / _MAX_WIDTH_DB, 1 / _LEAST_WIDTH_DB)
    offsets = centres[:, 0] - intercepts * widths
    return [Step(*row) for row in np.stack([offsets, widths, likelihoods], 1).tolist()]


def predicted_rate(pool: Pool, step: Step, snr_db: float) -> float:
    """The share of examples that would fail if the step were right."""
    return float(pool.weights @ np.exp(step.log_chance(pool.scores - snr_db)))


def choose_fades(
    pool: Pool, step: Step, snr_db: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """`count` indices into the pool, and what a failure on each adds to the rate."""
    log_weights, margins = np.log(pool.weights), pool.scores - snr_db
    components = [
        log_weights + step.log_chance(margins) / 2,
        log_weights + step.log_chance(margins, _WIDENING) / 2,
        np.zeros_like(log_weights),
        log_weights,
    ]
    shapes = np.exp(components - np.max(components, 1, keepdims=True))
    proposal = _MIXTURE @ (shapes / shapes.sum(1, keepdims=True))
    # Systematic sampling: each fade is taken as often as the proposal says, give or take one.
    order = np.argsort(margins)
    places = (np.arange(count) + rng.random()) / count
    taken = order[np.searchsorted(np.cumsum(proposal[order]), places).clip(0, len(order) - 1)]
    taken = rng.permutation(taken)
    return taken, pool.weights[taken] / proposal[taken] / count
