"""The limits on how far a fitted profile may be from its data.

Each check sets a figure of the data beside that of draws from the profile, and gives a `Finding` if
they differ by more than a limit. The data's figure is noisy, so most limits grow by some standard
errors. Those follow from `num_effective`, the number of snapshots that differ from one another.
"""

from __future__ import annotations

import math

import numpy as np

from ..._array import Array
from ..._model import ensemble
from ..diagnose import observations
from ..diagnose.findings import Finding, Findings
from .comparison import OUTAGE, Comparison
from .figures import SNR_DB, capacities, gaussian_like, neighbour_correlations

MAX_ERROR = 0.05  # Relative, in the mean capacity.
_MAX_PANEL_ERROR = 0.025  # The same on panels, where a wrong layout shows less in it.
_MAX_OUTAGE_ERROR = 0.10  # Relative, in an ensemble's outage capacity.
_MAX_GAIN_DB = 4.0  # Between an antenna's power and the model's.
_MAX_COVARIANCE_ERROR = 0.35  # The distance of the covariances, over the norm of the data's.
_MAX_NEIGHBOUR_ERROR = 0.05  # In the correlation of neighbouring antennas within a snapshot.
_MAX_SELECTIVITY_ERROR = 0.08  # In the correlation of two frequencies.
_MAX_SPREAD_ERROR = 0.15  # Relative, in the rms delay spread. To that is added
_UNRESOLVED_SPREAD = 0.25  # this share of the resolution, which is 1 / bandwidth.
_MAX_STANDARD_ERROR = 0.02  # Of an ensemble's capacity. With more, a verdict would say little.
_ERRORS_OF_CAPACITY, _ERRORS = 2, 3  # Standard errors that the mean capacity and the others get.


def worst_difference(code: str, errors: Array) -> Finding:
    """For relative errors at each of `SNR_DB`."""
    worst = int(np.argmax(np.abs(errors)))
    return Finding(code, error=errors[worst], snr_db=SNR_DB[worst])


def _is_gaussian(h: Array) -> bool:
    """Whether Gaussian draws with the data's own covariance have its capacity."""
    h = h / np.sqrt(np.mean(np.abs(h) ** 2, (0, 2, 3), keepdims=True) + 1e-30)
    errors = capacities(gaussian_like(h)).mean((0, 1)) / capacities(h).mean((0, 1)) - 1
    return bool(np.abs(errors).max() <= MAX_ERROR)


def _of_capacity(comparison: Comparison, num_effective: float) -> Findings:
    limit: Array | float = MAX_ERROR
    if not comparison.target.has_linear_arrays:
        by_chance = _ERRORS_OF_CAPACITY * comparison.source.uncertainty(num_effective)
        limit = np.minimum(_MAX_PANEL_ERROR + by_chance, MAX_ERROR)
    if not (np.abs(comparison.capacity_errors) > limit).any():
        return []
    not_gaussian = None if _is_gaussian(comparison.source.h) else Finding("not_gaussian")
    return [worst_difference("capacity", comparison.capacity_errors), not_gaussian]


def _of_covariance(comparison: Comparison, num_effective: float) -> Findings:
    (error, with_endless_data), mapping = comparison.covariance_errors, comparison.target.mapping
    found = Findings()
    if error > _MAX_COVARIANCE_ERROR and mapping != "paper":  # That claims no directions.
        found.append(Finding("covariance", error=error))
        if mapping == "covariance" and with_endless_data <= _MAX_COVARIANCE_ERROR:
            pairs = comparison.source.h[0, 0].size
            found.append(Finding("sampling_error", count=num_effective, pairs=pairs))
    if comparison.gain_error > _MAX_GAIN_DB:
        found.append(Finding("antenna_powers", error_db=comparison.gain_error))
    return found


def _of_neighbours(comparison: Comparison, num_effective: float) -> Findings:
    """Data from many directions has alike neighbours in each snapshot, though not in the mean."""
    source, draws, found = comparison.source, comparison.draws, Findings()
    for axis, end in enumerate(observations.ENDS.values(), 2):
        if source.h.shape[axis] > 1:
            data, own = (neighbour_correlations(x.h[:2000], axis) for x in (source, draws))
            error = math.sqrt(data.var() / min(num_effective, data.size) + own.var() / own.size)
            if data.mean() - own.mean() > _MAX_NEIGHBOUR_ERROR + _ERRORS * error:
                found.append(Finding("neighbours", end=end, source=data.mean(), model=own.mean()))
    return found


def _of_selectivity(comparison: Comparison, num_effective: float) -> Findings:
    of_source, of_model = comparison.source.correlations, comparison.draws.correlations
    variance = np.maximum(of_source.var(0), of_model.var(0)) / min(num_effective, len(of_source))
    standard_errors = np.sqrt(variance + of_model.var(0) / len(of_model))
    excess = np.abs(comparison.selectivity_errors) - _ERRORS * standard_errors
    if not excess.max() > _MAX_SELECTIVITY_ERROR:
        return []
    pairs, worst = comparison.source.frequency_pairs, int(excess.argmax())
    hertz = np.ptp(pairs.frequencies[pairs.pairs[worst][:, 0]])
    means = {"source": of_source[:, worst].mean(), "model": of_model[:, worst].mean()}
    return [Finding("selectivity", megahertz=hertz / 1e6, **means)]


def _of_delay_spread(comparison: Comparison, num_effective: float) -> Findings:
    if (delay_profile := comparison.source.delay_profile) is None:
        return []
    members = ensemble.members(comparison.profile)
    spread, own = delay_profile.spreads(
        np.concatenate([member.delays for member in members]),
        np.concatenate([member.powers / member.powers.sum() for member in members]),
    )
    limit = _MAX_SPREAD_ERROR * spread * (1 + 1 / math.sqrt(num_effective))
    is_off = abs(own - spread) > limit + _UNRESOLVED_SPREAD / delay_profile.band.bandwidth
    return [Finding("delay_spread", source=spread, model=own)] if is_off else []


def _of_ensembles_capacities(comparison: Comparison, num_effective: float) -> Findings:
    """Each snapshot is one draw of its member's phases, and one place at rest is one in all."""
    rates, found = capacities(comparison.draws.h[:200]), Findings()
    of_mean, of_outage = (
        np.log(np.maximum(figure, 1e-12)).std(0) / math.sqrt(num_effective)
        for figure in (rates.mean(1), np.quantile(rates, OUTAGE, 1))
    )
    if (np.abs(comparison.capacity_errors) > MAX_ERROR + _ERRORS_OF_CAPACITY * of_mean).any():
        found.append(worst_difference("capacity", comparison.capacity_errors))
    if (np.abs(comparison.outage_errors) > _MAX_OUTAGE_ERROR + _ERRORS * of_outage).any():
        found.append(worst_difference("outage", comparison.outage_errors))
    if num_effective > 1 and not found:
        means = comparison.source.rates.mean(1)
        error = np.max(means.std(0) / means.mean(0)) / math.sqrt(max(len(means) - 1, 1))
        found.append(Finding("uncertain", error=error) if error > _MAX_STANDARD_ERROR else None)
    return found


def of_compact_profile(comparison: Comparison, num_effective: float) -> Findings:
    checks = _of_capacity, _of_covariance, _of_neighbours, _of_selectivity, _of_delay_spread
    return [found for check in checks for found in check(comparison, num_effective)]


def of_ensemble(comparison: Comparison, num_effective: float) -> Findings:
    checks = _of_ensembles_capacities, _of_selectivity, _of_delay_spread
    return [found for check in checks for found in check(comparison, num_effective)]
