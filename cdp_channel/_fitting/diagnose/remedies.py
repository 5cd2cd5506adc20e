"""Why a profile fails on sound data, and which other kind would pass."""

from __future__ import annotations

import numpy as np

from ..._model.ensemble import Ensemble
from ..estimate import panels as layouts
from ..estimate.coefficients import MAX_COVARIANCE_PAIRS, FitTarget, TapSamples
from ..estimate.refinement import refined
from ..validate.comparison import Comparison
from ..validate.figures import capacities, gaussian_like
from ..validate.verdict import MAX_COVARIANCE_ERROR, MAX_ERROR, MAX_GAIN_DB, mismatches
from .observations import CALIBRATE, TRY_PATHS

POOLED = (
    "the snapshots are not draws of one stationary Gaussian channel, as when different links are "
    "pooled or the chains' phases jump"
)

_LAYOUTS_TRIED = 4


def is_gaussian(comparison: Comparison) -> bool:
    """Whether Gaussian draws with the data's own covariance have its capacity."""
    h = comparison.source.h
    h = h / np.sqrt(np.mean(np.abs(h) ** 2, (0, 2, 3), keepdims=True) + 1e-30)
    errors = capacities(gaussian_like(h)).mean((0, 1)) / capacities(h).mean((0, 1)) - 1
    return bool(np.abs(errors).max() <= MAX_ERROR)


def _richer_models(
    trial: Comparison, samples: TapSamples, num_effective: float
) -> tuple[FitTarget | None, bool]:
    """The panels with which a fit passes, and whether the covariance mapping does."""
    target, source = trial.target, trial.source

    def compared(other: FitTarget) -> Comparison:
        folds = [x.profile(other) for x in samples.without_folds]
        return Comparison(source, samples.profile(other), other, folds)

    guesses = [
        guess
        for guess in layouts.likely_panels(samples)
        if guess != target and not guess.has_linear_arrays
    ]
    trials = map(compared, guesses[:_LAYOUTS_TRIED])
    best = min(trials, key=lambda other: other.covariance_errors[0], default=None)
    panels = None
    if best and not mismatches(refined(best, samples, num_effective) or best, num_effective):
        panels = best.target
    if target.mapping == "covariance" or source.h[0, 0].size > MAX_COVARIANCE_PAIRS:
        return panels, False
    free = compared(FitTarget("covariance", target.rx, target.tx))
    return panels, not mismatches(free, num_effective)


def likely_cause(
    trial: Comparison, samples: TapSamples | Ensemble, num_effective: float, is_aligned: bool
) -> str:
    if isinstance(samples, Ensemble):
        return (
            "Likely cause: the paths do not fade independently, as when the band is too narrow "
            "to tell them apart."
        )
    if any("frequency correlation" in text for text in mismatches(trial, num_effective)):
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
    error, of_shape = trial.covariance_errors
    if trial.target.mapping == "covariance" and of_shape <= MAX_COVARIANCE_ERROR < error:
        return (
            f"Likely cause: {num_effective:,.0f} snapshots are too few for a covariance of "
            f"{trial.source.h[0, 0].size} antenna pairs, so the profile holds mostly their "
            "sampling error. mapping='complex' (--mapping complex) needs far fewer."
        )
    panels, by_covariance = _richer_models(trial, samples, num_effective)
    if panels:
        cause = (
            "the correlation is not exponential on the layout that was given, as with planar, "
            "dual-polarised or long arrays"
        )
    elif not by_covariance and not is_gaussian(trial):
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
