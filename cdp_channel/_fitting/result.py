"""What a fit returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._array import Array
from .._model.profile import CorrelationDelayProfile


def named_shape(shape: dict[str, int]) -> str:
    return ", ".join(f"{name} {size}" for name, size in shape.items())


class FitWarning(UserWarning):
    """A fitted profile should not be trusted. The message gives the likely cause."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted profile, and how well it matches the data it came from.

    Attributes:
        profile: The profile, with its powers normalised.
        power: The data's mean power per antenna pair, without noise.
        noise_power: The noise floor that was found, on the same scale.
        delay_offset: Seconds taken off every delay, so that none is negative.
        snr_db: The SNRs of the comparison.
        source_capacity, model_capacity: Ergodic capacity in bit/s/Hz at unit `power`. Both
            include the noise floor.
        unrefined_error: `capacity_error` before the coefficients were refined.
        num_snapshots: The snapshots used.
        effective_snapshots: About how many of them differ from one another.
        warnings: Why the fit should not be trusted. Each was also raised as a `FitWarning`.
        covariance_error: The distance between the model's and the source's covariance over antenna
            pairs, relative to the source's norm and beyond what sampling explains.
        shape: The size of each axis of the data, by name.
        notes: What was repaired or left out.
    """

    # Users' pickles name this module and these fields.
    profile: CorrelationDelayProfile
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

    @property
    def capacity_error(self) -> float:
        """The largest relative difference in capacity between model and source."""
        return float(np.abs(self.model_capacity / self.source_capacity - 1).max())

    @property
    def ok(self) -> bool:
        """Whether there are no warnings."""
        return not self.warnings

    def __repr__(self) -> str:
        verdict = "ok" if self.ok else "NOT TO BE TRUSTED"
        source = f"{self.num_snapshots:,} snapshots" if self.num_snapshots else "two matrices"
        return (
            f"<Fit {verdict}: {self.profile.num_taps} taps from {source}, capacity off by up to "
            f"{self.capacity_error:.1%}, covariance by {self.covariance_error:.0%}>"
        )

    def __str__(self) -> str:
        lines = [repr(self)[1:-1], f"Data: {named_shape(self.shape)}", *self.notes]
        if not math.isclose(self.unrefined_error, self.capacity_error):
            lines.append(f"Coefficients refined, from a difference of {self.unrefined_error:.1%}")
        if self.noise_power > 1e-6 * self.power:
            lines.append(f"Noise floor {10 * math.log10(self.noise_power / self.power):.1f} dB")
        lines.append("SNR dB   source    model  (bit/s/Hz)")
        rows = zip(self.snr_db, self.source_capacity, self.model_capacity, strict=True)
        lines += [f"{snr:6g} {source:8.3f} {model:8.3f}" for snr, source, model in rows]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])
