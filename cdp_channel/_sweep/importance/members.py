"""The choice of an ensemble's member, and of how its draws are made."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from ..._array import Array

# Most draws follow the members' estimated parts of the error rate. The estimates may be too low, so
# others follow their square roots, and some go to all members alike.
_POWERS, _SHARES = np.array([1.0, 0.5, 0.0]), np.array([0.6, 0.25, 0.15])
_LEAST_UNTILTED, _MOST_UNTILTED = 0.02, 0.5


def member_shares(weights: Array, log_bounds: Array) -> Array:
    """How often to draw each member, from its probability and a bound on its error rate."""
    log_parts = np.log(weights) + np.minimum(log_bounds, 0)
    return _SHARES @ softmax(_POWERS[:, None] * log_parts, 1)


def untilted_shares(log_bounds: Array) -> Array:
    """For each member, the share of its draws that aim at nothing.

    Where errors are frequent, many wrong vectors beat the sent one, and the one aimed at rarely
    wins. Plain draws do better there, and they put a limit on every weight.
    """
    return np.clip(np.exp(np.minimum(log_bounds, 0)), _LEAST_UNTILTED, _MOST_UNTILTED)
