"""A kind of profile on trial: each third of the data judges a profile from the other two."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..._model.profile import CorrelationDelayProfile
from ..estimate import refinement
from ..estimate.coefficients import FitTarget, TapSamples
from .comparison import Comparison, Draws, worst_difference

MAX_ERROR = 0.05
MAX_PANEL_ERROR = 0.025  # And two standard errors.
MAX_COVARIANCE_ERROR = 0.35
MAX_GAIN_DB = 4.0  # Between an antenna's power and the model's.


@dataclass(frozen=True)
class Trial:
    """`profiles` has one for each fold, fitted without it. `steps` are those of a refinement."""

    comparison: Comparison
    samples: TapSamples
    target: FitTarget
    profiles: list[CorrelationDelayProfile]
    steps: Array | None = None

    @classmethod
    def of(cls, comparison: Comparison, samples: TapSamples, target: FitTarget) -> Trial:
        return cls(comparison, samples, target, [x.profile(target) for x in samples.without_folds])

    def final_profile(self) -> CorrelationDelayProfile:
        """The profile from all of the data."""
        profile = self.samples.profile(self.target)
        if self.steps is None:
            return profile
        misfits = refinement.shape_misfits(self.samples, profile, self.target)
        return refinement.adjusted(profile, misfits, self.steps)

    @functools.cached_property
    def _draws_by_fold(self) -> list[Draws]:
        return [self.comparison.draws(p, self.target, i) for i, p in enumerate(self.profiles)]

    @functools.cached_property
    def draws(self) -> Array:
        return np.concatenate([draws.responses for draws in self._draws_by_fold])

    @functools.cached_property
    def _rates(self) -> Array:
        return self.comparison.model_rates(self.draws)

    @property
    def capacity(self) -> Array:
        return self._rates.mean(0)

    @property
    def errors(self) -> Array:
        return self.capacity / self.comparison.capacity - 1

    @property
    def outage_errors(self) -> Array:
        return self.comparison.outage_errors(self._rates)

    @functools.cached_property
    def _covariance_errors(self) -> tuple[float, float]:
        return self.comparison.covariance_errors([x.responses for x in self._draws_by_fold])

    @property
    def covariance_error(self) -> float:
        return self._covariance_errors[0]

    @property
    def lacks_snapshots(self) -> bool:
        """Whether the covariance fails only by the sampling error of what was fitted."""
        return self._covariance_errors[1] <= MAX_COVARIANCE_ERROR < self.covariance_error

    @functools.cached_property
    def _correlations(self) -> Array:
        return np.concatenate([self.comparison.correlations(x) for x in self._draws_by_fold])

    @property
    def selectivity_error(self) -> float:
        source = self.comparison.source.correlations
        return float(np.abs(self._correlations.mean(0) - source.mean(0)).max())

    @functools.cached_property
    def gain_error(self) -> float:
        """Decibels between the antennas whose powers the model misses most, at the worse end."""
        of_source, of_model = (
            np.mean(np.abs(h) ** 2, (0, 1)) for h in (self.comparison.h, self.draws)
        )
        ratios = (of_source.mean(axis) / np.maximum(of_model.mean(axis), 1e-30) for axis in (0, 1))
        return max(float(np.ptp(10 * np.log10(ratio + 1e-30))) for ratio in ratios)

    def space_mismatch(self) -> str | None:
        """The paper's mapping does not claim to hold directions."""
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

    def selectivity_mismatch(self, num_effective: float) -> str | None:
        source, model = self.comparison.source, self._correlations
        of_source = source.correlations.var(0) / min(num_effective, len(source.correlations))
        errors = np.sqrt(of_source + model.var(0) / len(model))
        return source.frequency_pairs.mismatch(source.correlations.mean(0), model.mean(0), errors)

    def mismatch(self, num_effective: float) -> str | None:
        found = [
            self.capacity_mismatch(num_effective),
            self.space_mismatch(),
            self.selectivity_mismatch(num_effective),
        ]
        return " ".join(filter(None, found)) or None

    def refined(self, num_effective: float) -> Trial:
        """The trial of refined profiles, if that is worth trying and passes, or else this one."""
        least, most = refinement.BETWEEN
        if self.target.mapping != "complex" or np.abs(self.errors).max() > most:
            return self
        comparison = self.comparison
        errors = refinement.shape_capacity(self.draws) / refinement.shape_capacity(comparison.h) - 1
        if (np.abs(errors) <= np.maximum(4 * comparison.uncertainty(num_effective), least)).all():
            return self
        profiles, steps = [], []
        for fold, (samples, profile) in enumerate(
            zip(self.samples.without_folds, self.profiles, strict=True)
        ):
            misfits = refinement.shape_misfits(samples, profile, self.target)
            steps.append(refinement.best_steps(comparison, profile, misfits, self.target, fold))
            profiles.append(refinement.adjusted(profile, misfits, steps[-1]))
        better = Trial(comparison, self.samples, self.target, profiles, np.mean(steps, 0))
        has_failed = better.capacity_mismatch(num_effective) or better.space_mismatch()
        return self if has_failed else better
