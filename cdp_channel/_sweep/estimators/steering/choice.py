"""Which fades of a pool a link is sent over, and what each then weighs.

The variance of importance sampling is least if fades are chosen in proportion to
`probability × sqrt(chance)`. A cause's step may be wrong, so that proposal distribution is mixed
with more cautious ones (Hesterberg, 1995). A wrong step then costs time, but adds no bias.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...._array import Array
from ...._pools.pool import LEAST_PROBABILITY

_WIDENINGS = np.array([1.0, 1.35, 2.0])
# The shares of: a probit with each of those widths, all levels of the pool alike, and the channel's
# own distribution. They were tuned on links with known rates.
_MIXTURE = np.array([0.45, 0.35, 0.13, 0.06, 0.01])
_SPARED = -2.5  # A score below which a cause hardly strikes.
_MOST_LIKELIER = 50.0  # Than the rate. Past that, a cause of a like rate would seldom show.


def proposal(weights: Array, scores: Array) -> Array:
    """How often to take each fade of a pool."""
    logs = special.log_ndtr(scores / _WIDENINGS[:, None]) / 2 + np.log(weights)
    logs = np.vstack([logs, np.zeros_like(weights), np.log(weights)])
    return np.asarray(_MIXTURE @ special.softmax(logs, 1))


def choose_fades(
    weights: Array, scores: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """`count` indices into a pool, and what a failure on each adds to the rate."""
    shares, order = proposal(weights, scores), np.argsort(scores)
    # Systematic sampling: each fade is taken as often as the proposal says, give or take one.
    places = (np.arange(count) + rng.random()) / count
    taken = order[np.searchsorted(np.cumsum(shares[order]), places).clip(0, len(order) - 1)]
    taken = rng.permutation(taken)
    return taken, weights[taken] / shares[taken] / count


def past_the_step(
    weights: Array, scores: Array, rate: float, count: int, rng: np.random.Generator
) -> Array:
    """Indices of fades that the cause spares, and that are not much likelier than `rate`.

    If the step lies in the wrong place, or a like cause hides beside it, many of these fail.
    """
    order, rate = np.argsort(-scores), max(rate, LEAST_PROBABILITY)
    worse = np.empty_like(weights)
    worse[order] = np.cumsum(weights[order])
    shares = weights / np.maximum(worse, rate) / (1 + (worse / (_MOST_LIKELIER * rate)) ** 2)
    shares = shares * special.ndtr(_SPARED - scores) + 1e-300
    return rng.choice(len(weights), count, p=shares / shares.sum())
