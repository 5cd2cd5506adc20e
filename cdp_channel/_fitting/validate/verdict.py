"""The verdict on a profile of any mapping: the limits on how far it may be from its data."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..._checks import frozen
from ..._model.ensemble import Ensemble
from ..data import axes
from ..diagnose import independence, observations
from ..diagnose.findings import Finding, Findings, faults
from ..estimate.coefficients import FitTarget, TapSamples
from ..estimate.refinement import refined
from ..measurement import Measurement
from ..result import Fit
from .comparison import OUTAGE, Comparison, Source
from .figures import SNR_DB, capacities, gaussian_like, neighbour_correlations

MAX_ERROR = 0.05  # In the mean capacity.
_MAX_GAIN_DB = 4.0  # Between an antenna's power and the model's.
_MAX_COVARIANCE_ERROR = 0.35
_MAX_PANEL_ERROR = 0.025  # And two standard errors.
_MAX_OUTAGE_ERROR = 0.10  # And three.
_MAX_SELECTIVITY_ERROR = 0.08  # And three.
_MAX_NEIGHBOUR_ERROR = 0.05  # And three.
_MAX_SPREAD_ERROR = 0.15, 0.25  # Of the spread, and of the resolution.
_MAX_STANDARD_ERROR = 0.02  # Of an ensemble's capacity. With more, a verdict would say little.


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


def worst_difference(code: str, errors: Array) -> Finding:
    """For relative errors at each of `SNR_DB`."""
    worst = int(np.argmax(np.abs(errors)))
    return Finding(code, error=errors[worst], snr_db=SNR_DB[worst])


def _is_gaussian(h: Array) -> bool:
    """Whether Gaussian draws with the data's own covariance have its capacity."""
    h = h / np.sqrt(np.mean(np.abs(h) ** 2, (0, 2, 3), keepdims=True) + 1e-30)
    errors = capacities(gaussian_like(h)).mean((0, 1)) / capacities(h).mean((0, 1)) - 1
    return bool(np.abs(errors).max() <= MAX_ERROR)


def _compact_mismatches(comparison: Comparison, num_effective: float) -> Findings:
    source, target, found = comparison.source, comparison.target, Findings()
    of_panels = np.minimum(_MAX_PANEL_ERROR + 2 * source.uncertainty(num_effective), MAX_ERROR)
    limit = MAX_ERROR if target.has_linear_arrays else of_panels
    if (np.abs(comparison.capacity_errors) > limit).any():
        found.append(worst_difference("capacity", comparison.capacity_errors))
        found.append(None if _is_gaussian(source.h) else Finding("not_gaussian"))
    error, with_endless_data = comparison.covariance_errors
    if error > _MAX_COVARIANCE_ERROR and target.mapping != "paper":  # That claims no directions.
        found.append(Finding("covariance", error=error))
        if target.mapping == "covariance" and with_endless_data <= _MAX_COVARIANCE_ERROR:
            found.append(Finding("sampling_error", count=num_effective, pairs=source.h[0, 0].size))
    if comparison.gain_error > _MAX_GAIN_DB:
        found.append(Finding("antenna_powers", error_db=comparison.gain_error))
    for axis, end in enumerate(observations.ENDS.values(), 2):
        if source.h.shape[axis] > 1:
            data, own = (
                neighbour_correlations(x.h[:2000], axis) for x in (source, comparison.draws)
            )
            error = math.sqrt(data.var() / min(num_effective, data.size) + own.var() / own.size)
            if data.mean() - own.mean() > _MAX_NEIGHBOUR_ERROR + 3 * error:
                found.append(Finding("neighbours", end=end, source=data.mean(), model=own.mean()))
    return found + _delay_mismatches(comparison, num_effective)


def _ensemble_mismatches(comparison: Comparison, num_effective: float) -> Findings:
    """Each snapshot is one draw of its member's phases, and one place at rest is one in all."""
    rates, found = capacities(comparison.draws.h[:200]), Findings()
    of_mean, of_outage = (
        np.log(np.maximum(figure, 1e-12)).std(0) / math.sqrt(num_effective)
        for figure in (rates.mean(1), np.quantile(rates, OUTAGE, 1))
    )
    if (np.abs(comparison.capacity_errors) > MAX_ERROR + 2 * of_mean).any():
        found.append(worst_difference("capacity", comparison.capacity_errors))
    if (np.abs(comparison.outage_errors) > _MAX_OUTAGE_ERROR + 3 * of_outage).any():
        found.append(worst_difference("outage", comparison.outage_errors))
    if num_effective > 1 and not found:
        means = comparison.source.rates.mean(1)
        error = np.max(means.std(0) / means.mean(0)) / math.sqrt(max(len(means) - 1, 1))
        found.append(Finding("uncertain", error=error) if error > _MAX_STANDARD_ERROR else None)
    return found + _delay_mismatches(comparison, num_effective)


def _delay_mismatches(comparison: Comparison, num_effective: float) -> Findings:
    source, profile, found = comparison.source, comparison.profile, Findings()
    of_source, of_model = source.correlations, comparison.draws.correlations
    variance = np.maximum(of_source.var(0), of_model.var(0)) / min(num_effective, len(of_source))
    standard_errors = np.sqrt(variance + of_model.var(0) / len(of_model))
    excess = np.abs(comparison.selectivity_errors) - 3 * standard_errors
    if excess.max() > _MAX_SELECTIVITY_ERROR:
        pairs, worst = source.frequency_pairs, int(excess.argmax())
        hertz = np.ptp(pairs.frequencies[pairs.pairs[worst][:, 0]])
        means = {"source": of_source[:, worst].mean(), "model": of_model[:, worst].mean()}
        found.append(Finding("selectivity", megahertz=hertz / 1e6, **means))
    if source.delay_profile is not None:
        members = profile.profiles if isinstance(profile, Ensemble) else [profile]
        spread, own = source.delay_profile.spreads(
            np.concatenate([member.delays for member in members]),
            np.concatenate([member.powers / member.powers.sum() for member in members]),
        )
        of_spread, of_resolution = _MAX_SPREAD_ERROR
        limit = of_spread * spread * (1 + 1 / math.sqrt(num_effective))
        if abs(own - spread) > limit + of_resolution / source.delay_profile.band.bandwidth:
            found.append(Finding("delay_spread", source=spread, model=own))
    return found


def _is_one_place(findings: Findings) -> bool:
    return any(found and found.code == "one_place" for found in findings)


def _of_ensemble(
    ensemble: Ensemble, source: Source, options: Measurement, findings: Findings
) -> tuple[Comparison, Comparison, float, Findings]:
    comparison, count = Comparison(source, ensemble, options.target, []), options.shape["snapshot"]
    num_effective = 1.0 if _is_one_place(findings) else float(source.num_snapshots)
    found = _ensemble_mismatches(comparison, num_effective)
    # An ensemble fits anything, also antennas or subcarriers that were taken for snapshots.
    may_be_misread = options.has_four_axes and count < observations.MIN_SNAPSHOTS
    if may_be_misread and axes.transposition(options.values[:, 0], options.last_axis):
        found.append(Finding("few_for_axes", count=count))
    return comparison, comparison, num_effective, found


def _of_taps(
    samples: TapSamples, source: Source, options: Measurement, findings: Findings
) -> tuple[Comparison, Comparison, float, Findings]:
    """The comparisons before and after refinement, the effective snapshots, and what they show."""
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
        if better and not faults(_compact_mismatches(better, num_effective)):
            return first, better, num_effective, found
    return first, first, num_effective, found + _compact_mismatches(first, num_effective)


def _is_allowed(found: Finding, estimate: Estimate, target: FitTarget) -> bool:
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
        first, comparison, num_effective, found = (
            _of_ensemble(model, source, options, findings)
            if isinstance(model, Ensemble)
            else _of_taps(model, source, options, findings)
        )
    fit = Fit(
        profile=comparison.profile,
        power=estimate.power,
        noise_power=estimate.noise_power,
        delay_offset=estimate.delay_offset,
        snr_db=frozen(SNR_DB),
        source_capacity=frozen(source.rates.mean((0, 1))),
        model_capacity=frozen(comparison.draws.rates.mean(0)),
        unrefined_error=float(np.abs(first.capacity_errors).max()),
        num_snapshots=source.num_snapshots,
        effective_snapshots=num_effective,
        warnings=(),
        covariance_error=comparison.covariance_errors[0],
        shape=options.shape,
        outage_error=float(np.abs(comparison.outage_errors).max()),
        selectivity_error=float(np.abs(comparison.selectivity_errors).max()),
    )
    return Attempt(options, estimate, fit, [x for x in findings + found if x])
