"""Making up for the shape of an exponential matrix, which a large array does not follow.

Refinement must not hide a fault, so two rules bind it. A coefficient moves only as far as its
own tap is from exponential. And the size of the step is found on Gaussian channels with the
covariances of the data and of the profile, in which shadowing or pooled links leave no trace.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import least_squares

from ..._array import Array
from ..._model.correlation import diagonal
from ..._model.ensemble import Ensemble
from ..._model.keywords import Keywords
from ..._model.links import describe_links
from ..._model.profile import CorrelationDelayProfile, taps_of
from ..._model.taps import COEFFICIENTS
from ..._theory.space_covariance import space_covariance
from ..data.shapes import evenly_spaced
from ..validate.comparison import Comparison, Draws
from ..validate.figures import capacities, gaussian_like
from .coefficients import FitTarget, TapSamples, side_covariances

_LEAST_ERROR, _MOST_ERROR = 0.005, 0.20  # In capacity. It is tried between these.
_SIDES = ("tx", "rx")
_REACH = 2.5  # The most by which a step changes the log of the odds `|r|² / (1 - |r|²)`.
_CLEAR_MISFIT = 0.3  # A tap whose shape is off by this much takes the whole step.
_FLOOR = 1e-3  # Of an antenna's power. Weaker directions play no part in a shape.
_MATRICES = 6000  # That are enough for a capacity.


def _misfit(measured: Array, model: Array, num_snapshots: int) -> float:
    """The rms error of one end's covariance relative to the model's, beyond what sampling gives."""
    size = len(model)
    levels = [np.sqrt(np.maximum(diagonal(matrix), 0)) for matrix in (measured, model)]
    if not np.all(levels):
        return 0.0
    measured, model = (m / np.outer(x, x) for m, x in zip((measured, model), levels, strict=True))
    relative = np.linalg.solve(model + _FLOOR * np.eye(size), measured - model)
    square = np.sum(relative * relative.T).real / size
    return math.sqrt(max(square - 2 * size / num_snapshots, 0))


def _shape_misfits(
    samples: TapSamples, profile: CorrelationDelayProfile, target: FitTarget
) -> Array:
    """[2, taps]: from 0 to 1, how far each tap is from its model at each of the `_SIDES`."""
    misfits = np.zeros((2, profile.num_taps))
    for tap in range(profile.num_taps):
        fields = {name: values[[tap]] for name, values in taps_of(profile).fields.items()}
        alone = CorrelationDelayProfile(**fields, normalize=True)
        links, values = describe_links(alone, Keywords(**target.arrays), quiet=True), samples[tap]
        for end, measured in enumerate(side_covariances(values, samples.noise)):
            misfits[end, tap] = _misfit(
                measured, space_covariance(links, 0, _SIDES[end]), len(values)
            )
    return np.minimum(misfits / _CLEAR_MISFIT, 1)


def _adjusted(
    profile: CorrelationDelayProfile, misfits: Array, steps: Array
) -> CorrelationDelayProfile:
    """The profile with the odds of each end scaled by `exp(step)`, as far as a tap has a misfit."""
    changes = {}
    for name in COEFFICIENTS:
        r, end = getattr(profile, name), _SIDES.index(name[2:4])
        factor = np.exp(steps[end] * misfits[end])
        r = r * np.sqrt(factor / (1 + (factor - 1) * np.abs(r) ** 2))
        changes[name] = r / np.maximum(abs(r), 1)
    return profile.replace(**changes)


def _shape_capacity(h: Array) -> Array:
    """The capacity that the correlation of `h` alone gives: Gaussian, on antennas of one power."""
    h = gaussian_like(h[:, evenly_spaced(h.shape[1], -(-_MATRICES // len(h)))])
    for others in ((0, 1, 3), (0, 1, 2)):
        h /= np.sqrt(np.mean(np.abs(h) ** 2, others, keepdims=True) + 1e-30)
    return capacities(h).mean((0, 1))


def refined(comparison: Comparison, samples: TapSamples, num_effective: float) -> Comparison | None:
    """The comparison of a profile whose capacity matches better, if that is worth trying."""
    source, profile, target = comparison.source, comparison.profile, comparison.target
    if isinstance(profile, Ensemble) or np.abs(comparison.capacity_errors).max() > _MOST_ERROR:
        return None
    wanted = _shape_capacity(source.h)
    clear = np.maximum(4 * source.uncertainty(num_effective), _LEAST_ERROR)
    if (np.abs(_shape_capacity(comparison.draws.h) / wanted - 1) <= clear).all():
        return None
    misfits = _shape_misfits(samples, profile, target)

    def capacity(steps: Array, share: float) -> Array:
        draws = Draws(source, _adjusted(profile, misfits, steps), target, seed=1, share=share)
        return _shape_capacity(draws.h)

    # The search takes few draws, and the same at each step. Many show how far those few are off.
    wanted = wanted * capacity(np.zeros(2), 1 / 2) / capacity(np.zeros(2), 3)

    def residuals(shifted: Array) -> Array:
        steps = shifted - 10  # Away from 0, where the solver's relative step would vanish.
        return np.r_[capacity(steps, 1 / 2) / wanted - 1, 0.005 * steps]

    bounds = (10 - _REACH, 10 + _REACH)
    best = least_squares(
        residuals, [10.0, 10.0], bounds=bounds, diff_step=2e-3, ftol=0.02, max_nfev=8
    )
    better, *others = (
        _adjusted(x, misfits, best.x - 10) for x in (profile, *comparison.without_folds)
    )
    return Comparison(source, better, target, others)
