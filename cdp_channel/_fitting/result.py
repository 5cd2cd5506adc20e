"""What a fit returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._array import Array
from .._model.ensemble import Ensemble


def named_shape(shape: dict[str, int]) -> str:
    return ", ".join(f"{name} {size}" for name, size in shape.items())


class FitWarning(UserWarning):
    """The warning that a fitted profile should not be trusted. It says what was observed.

    Notes:
        One fault of the data can cause the next, so only the first of these is reported:

        - Values that are real, are all of one magnitude, are not circular, or share a constant.
        - Delays that span over 10 ms or under 10 ps, or a usual spacing in kilohertz. Acoustic data
          can fail this and be right.
        - Fewer than 100 snapshots that differ from one another, more weak ones than fading
          explains, or a power that varies less than half as much as the model's.
        - An antenna that is 27 dB below the strongest or at the noise floor, or antennas that do
          not share their delays.
        - A response that jumps between two subcarriers, or whose mean power changes by over 3 dB.
        - Taps that are correlated other than by a pulse, or far outnumber the rank of the data.
        - A noise floor above -10 dB.

        With 100 snapshots or more, the fit then tries remedies on up to 1000 of them: first
        repairs, then panels and the other mappings, up to three together. So a fit that fails takes
        several times as long. A cause is named only if one repair alone removed the fault.

    Examples:
        To stop a program at a poor fit, make the warning an error:

        >>> import warnings
        >>> import cdp_channel as cdp
        >>> warnings.simplefilter("error", cdp.FitWarning)
    """


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted profile, and how well it matches the data that it came from.

    The fits return one. Printing it gives a report. The errors are those of this very profile.

    Attributes:
        profile: A `CorrelationDelayProfile` with powers that sum to 1. With `mapping="paths"` it
            is an `Ensemble`, whose members have a mean power of 1.
        power: The data's mean power for one pair of antennas, without noise.
        noise_power: The noise floor that was found, on the same scale.
        delay_offset: The seconds that were taken off every delay, so that none is negative.
        snr_db: The SNRs in decibels at which the capacities are compared.
        source_capacity: The data's ergodic capacity in bit/s/Hz at each SNR, when scaled to a
            `power` of 1. It includes the noise floor.
        model_capacity: The same for the profile.
        unrefined_error: What `capacity_error` was before the coefficients were refined.
        num_snapshots: The number of snapshots that were used.
        effective_snapshots: About how many of them differ from one another.
        warnings: Why the fit should not be trusted. Each was also raised as a `FitWarning`.
        covariance_error: The distance between the profile's and the data's covariance over
            antenna pairs. It is relative to the norm of the data's, and is what endless fresh data
            would show.
        shape: The size of each axis of the data, by name.
        notes: What was repaired or left out.
        outage_error: The largest relative difference in the 10 % outage capacity of a subcarrier.
        selectivity_error: The largest difference in the correlation between two frequencies.

    Examples:
        >>> import cdp_channel as cdp
        >>> fit = cdp.fit_corr_mats([[1, 0.3], [0.3, 1]], [[1, 0.9], [0.9, 1]])
        >>> fit.ok, fit.capacity_error < 0.001
        (True, True)
    """

    # Users' pickles name this module and these fields.
    profile: Any  # Its type follows the mapping, which a type checker cannot see.
    power: float
    noise_power: float
    delay_offset: float
    snr_db: Array
    source_capacity: Array
    model_capacity: Array
    unrefined_error: float
    num_snapshots: int
    effective_snapshots: float
    warnings: tuple[str, ...]
    covariance_error: float = 0.0
    shape: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    outage_error: float = 0.0
    selectivity_error: float = 0.0

    @property
    def capacity_error(self) -> float:
        """The largest relative difference in capacity between the profile and the data."""
        return float(np.abs(self.model_capacity / self.source_capacity - 1).max())

    @property
    def ok(self) -> bool:
        """Whether the profile can be trusted, which means that there are no warnings."""
        return not self.warnings

    def __repr__(self) -> str:
        verdict = "ok" if self.ok else "NOT TO BE TRUSTED"
        source = f"{self.num_snapshots:,} snapshots" if self.num_snapshots else "two matrices"
        size = f"{self.profile.num_taps} taps"
        if isinstance(self.profile, Ensemble):
            size = f"{len(self.profile.profiles):,} members of up to {self.profile.num_taps} paths"
        return (
            f"<Fit {verdict}: {size} from {source}, capacity off by up to "
            f"{self.capacity_error:.1%}, covariance by {self.covariance_error:.0%}>"
        )

    def __str__(self) -> str:
        lines = [repr(self)[1:-1], f"Data: {named_shape(self.shape)}", *self.notes]
        if self.num_snapshots and self.power > 0:
            lines.append(
                f"Mean power {10 * math.log10(self.power):+.1f} dB, which the profile leaves out"
            )
        is_compact = not isinstance(self.profile, Ensemble)
        if is_compact and not math.isclose(self.unrefined_error, self.capacity_error):
            lines.append(f"Coefficients refined, from a difference of {self.unrefined_error:.1%}")
        if self.noise_power > 1e-6 * self.power:
            lines.append(f"Noise floor {10 * math.log10(self.noise_power / self.power):.1f} dB")
        if self.outage_error or self.selectivity_error:
            lines.append(
                f"Outage capacity off by up to {self.outage_error:.1%}, frequency correlation by "
                f"{self.selectivity_error:.2f}"
            )
        lines.append("SNR dB   source    model  (bit/s/Hz)")
        rows = zip(self.snr_db, self.source_capacity, self.model_capacity, strict=True)
        lines += [f"{snr:6g} {source:8.3f} {model:8.3f}" for snr, source, model in rows]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])
