"""The fewest real functions of time that span fading over one window."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .correlation import toeplitz
from .doppler import MAX_NODES, Spectrum, gauss_rule, rule_size

_DROPPED = 4e-5  # Power left out at any one step. With the rule's own error, below 1e-4.
_MAX_ENTRIES = 2**20
_MAX_DIRECT_STEPS = 256


def time_basis(spectrum: Spectrum, cycles_per_step: float, steps: int) -> Array | None:
    """`B` [K, steps] with `BᵀB` the autocorrelation matrix, or None if it would be large."""
    if steps == 1:
        return np.ones((1, 1))
    size = rule_size(spectrum, cycles_per_step * (steps - 1))
    if size is not None and size * steps <= _MAX_ENTRIES:
        nodes, weights = gauss_rule(spectrum, min(size + 2, MAX_NODES))
        phases = 2 * np.pi * cycles_per_step * np.outer(nodes, np.arange(steps))
        # The nodes are symmetric, so the cross terms of cosine and sine cancel.
        waves = np.sqrt(weights)[:, None] * (np.cos(phases) + np.sin(phases))
        rising = np.linalg.eigh(waves @ waves.T)[1].T @ waves
    elif steps <= _MAX_DIRECT_STEPS:
        lags = spectrum.autocorrelation(cycles_per_step * np.arange(steps))
        values, vectors = np.linalg.eigh(toeplitz(lags))
        rising = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    else:
        return None
    needed = np.count_nonzero(np.cumsum(rising**2, 0).max(1) > _DROPPED)
    # Two at least, so that a channel that moves, however slowly, is never constant.
    return rising[::-1][: max(int(needed), 2)]
