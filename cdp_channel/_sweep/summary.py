"""From the totals of a sweep's points to its result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._model.correlation import exponential_matrix
from .._model.ensemble import Ensemble, ProfileOrEnsemble
from .._theory.bounds import ber_union_bound
from .._version import __version__
from . import intervals, method
from .columns import FORMAT, saved_columns
from .outage import RareOutage
from .point import Point
from .result import SweepResult
from .settings import Settings

SMALLEST_RATE = 1e-300


def _union_bounds(settings: Settings, profile: ProfileOrEnsemble) -> list[Any]:
    """The bound applies where the taps sum to one Kronecker-correlated Rayleigh channel."""
    if isinstance(profile, Ensemble):
        return [None] * len(settings.snr_db)
    taps_agree = all((r == r[0]).all() for r in (profile.r_tx, profile.r_rx))
    has_linear_arrays = all(
        x is None for x in (settings.rx_array, settings.tx_array, profile.antennas)
    )
    if settings.modulation and has_linear_arrays and taps_agree and not profile.k_factor.any():
        tx = exponential_matrix(profile.r_tx[0], settings.num_tx_ant)
        rx = exponential_matrix(profile.r_rx[0], settings.num_rx_ant)
        snr_db = np.array(settings.snr_db) + 10 * np.log10(profile.powers.sum())
        try:
            return list(ber_union_bound(tx, rx, settings.modulation, snr_db).tolist())
        except ValueError:  # Too many difference vectors.
            pass
    return [None] * len(settings.snr_db)


def _with_limits(name: str, interval: tuple[float | None, ...]) -> dict[str, float | None]:
    values = (None if value == math.inf else value for value in interval)  # JSON has no infinity.
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _error_rate(settings: Settings, point: Point) -> dict[str, Any]:
    """The columns of the error rate that depend on its method."""
    weights, note = point.weights, point.obstacle
    rate, low, high = intervals.error_rate(
        point.totals, settings.bits_per_draw, settings.confidence
    )
    is_converged = intervals.counted_closeness(point.totals, settings) >= 1
    if weights is not None:
        rate, counted_high = weights.rate, high
        low, high = (rate and rate * x for x in weights.relative_interval(settings.confidence))
        if doubt := method.doubt(settings, weights, point.lower_bound):
            note, high = doubt, max(high, counted_high)  # Only counting gives a limit that holds.
        elif weights.over_budget:
            note = method.CUT_SHORT
        elif rate < SMALLEST_RATE:
            rate, low, high, note = 0.0, 0.0, SMALLEST_RATE, f"the rate is below {SMALLEST_RATE}"
        high = min(high, 1.0)
        is_converged = not note and intervals.weighted_closeness(weights, settings) >= 1
    return {
        **_with_limits("ber", (rate, low, high)),
        "ber_is_upper_limit": not rate,
        "ber_method": method.COUNTING if weights is None else method.IMPORTANCE_SAMPLING,
        "ber_converged": is_converged,
        "ber_note": note or ("" if is_converged else "it reached max_draws"),
    }


def _outages(settings: Settings, point: Point, rare: dict[Any, RareOutage]) -> dict[str, Any]:
    """`rare` holds the pools' estimates by their rate, and that of the capacity under None."""
    totals, confidence = point.totals, settings.confidence
    capacity = intervals.outage(totals, settings.outage, confidence)
    probability = intervals.share(totals.outages, totals.draws, confidence)
    if None in rare:
        capacity = rare[None].capacity(capacity)
    if settings.rate and rare:
        probability = rare[settings.rate].probability(probability)
    return {
        **_with_limits("outage_capacity", capacity),
        **_with_limits("outage_probability", probability),
        "outage_converged": all(estimate.closeness >= 1 for estimate in rare.values()),
    }


def _row(settings: Settings, point: Point) -> dict[str, Any]:
    totals, confidence = point.totals, settings.confidence
    no_rate = {**_with_limits("ber", (None, None, None)), "ber_is_upper_limit": False}
    return {
        "draws": totals.draws,
        **_with_limits("ergodic_capacity", intervals.ergodic(totals, confidence)),
        **(_error_rate(settings, point) if settings.modulation else no_rate),
        "bit_errors": totals.errors,
        "bits": settings.bits_per_draw * totals.draws,
        "over_budget": totals.over_budget + point.weighted_over_budget,
        "aimed_draws": point.aimed_draws,
        "capacity_percentiles": intervals.percentiles(totals),
    }


def summarise(
    settings: Settings, points: list[Point], outages: list[dict[Any, RareOutage]]
) -> SweepResult:
    bounds = [b for profile in settings.profiles.values() for b in _union_bounds(settings, profile)]
    columns, rows = (*saved_columns(settings), "capacity_percentiles"), []
    for (name, snr_db), point, bound, rare in zip(
        settings.points, points, bounds, outages, strict=True
    ):
        row = {"profile": name, "snr_db": snr_db, "ber_union_bound": bound, **_row(settings, point)}
        row |= _outages(settings, point, rare)
        rows.append({column: row[column] for column in columns})
    head = {"format": FORMAT, "version": settings.version, "cdp_channel_version": __version__}
    return SweepResult({**head, "settings": settings.document(), "points": rows})
