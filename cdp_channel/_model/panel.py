"""The layout of an antenna array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from .. import _checks
from .._array import Array
from .._backends import Ops, Tensor
from .correlation import MAX_ANTENNAS
from .slants import NAMED_SLANTS


@dataclass(frozen=True)
class Panel:
    """A uniform planar antenna array with one or two polarisations at each position.

    A slant is the direction of an antenna's polarisation. The antenna with slant `s` in column `c`
    and row `r` has the index `(s * num_cols + c) * num_rows + r`, as in Sionna's `AntennaArray`.
    A panel has at most 1024 antennas.

    Args:
        num_rows: The positions from bottom to top. A profile's `r_tx_vertical` or
            `r_rx_vertical` acts from row to row.
        num_cols: The positions from side to side. A profile's `r_tx` or `r_rx` acts from column
            to column.
        slants: One or two angles from the vertical, in radians.

    Examples:
        >>> from math import pi
        >>> import cdp_channel as cdp
        >>> cdp.Panel(num_rows=4, num_cols=4, slants=(pi / 4, -pi / 4)).num_ant
        32
    """

    num_rows: int = 1
    num_cols: int = 1
    slants: Sequence[float] = (0.0,)

    def __post_init__(self) -> None:
        angles = np.atleast_1d(_checks.finite("slants", self.slants)).astype(float)
        if angles.shape not in ((1,), (2,)) or np.abs(angles).max() > math.pi + _checks.ROUNDING:
            raise ValueError(
                "slants must be one or two angles in radians, within ±π, got "
                f"{_checks.brief(self.slants)}. For degrees, pass np.radians(degrees)."
            )
        if angles.size == 2 and abs(math.sin(angles[0] - angles[1])) < _checks.ROUNDING:
            raise ValueError(f"slants must differ in direction, got {_checks.brief(angles)}.")
        object.__setattr__(self, "slants", tuple(angles.tolist()))
        for name in ("num_rows", "num_cols"):
            object.__setattr__(self, name, _checks.whole_number(name, getattr(self, name)))
        _checks.whole_number("num_rows × num_cols × slants", self.num_ant, maximum=MAX_ANTENNAS)

    @property
    def num_ant(self) -> int:
        """The number of antennas: rows times columns times slants."""
        return self.num_rows * self.num_cols * len(self.slants)


class SionnaArray(Protocol):
    """Sionna's `AntennaArray` or `PanelArray`, as far as its layout is read here."""

    @property
    def num_rows_per_panel(self) -> Any: ...


AntennaLayout: TypeAlias = Panel | SionnaArray


def as_panel(name: str, value: Any) -> Panel | None:
    """A `Panel`, or the layout of one of Sionna's arrays."""
    if value is None or isinstance(value, Panel):
        return value
    if not hasattr(value, "num_rows_per_panel"):
        raise ValueError(
            f"{name} must be a Panel or a Sionna AntennaArray, got {_checks.brief(value)}."
        )
    if (num_panels := int(value.num_panels)) > 1:
        raise ValueError(
            f"{name} must be one panel, got an array of {num_panels}. For any other layout, fit "
            "with mapping='covariance' and no arrays."
        )
    sizes = int(value.num_rows_per_panel), int(value.num_cols_per_panel)
    return Panel(*sizes, NAMED_SLANTS[value.polarization_type])


def antenna_axes(panel: Panel) -> tuple[int, int, int]:
    """The antenna axis as slants, columns and rows."""
    return len(panel.slants), panel.num_cols, panel.num_rows


def field_pattern(panel: Panel) -> Array:
    """[slants, 2]: how each slant answers a vertical and a horizontal wave."""
    return np.stack([np.cos(panel.slants), np.sin(panel.slants)], -1)


def is_polarised(rx: Panel, tx: Panel) -> bool:
    """With one slant at each end, polarisation only scales a tap, whose power is given."""
    return len(rx.slants) * len(tx.slants) > 1


def leak_angle(xpr: Array) -> Array:
    """The angle whose cosine and sine are the amplitudes that keep and change polarisation."""
    return np.arctan2(1, np.sqrt(xpr))


def polarisation_amplitudes(xp: Ops, rx: Panel, tx: Panel, angle: Tensor) -> Tensor:
    """The amplitudes [4, ...] of a tap's four parts, from either polarisation to either.

    `angle` is the tap's `leak_angle`. They give a pair of antennas unit mean power.
    """
    gains = np.outer(*((field_pattern(panel) ** 2).mean(0) for panel in (rx, tx)))
    kept, changed = xp.cos(angle), xp.sin(angle)
    power = float(np.trace(gains)) * kept**2 + float(gains[0, 1] + gains[1, 0]) * changed**2
    return xp.stack([kept, changed, changed, kept], 0) / xp.sqrt(power)


def ray_slants(rx: Panel, tx: Panel) -> Array:
    """A plane wave between the slants, with unit mean power."""
    if not is_polarised(rx, tx):
        return np.ones((1, 1))
    matrix = field_pattern(rx) * [1, -1] @ field_pattern(tx).T
    return matrix / np.sqrt(np.mean(matrix**2))
