"""The verdict on a profile of any mapping: the limits on how far it may be from its data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..._checks import frozen
from ..._model.ensemble import Ensemble
from ..diagnose import independence
from ..diagnose import observations as sample_checks
from ..diagnose.findings import Findings
from ..estimate.coefficients import TapSamples
from ..estimate.refinement import refined
from ..measurement import Measurement
from ..result import Fit
from .comparison import OUTAGE, Comparison, Source
from .figures import SNR_DB, capacities

MAX_ERROR = 0.05  # In the mean capacity.
MAX_GAIN_DB = 4.0  # Between an antenna's power and the model's.
MAX_COVARIANCE_ERROR = 0.35
_MAX_PANEL_ERROR = 0.025  # And two standard errors.
_MAX_OUTAGE_ERROR = 0.10  # And three.
_MAX_SELECTIVITY_ERROR = 0.08  # And three.
_MAX_SPREAD_ERROR = 0.15, 0.25  # Of the spread, and of the resolution.
_MAX_STANDARD_ERROR = 0.02  # Of an ensemble's capacity. With more, a verdict would say little.

REAL_COEFFICIENTS = "Real coefficients hold no directions, so the covariance is not judged"


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What an estimator made of the data. Samples of taps can give any compact profile."""

    model: TapSamples | Ensemble
    source: Source
    power: float
    noise_power: float
    delay_offset: float
    is_one_place: bool = False


def worst_difference(errors: Array, what: str = "capacity") -> str:
    worst = int(np.argmax(np.abs(errors)))
    return (
        f"The model's {what} differs from the source's by {errors[worst]:+.1%} at "
        f"{SNR_DB[worst]:g} dB."
    )


def _capacity_mismatches(comparison: Comparison, num_effective: float) -> Iterator[str]:
    source, limit = comparison.source, np.asarray(MAX_ERROR)
    if isinstance(comparison.profile, Ensemble):
        # Each snapshot is one draw of its member's phases, and one place at rest is one in all.
        rates = capacities(comparison.draws.h[:200])
        mean, outage = (
            np.log(np.maximum(figure, 1e-12)).std(0) / math.sqrt(num_effective)
            for figure in (rates.mean(1), np.quantile(rates, OUTAGE, 1))
        )
        limit = limit + 2 * mean
        if (np.abs(comparison.outage_errors) > _MAX_OUTAGE_ERROR + 3 * outage).any():
            yield worst_difference(comparison.outage_errors, f"{OUTAGE:.0%} outage capacity")
    elif not comparison.target.has_linear_arrays:
        limit = np.minimum(_MAX_PANEL_ERROR + 2 * source.uncertainty(num_effective), MAX_ERROR)
    if (np.abs(comparison.capacity_errors) > limit).any():
        yield worst_difference(comparison.capacity_errors)


def _space_mismatches(comparison: Comparison) -> Iterator[str]:
    """An ensemble keeps each snapshot's own directions, and real coefficients claim none."""
    if comparison.target.mapping == "paths":
        return
    error = comparison.covariance_errors[0]
    if comparison.target.mapping != "paper" and error > MAX_COVARIANCE_ERROR:
        yield f"The model's covariance over antennas differs from the source's by {error:.0%}."
    elif comparison.gain_error > MAX_GAIN_DB:
        yield f"The antennas' powers differ from the model's by {comparison.gain_error:.1f} dB."


def _delay_mismatches(comparison: Comparison, num_effective: float) -> Iterator[str]:
    source, profile = comparison.source, comparison.profile
    of_source, of_model = source.correlations, comparison.draws.correlations
    variance = np.maximum(of_source.var(0), of_model.var(0)) / min(num_effective, len(of_source))
    standard_errors = np.sqrt(variance + of_model.var(0) / len(of_model))
    excess = np.abs(comparison.selectivity_errors) - 3 * standard_errors
    if excess.max() > _MAX_SELECTIVITY_ERROR:
        pairs, worst = source.frequency_pairs, int(excess.argmax())
        hertz = np.ptp(pairs.frequencies[pairs.pairs[worst][:, 0]])
        yield (
            f"The model's frequency correlation over {hertz / 1e6:.3g} MHz is "
            f"{of_model[:, worst].mean():.2f}, where the source's is "
            f"{of_source[:, worst].mean():.2f}."
        )
    if source.delay_profile is not None:
        members = profile.profiles if isinstance(profile, Ensemble) else [profile]
        spread, own = source.delay_profile.spreads(
            np.concatenate([member.delays for member in members]),
            np.concatenate([member.powers / member.powers.sum() for member in members]),
        )
        of_spread, of_resolution = _MAX_SPREAD_ERROR
        limit = of_spread * spread * (1 + 1 / math.sqrt(num_effective))
        if abs(own - spread) > limit + of_resolution / source.delay_profile.band.bandwidth:
            yield (
                f"The model's rms delay spread is {own * 1e9:.3g} ns, where the source's tapered "
                f"power delay profile has {spread * 1e9:.3g} ns."
            )


def mismatches(comparison: Comparison, num_effective: float) -> list[str]:
    return [
        *_capacity_mismatches(comparison, num_effective),
        *_space_mismatches(comparison),
        *_delay_mismatches(comparison, num_effective),
    ]


def _data_faults(
    comparison: Comparison, num_effective: float, findings: Findings
) -> Iterator[str | None]:
    """In the order in which one fault can cause the next."""
    source, is_ensemble = comparison.source, isinstance(comparison.profile, Ensemble)
    yield findings.known_fault
    if not is_ensemble:
        yield sample_checks.too_few_snapshots(source.num_snapshots, num_effective)
    elif findings.shape["snapshot"] < sample_checks.MIN_SNAPSHOTS and findings.other_axes():
        yield f"There are only {findings.shape['snapshot']} snapshots."
    yield sample_checks.dead_antennas(source.h, source.noise)
    yield sample_checks.not_circular(source.h, num_effective)
    yield from (check(num_effective) for check in findings.checks)
    yield sample_checks.high_noise_floor(source.noise)
    if not is_ensemble and not source.is_normalized:
        yield sample_checks.uneven_snapshots(source.h, comparison.draws.h)


def judged(estimate: Estimate, options: Measurement, findings: Findings) -> Fit:
    """The profile that the options ask for, with its figures. It is refined only on sound data."""
    from ..diagnose import remedies

    source, model, target = estimate.source, estimate.model, options.target
    with options.progress_bar("Judging", 3) as bar:
        if isinstance(model, Ensemble):
            first = Comparison(source, model, target, [])
            num_effective = 1.0 if estimate.is_one_place else float(source.num_snapshots)
        else:
            profile = model.profile(target)
            first = Comparison(
                source, profile, target, [x.profile(target) for x in model.without_folds]
            )
            has_one_power = source.is_normalized or bool(np.isinf(profile.k_factor).all())
            num_effective = independence.effective_snapshots(
                source.h, first.draws.h, source.num_snapshots, has_one_power
            )
        comparison = first
        problem = next(filter(None, _data_faults(first, num_effective, findings)), None)
        symptom = next(filter(None, (check(num_effective) for check in findings.symptoms)), None)
        bar.update()
        is_sound = not problem and not symptom
        if is_sound and options.refine and target.mapping == "complex":
            assert isinstance(model, TapSamples)
            better = refined(first, model, num_effective)
            comparison = better if better and not mismatches(better, num_effective) else first
        bar.update()
        if not problem and (found := mismatches(comparison, num_effective)):
            cause = remedies.likely_cause(comparison, model, num_effective, findings.is_aligned)
            problem = " ".join([*found, *filter(None, [symptom]), cause])
        problem = problem or symptom
        if not problem and isinstance(model, Ensemble) and not estimate.is_one_place:
            rates = source.rates.mean(1)
            error = np.max(rates.std(0) / rates.mean(0)) / math.sqrt(max(len(rates) - 1, 1))
            if error > _MAX_STANDARD_ERROR:
                problem = (
                    "Too few snapshots for how much they differ: their mean capacity has a "
                    f"standard error of {error:.1%}, so the ensemble cannot be judged."
                )
    if target.mapping == "paper":
        findings.notes.append(REAL_COEFFICIENTS)
    return Fit(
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
        warnings=findings.warn(problem),
        covariance_error=comparison.covariance_errors[0],
        shape=findings.shape,
        notes=tuple(findings.notes),
        outage_error=float(np.abs(comparison.outage_errors).max()),
        selectivity_error=float(np.abs(comparison.selectivity_errors).max()),
    )
