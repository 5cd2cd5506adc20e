"""The fewest real functions of time that span fading over one window."""

from __future__ import annotations

import numpy as np

from .._array import Array
from .._model.correlation import toeplitz
from .._model.doppler import DopplerSpectrum
from .gauss_rules import gauss_rule, max_nodes, rule_size

_DROPPED = 0.4  # The power left out at any one step, over the tolerance. A rule takes half.
_MAX_ENTRIES = 2**20
_MAX_DIRECT_STEPS = 256


def eigenbasis(
    spectrum: DopplerSpectrum, cycles_per_step: float, steps: int, times: Array | None = None
) -> Array | None:
    """`B` [K, steps] with `BᵀB` the autocorrelation matrix, or None if it would be large.

    With `times`, the same functions are evaluated at those steps instead.
    """
    times = np.arange(steps) if times is None else times
    num_nodes = rule_size(spectrum, cycles_per_step * (steps - 1))
    if num_nodes is not None and num_nodes * steps <= _MAX_ENTRIES:
        nodes, weights = gauss_rule(spectrum, min(num_nodes + 2, max_nodes(spectrum)))

        def waves(times: Array) -> Array:
            # The nodes are symmetric, so the cross terms of cosine and sine cancel.
            phases = 2 * np.pi * cycles_per_step * np.outer(nodes, times)
            return np.sqrt(weights)[:, None] * (np.cos(phases) + np.sin(phases))

        inside = waves(np.arange(steps))
        mixing = np.linalg.eigh(inside @ inside.T)[1].T
        by_rising_power, wanted = mixing @ inside, mixing @ waves(times)
    elif steps <= _MAX_DIRECT_STEPS:  # So many cycles that each segment is one step.
        lags = spectrum.autocorrelation(cycles_per_step * np.arange(steps))
        values, vectors = np.linalg.eigh(toeplitz(lags))
        by_rising_power = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        wanted = by_rising_power[:, times]
    else:
        return None
    needed = np.count_nonzero(
        np.cumsum(by_rising_power**2, 0).max(1) > _DROPPED * spectrum.tolerance
    )
    # Two at least, so that a channel that moves, however slowly, is never constant.
    return wanted[::-1][: max(int(needed), 2)]
