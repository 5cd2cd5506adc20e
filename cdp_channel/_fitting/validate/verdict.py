"""The verdict on what an estimator made of the data.

It gathers two kinds of findings. Some are observations of the data itself, such as a dead antenna.
The others are mismatches between the data and draws from the profile, whose limits are in
`mismatches.py`. A fit is ok if none of them is a fault.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._checks import frozen
from ..._model.ensemble import Ensemble
from ..data import axes
from ..diagnose import independence, observations
from ..diagnose.findings import Finding, Findings, faults
from ..estimate.coefficients import FitTarget, TapSamples
from ..estimate.refinement import refined
from ..measurement import Measurement
from ..result import Fit
from . import mismatches
from .comparison import Comparison, Source
from .figures import SNR_DB


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What an estimator made of the data. Samples of taps can give any compact profile."""

    model: TapSamples | Ensemble
    source: Source
    power: float
    noise_power: float
    delay_offset: float
    findings: Findings


@dataclass(frozen=True)
class Attempt:
    """A judged estimate. Its `fit` has the figures, and as yet no words for the findings."""

    measurement: Measurement
    estimate: Estimate
    fit: Fit
    findings: list[Finding]

    @property
    def faults(self) -> list[Finding]:
        return faults(self.findings)


@dataclass(frozen=True)
class _Compared:
    """How a profile compares with the data, before and after any refinement."""

    unrefined: Comparison
    final: Comparison
    num_effective: float  # Snapshots that differ from one another.
    findings: Findings


def _is_one_place(findings: Findings) -> bool:
    return any(found and found.code == "one_place" for found in findings)


def _of_ensemble(
    ensemble: Ensemble, source: Source, options: Measurement, findings: Findings
) -> _Compared:
    comparison, count = Comparison(source, ensemble, options.target, []), options.shape["snapshot"]
    num_effective = 1.0 if _is_one_place(findings) else float(source.num_snapshots)
    found = mismatches.of_ensemble(comparison, num_effective)
    # An ensemble fits anything, also antennas or subcarriers that were taken for snapshots.
    may_be_misread = options.has_four_axes and count < observations.MIN_SNAPSHOTS
    if may_be_misread and axes.transposition(options.values[:, 0], options.last_axis):
        found.append(Finding("few_for_axes", count=count))
    return _Compared(comparison, comparison, num_effective, found)


def _of_taps(
    samples: TapSamples, source: Source, options: Measurement, findings: Findings
) -> _Compared:
    """Refined coefficients are taken only if the data is sound, and they pass every check."""
    target, profile = options.target, samples.profile(options.target)
    first = Comparison(source, profile, target, [x.profile(target) for x in samples.without_folds])
    has_one_power = source.is_normalized or bool(np.isinf(profile.k_factor).all())
    num_effective = independence.effective_snapshots(
        source.h, first.draws.h, source.num_snapshots, has_one_power
    )
    found = [
        Finding("real_coefficients") if target.mapping == "paper" else None,
        observations.too_few_snapshots(source.num_snapshots, num_effective),
        None if source.is_normalized else observations.uneven_snapshots(source.h, first.draws.h),
    ]
    if options.refine and target.mapping == "complex" and not faults(findings + found):
        better = refined(first, samples, num_effective)
        if better and not faults(mismatches.of_compact_profile(better, num_effective)):
            return _Compared(first, better, num_effective, found)
    found += mismatches.of_compact_profile(first, num_effective)
    return _Compared(first, first, num_effective, found)


def _is_allowed(found: Finding, estimate: Estimate, target: FitTarget) -> bool:
    """Whether this kind of fit models what was observed, which is then no fault."""
    if found.code == "not_circular":  # A drift of phase moves one place's values along an arc.
        return _is_one_place(estimate.findings)
    if found.code != "unlike_antennas":
        return False
    # Antennas may have their power on unlike taps if each tap has matrices, or two slants.
    has_slants = len(getattr(target, found.numbers["side"]).slants) > 1
    return has_slants or target.mapping in ("covariance", "paths")


def judged(estimate: Estimate, options: Measurement) -> Attempt:
    """The profile that the options ask for, with its figures and all findings."""
    source, model = estimate.source, estimate.model
    observed = [
        *estimate.findings,
        observations.weak_antennas(source.h, source.noise),
        observations.high_noise_floor(source.noise),
        observations.not_circular(source.h),
    ]
    findings: Findings = [x for x in observed if x and not _is_allowed(x, estimate, options.target)]
    with options.progress_bar("Judging", 1):
        if isinstance(model, Ensemble):
            compared = _of_ensemble(model, source, options, findings)
        else:
            compared = _of_taps(model, source, options, findings)
    comparison = compared.final
    fit = Fit(
        profile=comparison.profile,
        power=estimate.power,
        noise_power=estimate.noise_power,
        delay_offset=estimate.delay_offset,
        snr_db=frozen(SNR_DB),
        source_capacity=frozen(source.rates.mean((0, 1))),
        model_capacity=frozen(comparison.draws.rates.mean(0)),
        unrefined_error=float(np.abs(compared.unrefined.capacity_errors).max()),
        num_snapshots=source.num_snapshots,
        effective_snapshots=compared.num_effective,
        warnings=(),
        covariance_error=comparison.covariance_errors[0],
        shape=options.shape,
        outage_error=float(np.abs(comparison.outage_errors).max()),
        selectivity_error=float(np.abs(comparison.selectivity_errors).max()),
    )
    return Attempt(options, estimate, fit, [x for x in findings + compared.findings if x])
