"""From the totals of a sweep's points to its result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .... import _threads
from ...._backends import numpy_ops
from ...._detection.points import Points
from ...._model.correlation import exponential_matrix
from ...._model.ensemble import Ensemble, ProfileOrEnsemble
from ...._model.links import describe_links
from ...._model.narrowband import on_one_subcarrier
from ...._theory.bounds import ber_union_bound
from ...._theory.mean_bound import checked_events, log_mean_bound
from ...._version import __version__
from ...columns import FORMAT, saved_columns
from ...result import SweepResult
from ...statistics import intervals
from . import method
from .outage import RareOutage
from .point import Point
from .settings import Settings

SMALLEST_RATE = 1e-300
_BOUND_WORK, _SNRS_FOR_THAT_WORK = 2**18, 16


def _has_one_kronecker_tap(settings: Settings, profile: ProfileOrEnsemble) -> bool:
    """Whether the taps sum to one Rayleigh channel with exponential correlation at both ends."""
    if isinstance(profile, Ensemble) or profile.k_factor.any():
        return False
    others = settings.rx_array, settings.tx_array, settings.precoder, profile.antennas
    taps_agree = all((r == r[0]).all() for r in (profile.r_tx, profile.r_rx))
    return taps_agree and all(x is None for x in others)


def _union_bounds(settings: Settings, profile: Any) -> list[Any]:
    """At each SNR, or None if the bound does not apply or would take more than a few seconds."""
    alphabet, snr_db = settings.alphabet, np.array(settings.snr_db)
    try:
        if alphabet and _has_one_kronecker_tap(settings, profile):  # This way takes more streams.
            tx = exponential_matrix(profile.r_tx[0], settings.num_tx_ant)
            rx = exponential_matrix(profile.r_rx[0], settings.num_rx_ant)
            gain_db = 10 * np.log10(profile.powers.sum())
            return list(ber_union_bound(tx, rx, alphabet.points, snr_db + gain_db).tolist())
        if alphabet:
            links, points = describe_links(profile, settings.keywords, quiet=True), Points(alphabet)
            most = _BOUND_WORK // math.ceil(snr_db.size / _SNRS_FOR_THAT_WORK)
            events = checked_events(links, points, settings.num_streams, most)
            precoders = settings.precoded(np.eye(settings.num_tx_ant))[None]
            channel, snr = on_one_subcarrier(links), 10 ** (snr_db[None] / 10)
            with _threads.one_blas_thread():
                logs = log_mean_bound(numpy_ops, channel, events, points, precoders, snr)
            return list(np.exp(logs[0]).tolist())
    except (ValueError, MemoryError):
        pass
    return [None] * snr_db.size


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
