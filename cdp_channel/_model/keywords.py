"""The keywords that describe a channel. Whatever draws one takes them from here."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._array import Numbers, Reals
from .._backends import is_variable
from .doppler import DopplerName
from .panel import AntennaLayout, as_panel
from .train import HighSpeedTrain


@dataclass(frozen=True, eq=False, kw_only=True)
class Keywords:
    """As the user gave them. `CDPChannel` documents them, and `describe_links` checks them."""

    num_rx_ant: int | None = None
    num_tx_ant: int | None = None
    rx_array: AntennaLayout | None = None
    tx_array: AntennaLayout | None = None
    num_rx: int = 1
    num_tx: int = 1
    carrier_frequency: float | None = None
    min_speed: Reals = 0.0
    max_speed: Reals | None = None
    max_doppler_frequency: Reals | None = None
    doppler: DopplerName = "jakes"
    doppler_tolerance: float | None = None
    doppler_shift: Reals | HighSpeedTrain = 0.0
    los_angle_of_arrival: Reals | None = None
    min_delay_spread: Reals | None = None
    max_delay_spread: Reals | None = None
    gain_db: Reals = 0.0
    rx_corr_mat: Numbers | None = None
    tx_corr_mat: Numbers | None = None
    spatial_corr_mat: Numbers | None = None
    los_matrix: Numbers | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Keywords:
        """The keywords among a function's arguments, which it passes as `locals()`.

        Each public function writes the keywords out in its signature, so that editors show them.
        """
        for name in NAMES:
            refuse_variable(name, arguments[name])
        return cls(**{name: arguments[name] for name in NAMES})

    def snapshot(self) -> Keywords:
        """Checked keywords as plain numbers and arrays, which the caller cannot change."""

        def plain(name: str, value: Any) -> Any:
            if name.endswith("_array"):
                return as_panel(name, value)
            if value is None or isinstance(value, str | int | float | HighSpeedTrain):
                return value
            array = _checks.numeric(name, value, allow_complex=True)
            return array.copy() if array.ndim else array.item()

        return Keywords(**{name: plain(name, value) for name, value in vars(self).items()})

    def read(self, name: str) -> Any:
        """One keyword of a snapshot. An array comes as a read-only copy."""
        value = getattr(self, name)
        return _checks.frozen(value) if isinstance(value, np.ndarray) else value

    def changed(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        defaults = vars(Keywords())
        return {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) or value != defaults[name]
        }


NAMES = tuple(field.name for field in dataclasses.fields(Keywords))
MATRIX_KEYWORDS = ("rx_corr_mat", "tx_corr_mat", "spatial_corr_mat", "los_matrix")
DEFAULT_LOS_ANGLE = math.pi / 4  # Where there is no Sionna to ask.


def refuse_variable(name: str, value: Any) -> None:
    """For an argument that is read once. A user who passes a variable expects it to be trained."""
    if is_variable(value):
        way = "CDPFading(trainable_correlation=True)" if name[:2] == "r_" else "your own layer"
        raise ValueError(
            f"{name} must be a fixed value, as it is read once, got a variable. That would get no "
            "gradient, and later changes would have no effect. Pass its value, or train it in "
            f"{way}."
        )
