"""Craig's form of the pairwise error probability.

`Q(x) = (1 / π) ∫ exp(-x² / 2 sin²θ) dθ` over a quarter turn (Craig, 1991). So the exact probability
of an error is a weighted sum of its Chernoff bounds, with the SNR multiplied by some gains.
"""

from __future__ import annotations

import numpy as np

from .._array import Array


def craig_rule(num_nodes: int) -> tuple[Array, Array]:
    """The gains `1 / sin²θ` and their weights. The nodes are crowded towards θ = 0."""
    nodes, weights = np.polynomial.legendre.leggauss(num_nodes)
    u = (nodes + 1) / 2
    return np.sin(np.pi / 2 * u**3) ** -2, 0.75 * u**2 * weights


CRAIG_GAINS, CRAIG_WEIGHTS = craig_rule(32)  # Good to about five digits.
