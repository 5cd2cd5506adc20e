"""The arguments of `sweep_link`, other than the links and the channels."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .... import _checks
from ...estimators.steering.pool import LEAST_PROBABILITY
from ..profiles.settings import MAX_POINTS, checked_relative_error, checked_snr_db

MAX_TARGETS = 100
_LEAST_TARGET = 100 * LEAST_PROBABILITY
_LEAST_BANDWIDTH = 1e3
_EXAMPLES_AT_ONCE = 128  # The least for a first look at an SNR, and for a round of steering.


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

    @property
    def batches_at_once(self) -> int:
        return math.ceil(_EXAMPLES_AT_ONCE / self.batch_size)

    @property
    def examples_at_once(self) -> int:
        return self.batches_at_once * self.batch_size

    def document(self) -> dict[str, Any]:
        return {key: list(x) if isinstance(x, tuple) else x for key, x in asdict(self).items()}


def _targets(target_bler: Any) -> tuple[float, ...]:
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


def checked_link_settings(given: LinkSettings, num_curves: int) -> LinkSettings:
    """The same settings, validated and in their plain types."""
    if given.snr_db is None and given.target_bler is None:
        raise TypeError("sweep_link() needs snr_db or target_bler, got neither.")
    snr_db = None if given.snr_db is None else checked_snr_db(given.snr_db)
    num_points = num_curves * (1 if snr_db is None else len(snr_db))
    _checks.whole_number("The number of links × channels × SNRs", num_points, 1, MAX_POINTS)
    if not isinstance(given.soft_estimates, bool | np.bool_):
        raise ValueError(
            f"soft_estimates must be True or False, got {_checks.brief(given.soft_estimates)}."
        )
    return LinkSettings(
        snr_db=snr_db,
        target_bler=None if given.target_bler is None else _targets(given.target_bler),
        relative_error=checked_relative_error(given.relative_error),
        batch_size=_checks.whole_number("batch_size", given.batch_size, maximum=2**20),
        max_examples=_checks.whole_number("max_examples", given.max_examples, 2, 10**12),
        bandwidth=None if given.bandwidth is None else _bandwidth(given.bandwidth),
        soft_estimates=bool(given.soft_estimates),
        confidence=_checks.fraction("confidence", given.confidence),
        seed=_checks.whole_number("seed", given.seed, 0),
    )
