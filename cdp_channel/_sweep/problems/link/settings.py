"""The arguments of `sweep_link`, other than the links and the channels."""

from __future__ import annotations

import copy
import json
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from .... import _checks
from ...._pools.pool import LEAST_PROBABILITY
from ...engine.jobs import digest
from ...statistics.stopping import Goal
from ..arguments import MAX_POINTS, checked_relative_error, checked_snr_db, require_short

# The settings in which a later call may differ from its checkpoint.
ADJUSTABLE = (
    *("curves", "snr_db", "target_bler", "tolerance_db", "relative_error"),
    *("max_examples", "early_stop", "bandwidth", "confidence"),
)
MAX_TARGETS = 100
_LEAST_TARGET = 100 * LEAST_PROBABILITY
_LEAST_BANDWIDTH = 1e3
_TOLERANCES_DB = 0.01, 10.0
_FIRST_RELATIVE_ERROR = 0.3  # Of the points of a target, unless the user names another.


@dataclass(frozen=True)
class LinkSettings:
    """Users' results and checkpoints hold these fields by name."""

    snr_db: tuple[float, ...] | None
    target_bler: tuple[float, ...] | None
    relative_error: float | None
    batch_size: int
    max_examples: int
    bandwidth: float | None
    soft_estimates: bool
    confidence: float
    seed: int
    tolerance_db: float = 0.15
    early_stop: bool = False

    @property
    def goal(self) -> Goal | None:
        """Of each point. None if it is counted up to a number of failures."""
        relative_error = self.relative_error or (self.target_bler and _FIRST_RELATIVE_ERROR)
        return Goal(relative_error, self.confidence) if relative_error else None

    def document(self) -> dict[str, Any]:
        return {key: list(x) if isinstance(x, tuple) else x for key, x in asdict(self).items()}


def _targets(target_bler: Any) -> tuple[float, ...]:
    require_short("target_bler", target_bler, MAX_TARGETS)
    targets = np.atleast_1d(_checks.finite("target_bler", target_bler))
    is_list = targets.ndim == 1 and 1 <= targets.size <= MAX_TARGETS
    if not (is_list and np.all((targets >= _LEAST_TARGET) & (targets < 1))):
        raise ValueError(
            f"target_bler must be one to {MAX_TARGETS} rates from {_LEAST_TARGET:g} to below 1, "
            f"such as 1e-5, got {_checks.brief(target_bler)}."
        )
    return tuple(sorted(set(targets.tolist()), reverse=True))


def _bandwidth(bandwidth: Any) -> float:
    hertz = _checks.positive("bandwidth", bandwidth)
    if hertz < _LEAST_BANDWIDTH:
        raise ValueError(
            f"bandwidth must be in hertz and at least {_LEAST_BANDWIDTH:g}, got {hertz:g}. "
            f"For megahertz, pass {hertz:g}e6."
        )
    return hertz


def _tolerance(given: Any) -> float:
    least, most = _TOLERANCES_DB
    if not least <= (decibels := _checks.real_number("tolerance_db", given)) <= most:
        raise ValueError(f"tolerance_db must be from {least:g} to {most:g}, got {decibels:g}.")
    return decibels


def _flag(name: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {_checks.brief(given)}.")
    return bool(given)


def checked_link_settings(given: LinkSettings, num_curves: int) -> LinkSettings:
    """The same settings, validated and in their plain types."""
    if given.snr_db is None and given.target_bler is None:
        raise TypeError("sweep_link() needs snr_db or target_bler, got neither.")
    snr_db = None if given.snr_db is None else checked_snr_db(given.snr_db)
    num_points = num_curves * (1 if snr_db is None else len(snr_db))
    _checks.whole_number("The number of links × channels × SNRs", num_points, 1, MAX_POINTS)
    return LinkSettings(
        snr_db=snr_db,
        target_bler=None if given.target_bler is None else _targets(given.target_bler),
        relative_error=checked_relative_error(given.relative_error),
        batch_size=_checks.whole_number("batch_size", given.batch_size, maximum=2**20),
        max_examples=_checks.whole_number("max_examples", given.max_examples, 2, 10**12),
        bandwidth=None if given.bandwidth is None else _bandwidth(given.bandwidth),
        soft_estimates=_flag("soft_estimates", given.soft_estimates),
        confidence=_checks.fraction("confidence", given.confidence),
        seed=_checks.whole_number("seed", given.seed, 0),
        tolerance_db=_tolerance(given.tolerance_db),
        early_stop=_flag("early_stop", given.early_stop),
    )


def arguments_of(saved: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `sweep_link` that give what a result has saved, but for its links."""
    return {field.name: copy.copy(saved[field.name]) for field in fields(LinkSettings)}


def require_saved(saved: dict[str, Any]) -> None:
    arguments = arguments_of(saved)
    if (
        checked_link_settings(LinkSettings(**arguments), len(saved["curves"])).document()
        != arguments
    ):
        raise ValueError(
            f"the settings must be as a sweep saves them, got {_checks.brief(arguments)}."
        )


def curve_key(saved: dict[str, Any]) -> str:
    """From a curve's name and its channel, as the settings of a result hold them."""
    return digest(json.dumps(saved, sort_keys=True))
