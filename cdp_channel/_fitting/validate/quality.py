"""The verdict on a compact fit: checks of the data, then of the profile, and one cause."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._checks import frozen
from ..diagnose import observations as sample_checks
from ..diagnose import remedies as causes
from ..diagnose.findings import Findings
from ..estimate.coefficients import TapSamples
from ..measurement import Measurement
from ..result import Fit
from .comparison import SNR_DB, Comparison, Source
from .trial import Trial

REAL_COEFFICIENTS = "Real coefficients hold no directions, so the covariance is not judged"


def _data_faults(trial: Trial, num_effective: float, findings: Findings) -> Iterator[str | None]:
    """In the order in which one fault can cause the next."""
    comparison = trial.comparison
    yield findings.known_fault
    yield sample_checks.too_few_snapshots(comparison.source.num_snapshots, num_effective)
    yield sample_checks.dead_antennas(comparison.h, comparison.noise)
    yield sample_checks.not_circular(comparison.h, num_effective)
    yield from (check(num_effective) for check in findings.checks)
    yield sample_checks.high_noise_floor(comparison.noise)
    if not comparison.source.is_normalized:
        yield sample_checks.uneven_snapshots(comparison.h, trial.draws)
    for symptom in filter(None, (check(num_effective) for check in findings.symptoms)):
        mismatch = trial.capacity_mismatch(num_effective)
        if mismatch and not causes.is_gaussian(comparison):
            yield f"{mismatch} Likely cause: {causes.POOLED}. {sample_checks.TRY_PATHS}"
        yield symptom


def assess(
    samples: TapSamples, source: Source, options: Measurement, findings: Findings, offset: float
) -> Fit:
    """Fit a profile and compare it with its source. It is refined only if the data is sound."""
    with options.progress_bar("Judging", 3) as bar:
        first = trial = Trial.of(Comparison(source), samples, options.target)
        has_only_rays = all(np.isinf(profile.k_factor).all() for profile in trial.profiles)
        num_effective = trial.comparison.effective_snapshots(trial.draws, has_only_rays)
        problem = next(filter(None, _data_faults(trial, num_effective, findings)), None)
        bar.update()
        if problem is None and options.refine:
            trial = trial.refined(num_effective)
        bar.update()
        if problem is None and (mismatch := trial.mismatch(num_effective)):
            problem = f"{mismatch} {causes.likely_cause(trial, num_effective, findings.is_aligned)}"
    if options.target.mapping == "paper":
        findings.notes.append(REAL_COEFFICIENTS)
    return Fit(
        profile=trial.final_profile(),
        power=source.power,
        noise_power=source.noise_power,
        delay_offset=offset,
        snr_db=frozen(SNR_DB),
        source_capacity=frozen(trial.comparison.capacity),
        model_capacity=frozen(trial.capacity),
        unrefined_error=float(np.abs(first.errors).max()),
        num_snapshots=source.num_snapshots,
        effective_snapshots=float(num_effective),
        warnings=findings.warn(problem),
        covariance_error=trial.covariance_error,
        shape=findings.shape,
        notes=tuple(findings.notes),
        outage_error=float(np.abs(trial.outage_errors).max()),
        selectivity_error=trial.selectivity_error,
    )
