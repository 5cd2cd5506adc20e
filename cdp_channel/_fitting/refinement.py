"""Scaling a profile's coefficients until its capacity is the source's."""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares

from .._array import Array
from .._model.profile import COEFFICIENTS, CorrelationDelayProfile
from .comparison import Comparison
from .taps import FitTarget

# Refinement corrects the shape of an exponential matrix. It must not hide a source that the model
# cannot express, so it is bounded and is not tried on a large mismatch.
BETWEEN = (0.005, 0.20)
_REACH = 2.5


def _adjusted(profile: CorrelationDelayProfile, steps: Array) -> CorrelationDelayProfile:
    """The profile with the odds `|r|² / (1 - |r|²)` of each end scaled by `exp(step)`."""
    tx_step, rx_step = steps
    changes = {}
    for name in COEFFICIENTS:
        r = getattr(profile, name)
        factor = np.exp(rx_step if name.startswith("r_rx") else tx_step)
        r = r * np.sqrt(factor / (1 + (factor - 1) * np.abs(r) ** 2))
        changes[name] = r / np.maximum(abs(r), 1)
    return profile.replace(**changes)


def refined(
    comparison: Comparison, profile: CorrelationDelayProfile, target: FitTarget
) -> CorrelationDelayProfile:
    def residuals(shifted: Array) -> Array:
        steps = shifted - 10  # Away from 0, where the solver's relative step would vanish.
        model = comparison.model_capacity(comparison.draws(_adjusted(profile, steps), target))
        return np.r_[comparison.errors(model), 0.005 * steps]

    bounds = (10 - _REACH, 10 + _REACH)
    best = least_squares(
        residuals, [10.0, 10.0], bounds=bounds, diff_step=2e-3, ftol=0.02, max_nfev=8
    )
    return _adjusted(profile, best.x - 10)
