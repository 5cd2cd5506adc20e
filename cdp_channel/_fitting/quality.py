"""The verdict on a fit: checks of the data, then of the profile, and one cause if it fails."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._array import Array
from .._checks import frozen
from .._model.correlation import eigen_factor
from .._model.profile import CorrelationDelayProfile
from . import layouts, refinement, sample_checks
from .comparison import SNR_DB, Comparison, Source, capacities, white_noise, worst_difference
from .result import Fit, FitWarning
from .taps import MAX_COVARIANCE_PAIRS, FitTarget, TapSamples

MAX_ERROR = 0.05
MAX_PANEL_ERROR = 0.025  # And two standard errors.
MAX_COVARIANCE_ERROR = 0.35
MAX_GAIN_DB = 4.0  # Between an antenna's power and the model's.

REAL_COEFFICIENTS = "Real coefficients hold no directions, so the covariance is not judged"

_LAYOUTS_TRIED = 4
_POOLED = (
    "the snapshots are not draws of one stationary Gaussian channel, as when different links are "
    "pooled or the chains' phases jump. Calibrate them, and fit each link apart"
)

Check = Callable[[float], "str | None"]  # It gets the effective number of snapshots.


@dataclass(frozen=True)
class _Trial:
    """One profile beside the source."""

    comparison: Comparison
    target: FitTarget
    profile: CorrelationDelayProfile

    @functools.cached_property
    def draws(self) -> Array:
        return self.comparison.draws(self.profile, self.target)

    @functools.cached_property
    def capacity(self) -> Array:
        return self.comparison.model_capacity(self.draws)

    @functools.cached_property
    def errors(self) -> Array:
        return self.comparison.errors(self.capacity)

    @functools.cached_property
    def covariance_error(self) -> float:
        return self.comparison.covariance_error(self.draws)

    @functools.cached_property
    def gain_error(self) -> float:
        """Decibels between the antennas whose powers the model misses most, at the worse end."""
        of_source, of_model = (
            np.mean(np.abs(h) ** 2, (0, 1)) for h in (self.comparison.h, self.draws)
        )
        ratios = (of_source.mean(axis) / np.maximum(of_model.mean(axis), 1e-30) for axis in (0, 1))
        return max(float(np.ptp(10 * np.log10(ratio + 1e-30))) for ratio in ratios)

    def space_mismatch(self) -> str | None:
        """What refinement never sees. The paper's mapping does not claim to hold directions."""
        if self.target.mapping != "paper" and self.covariance_error > MAX_COVARIANCE_ERROR:
            return (
                "The model's covariance over antennas differs from the source's by "
                f"{self.covariance_error:.0%}."
            )
        if self.gain_error > MAX_GAIN_DB:
            return f"The antennas' powers differ from the model's by {self.gain_error:.1f} dB."
        return None

    def capacity_mismatch(self, num_effective: float) -> str | None:
        panels = MAX_PANEL_ERROR + 2 * self.comparison.uncertainty(num_effective)
        limit = MAX_ERROR if self.target.has_linear_arrays else panels.clip(0, MAX_ERROR)
        return None if (np.abs(self.errors) <= limit).all() else worst_difference(self.errors)

    def mismatch(self, num_effective: float) -> str | None:
        found = filter(None, [self.capacity_mismatch(num_effective), self.space_mismatch()])
        return " ".join(found) or None

    def refined(self, num_effective: float) -> _Trial:
        """The trial of a refined profile, if that is worth trying and passes, or else this one."""
        errors, (least, most) = np.abs(self.errors), refinement.BETWEEN
        clear = (errors > np.maximum(4 * self.comparison.uncertainty(num_effective), least)).any()
        if self.target.mapping != "complex" or not clear or errors.max() > most:
            return self
        profile = refinement.refined(self.comparison, self.profile, self.target)
        better = _Trial(self.comparison, self.target, profile)
        return self if better.capacity_mismatch(num_effective) else better


def _is_gaussian(comparison: Comparison) -> bool:
    """Whether Gaussian draws with the data's own covariance have its capacity."""
    h = comparison.h / np.sqrt(np.mean(np.abs(comparison.h) ** 2, (0, 2, 3), keepdims=True) + 1e-30)
    flat = h.reshape(-1, h[0, 0].size).astype(np.complex128)
    if flat.shape[1] > MAX_COVARIANCE_PAIRS:
        return True
    root = eigen_factor(flat.T @ flat.conj() / len(flat))
    gaussian = (white_noise((2000, flat.shape[1])) @ root.T).reshape(-1, *h.shape[2:])
    errors = capacities(gaussian).mean(0) / capacities(h).mean((0, 1)) - 1
    return bool(np.abs(errors).max() <= MAX_ERROR)


def _richer_models(
    trial: _Trial, samples: TapSamples, num_effective: float
) -> tuple[str | None, bool]:
    """The panels with which a fit passes, as arguments, and whether the covariance mapping does."""
    target, comparison = trial.target, trial.comparison
    guesses = [
        guess
        for guess in layouts.likely_panels(samples)
        if guess != target and not guess.has_linear_arrays
    ]
    trials = [
        _Trial(comparison, guess, samples.profile(guess)) for guess in guesses[:_LAYOUTS_TRIED]
    ]
    best = min(trials, key=lambda other: other.covariance_error, default=None)
    panels = None
    if best is not None and not best.refined(num_effective).mismatch(num_effective):
        panels = ", ".join(
            f"{key}={layouts.as_code(panel)}" for key, panel in best.target.arrays.items()
        )
    if target.mapping == "covariance" or comparison.h[0, 0].size > MAX_COVARIANCE_PAIRS:
        return panels, False
    free = FitTarget("covariance", target.rx, target.tx)
    return panels, not _Trial(comparison, free, samples.profile(free)).mismatch(num_effective)


def _likely_cause(trial: _Trial, samples: TapSamples, num_effective: float) -> str:
    if trial.target.mapping == "paper" and trial.gain_error <= MAX_GAIN_DB:
        return (
            "Likely cause: a real coefficient points every tap in the same direction. "
            "Use mapping='complex'."
        )
    if trial.comparison.source.is_band_limited and np.count_nonzero(trial.profile.k_factor) > 1:
        return (
            "Likely cause: a pulse spreads one line of sight over several taps. Take the FFT over "
            "the taps, and fit it as a frequency response."
        )
    panels, by_covariance = _richer_models(trial, samples, num_effective)
    if panels:
        cause = (
            "the correlation is not exponential on the layout that was given, as with planar, "
            "dual-polarised or long arrays"
        )
    elif not by_covariance and not _is_gaussian(trial.comparison):
        cause = _POOLED
    elif trial.gain_error > MAX_GAIN_DB:
        cause = (
            f"the antennas differ in mean power by {trial.gain_error:.1f} dB, or the axes are in "
            "another order. Calibrate their gains"
        )
    else:
        cause = "the correlation is not exponential and separable"
    passing = [f"panels, such as {panels},"] if panels else []
    if by_covariance:
        passing.append("mapping='covariance'")
    if not passing:
        return f"Likely cause: {cause}. Neither panels nor mapping='covariance' would pass."
    others = "" if panels else " The panels that were tried would not."
    return f"Likely cause: {cause}. A fit with {' or with '.join(passing)} would pass.{others}"


def _data_faults(
    trial: _Trial, num_effective: float, checks: Sequence[Check], symptoms: Sequence[Check]
) -> Iterator[str | None]:
    """In the order in which one fault can cause the next."""
    comparison = trial.comparison
    yield sample_checks.too_few_snapshots(comparison.source.num_snapshots, num_effective)
    yield sample_checks.dead_antennas(comparison)
    yield sample_checks.not_circular(comparison, num_effective)
    yield from (check(num_effective) for check in checks)
    yield sample_checks.high_noise_floor(comparison.noise)
    yield sample_checks.uneven_snapshots(*comparison.snapshots(trial.draws))
    for symptom in filter(None, (check(num_effective) for check in symptoms)):
        mismatch = trial.capacity_mismatch(num_effective)
        pooled = mismatch and not _is_gaussian(comparison)
        yield f"{mismatch} Likely cause: {_POOLED}." if pooled else symptom


def assess(
    samples: TapSamples,
    target: FitTarget,
    source: Source,
    *,
    refine: bool,
    known_fault: str | None,
    checks: Sequence[Check],
    symptoms: Sequence[Check] = (),
    shape: dict[str, int],
    notes: Sequence[str],
    offset: float,
) -> Fit:
    """Fit a profile and compare it with its source. It is refined only if the data is sound.

    `symptoms` are checks whose finding is named only if the data has no graver fault.
    """
    first = trial = _Trial(Comparison(source), target, samples.profile(target))
    has_only_rays = bool(np.isinf(trial.profile.k_factor).all())
    num_effective = trial.comparison.effective_snapshots(trial.draws, has_only_rays)
    problem = known_fault or next(
        filter(None, _data_faults(trial, num_effective, checks, symptoms)), None
    )
    if problem is None:
        trial = trial.refined(num_effective) if refine else trial
        trial = first if trial.space_mismatch() else trial
        if mismatch := trial.mismatch(num_effective):
            problem = f"{mismatch} {_likely_cause(trial, samples, num_effective)}"
    if problem is not None:
        _checks.warn(problem, FitWarning)
    return Fit(
        profile=trial.profile,
        power=source.power,
        noise_power=source.noise_power,
        delay_offset=offset,
        snr_db=frozen(SNR_DB),
        source_capacity=frozen(trial.comparison.capacity),
        model_capacity=frozen(trial.capacity),
        unrefined_error=float(np.abs(first.errors).max()),
        num_snapshots=source.num_snapshots,
        effective_snapshots=float(num_effective),
        warnings=() if problem is None else (problem,),
        covariance_error=trial.covariance_error,
        shape=shape,
        notes=(*notes, REAL_COEFFICIENTS) if target.mapping == "paper" else tuple(notes),
    )
