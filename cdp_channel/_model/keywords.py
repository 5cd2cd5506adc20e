"""The keywords that describe a channel. Whatever draws one takes them from here."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .panel import as_panel

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False, kw_only=True)
class Keywords:
    """As the user gave them. `CDPChannel` documents them, and `describe_links` checks them."""

    num_rx_ant: int | None = None
    num_tx_ant: int | None = None
    rx_array: Any = None
    tx_array: Any = None
    num_rx: int = 1
    num_tx: int = 1
    carrier_frequency: float | None = None
    min_speed: ArrayLike = 0.0
    max_speed: ArrayLike | None = None
    max_doppler_frequency: ArrayLike | None = None
    doppler: str = "jakes"
    doppler_shift: ArrayLike = 0.0
    los_angle_of_arrival: ArrayLike | None = None
    min_delay_spread: ArrayLike | None = None
    max_delay_spread: ArrayLike | None = None
    gain_db: ArrayLike = 0.0
    rx_corr_mat: ArrayLike | None = None
    tx_corr_mat: ArrayLike | None = None
    spatial_corr_mat: ArrayLike | None = None
    los_matrix: ArrayLike | None = None

    def snapshot(self) -> Keywords:
        """Checked keywords as plain numbers and arrays, which the caller cannot change."""

        def plain(name: str, value: Any) -> Any:
            if name.endswith("_array"):
                return as_panel(name, value)
            if value is None or isinstance(value, str | int | float):
                return value
            array = _checks.numeric(name, value, allow_complex=True)
            return array.copy() if array.ndim else array.item()

        return Keywords(**{name: plain(name, value) for name, value in vars(self).items()})

    def read(self, name: str) -> Any:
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
DEFAULT_LOS_ANGLE = math.pi / 4  # Where there is no Sionna to ask.


def keywords_for(caller: str, given: dict[str, Any]) -> Keywords:
    """The keywords among a function's `**given`. Any other is refused as Python would."""
    for name in given:
        if name not in NAMES:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
    return Keywords(**given)


def takes_keywords(function: Function) -> Function:
    """Spell out a function's `**keywords` in its signature, for `help` and for editors."""
    signature = inspect.signature(function)
    own = {n: p for n, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
    shared = [p for n, p in inspect.signature(Keywords).parameters.items() if n not in own]
    listed = sorted([*shared, *own.values()], key=lambda parameter: parameter.kind)
    function.__signature__ = signature.replace(parameters=listed)  # type: ignore[attr-defined]
    return function
