"""Why a profile fails on sound data, and which other kind would pass."""

from __future__ import annotations

import numpy as np

from ..estimate import panels as layouts
from ..estimate.coefficients import MAX_COVARIANCE_PAIRS, FitTarget
from ..estimate.refinement import gaussian_like
from ..validate.comparison import Comparison, capacities
from ..validate.trial import MAX_ERROR, MAX_GAIN_DB, Trial
from .observations import CALIBRATE, TRY_PATHS

POOLED = (
    "the snapshots are not draws of one stationary Gaussian channel, as when different links are "
    "pooled or the chains' phases jump"
)

_LAYOUTS_TRIED = 4


def is_gaussian(comparison: Comparison) -> bool:
    """Whether Gaussian draws with the data's own covariance have its capacity."""
    h = comparison.h / np.sqrt(np.mean(np.abs(comparison.h) ** 2, (0, 2, 3), keepdims=True) + 1e-30)
    errors = capacities(gaussian_like(h)).mean((0, 1)) / capacities(h).mean((0, 1)) - 1
    return bool(np.abs(errors).max() <= MAX_ERROR)


def _richer_models(trial: Trial, num_effective: float) -> tuple[FitTarget | None, bool]:
    """The panels with which a fit passes, and whether the covariance mapping does."""
    target, comparison, samples = trial.target, trial.comparison, trial.samples
    guesses = [
        guess
        for guess in layouts.likely_panels(samples)
        if guess != target and not guess.has_linear_arrays
    ]
    trials = (Trial.of(comparison, samples, guess) for guess in guesses[:_LAYOUTS_TRIED])
    best = min(trials, key=lambda other: other.covariance_error, default=None)
    panels = None
    if best is not None and not best.refined(num_effective).mismatch(num_effective):
        panels = best.target
    if target.mapping == "covariance" or comparison.h[0, 0].size > MAX_COVARIANCE_PAIRS:
        return panels, False
    free = Trial.of(comparison, samples, FitTarget("covariance", target.rx, target.tx))
    return panels, not free.mismatch(num_effective)


def likely_cause(trial: Trial, num_effective: float, is_aligned: bool) -> str:
    if trial.selectivity_mismatch(num_effective):
        options = "" if is_aligned else "align=True (--align) takes the first out. "
        return (
            "Likely cause: the snapshots differ in their timing or their delay spread, as when "
            f"different links are pooled. {options}{TRY_PATHS}"
        )
    if trial.target.mapping == "paper" and trial.gain_error <= MAX_GAIN_DB:
        return (
            "Likely cause: a real coefficient points every tap in the same direction. "
            "Use mapping='complex' (--mapping complex)."
        )
    if trial.target.mapping == "covariance" and trial.lacks_snapshots:
        return (
            f"Likely cause: {num_effective:,.0f} snapshots are too few for a covariance of "
            f"{trial.comparison.h[0, 0].size} antenna pairs, so the profile holds mostly their "
            "sampling error. mapping='complex' (--mapping complex) needs far fewer."
        )
    panels, by_covariance = _richer_models(trial, num_effective)
    if panels:
        cause = (
            "the correlation is not exponential on the layout that was given, as with planar, "
            "dual-polarised or long arrays"
        )
    elif not by_covariance and not is_gaussian(trial.comparison):
        cause = POOLED
    elif trial.gain_error > MAX_GAIN_DB:
        cause = f"the antennas differ in mean power by {trial.gain_error:.1f} dB. {CALIBRATE}"
    else:
        cause = "the correlation is not exponential and separable"
    passing, flags = [], []
    if panels:
        passing.append(f"panels, such as {layouts.as_arguments(panels)},")
        flags.append(layouts.as_flags(panels))
    if by_covariance:
        passing.append("mapping='covariance'")
        flags.append("--mapping covariance")
    if not passing:
        return f"Likely cause: {cause}. Neither panels nor a covariance would pass. {TRY_PATHS}"
    others = "" if panels else " The panels that were tried would not."
    advice = f"A fit with {' or with '.join(passing)} would pass ({', or '.join(flags)})."
    return f"Likely cause: {cause}. {advice}{others}"
