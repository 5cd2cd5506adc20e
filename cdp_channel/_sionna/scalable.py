"""A channel of a standard whose `delay_spread` can be assigned after it was made, as in Sionna."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from .. import _checks
from .._backends import Random, Size, Tensor, is_variable, native
from .._fading.realization import Realization
from .._model.links import Links
from .._model.profile import CorrelationDelayProfile, taps_of
from .._model.profile_table import ProfileTable
from .channel import CDPChannel
from .versions import xp

SPEC_VERSIONS = ("16.1", "19.2")  # Of TR 38.901. Their tables are the same.

_USUAL_SPREAD = 1e-7  # The delays are scaled from this one if the given one cannot be used.
_MAX_SPREAD = 0.01  # Seconds. More is taken for nanoseconds.


def value_now(value: Any) -> Any:
    """The numbers in a tensor or variable, or None while it is being traced."""
    return xp.static_value(native(value))


def _known_spread(delay_spread: Any) -> float | None:
    spread = value_now(delay_spread)
    return None if spread is None else _checks.real_number("delay_spread", spread)


def spread_to_build(delay_spread: Any) -> float:
    spread = _known_spread(delay_spread)
    return spread if spread is not None and 0 < spread <= _MAX_SPREAD else _USUAL_SPREAD


def _checked_spread(value: Any) -> float:
    spread = _checks.real_number("delay_spread", value)
    if spread < 0:
        raise ValueError(f"delay_spread must not be negative, got {spread}.")
    if spread > _MAX_SPREAD:
        _checks.warn(
            f"delay_spread is in seconds, got {spread:g}. For {spread:g} ns, pass {spread:g}e-9."
        )
    return spread


class ScalableChannel(CDPChannel):
    """Its links are built for one delay spread. Each draw scales them to the assigned one."""

    _MIN_CARRIER_FREQUENCY = 0.0  # Sionna takes any, so a small one gets a warning and no error.
    _assigned: Sequence[Any] = ()  # Any delay spread, in a list so that no parameter becomes ours.
    _built_spread: float
    _spec_version: str

    @abstractmethod
    def _profile_at(self, spread: float) -> CorrelationDelayProfile:
        """The profile of its links, for another delay spread."""

    def _start_with(self, delay_spread: Any) -> None:
        """The argument of the constructor, for which `spread_to_build` gave `_built_spread`."""
        if _known_spread(delay_spread) != self._built_spread or is_variable(native(delay_spread)):
            self._assign(delay_spread)

    @property
    def spec_version(self) -> str:
        """The version of 3GPP TR 38.901 that was asked for, "16.1" or "19.2"."""
        return self._spec_version

    @property
    def delay_spread(self) -> Tensor:
        """The delay spread in seconds.

        For the models "A" to "E" it can be assigned: a number, a variable, or a tensor inside a
        compiled function.
        """
        if not self._assigned:
            return self._tensor(self._built_spread)
        return self._on_device(self._assigned[0])

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "delay_spread":  # torch.compile cannot follow Sionna's way to a setter.
            self._assign(value)
        else:
            super().__setattr__(name, value)

    def _assign(self, value: Any) -> None:
        value = native(value)
        if xp.is_tensor(value):
            if (number := xp.value_at_hand(value)) is not None:
                _checked_spread(number)
            self.__dict__["_assigned"] = [value]
        else:
            self.__dict__["_assigned"] = [_checked_spread(value)]

    def _assigned_delay_spread(self) -> Any:
        return self._assigned[0] if self._assigned else None

    def _realize(
        self,
        random: Random,
        batch_size: Size,
        steps: Size,
        sampling_frequency: Any,
        delay_spread: Any,
    ) -> Realization:
        realization = super()._realize(random, batch_size, steps, sampling_frequency, None)
        if delay_spread is None:
            return realization
        is_on_host = xp.value_at_hand(delay_spread) is not None  # There a block can check it.
        like = None if is_on_host else realization.generator.context.like
        spread = xp.detach(xp.reshape(xp.asarray(delay_spread, "float64", like), []))
        scale = xp.where(spread >= 0, spread, math.nan) / self._built_spread
        return dataclasses.replace(realization, delay_scale=scale)

    def _spread_now(self) -> float:
        spread = xp.static_value(self._assigned[0]) if self._assigned else self._built_spread
        if spread is None:
            raise ValueError("delay_spread must have a value here, got a tensor that is traced.")
        return _checks.real_number("delay_spread", spread)

    def _current_links(self) -> Links:
        if not self._assigned:
            return self._links
        profile = self._profile_at(self._spread_now())
        table = ProfileTable([taps_of(profile)])
        return dataclasses.replace(self._links, profiles=(profile,), table=table)

    def _repr_spread(self) -> str:
        spread = xp.static_value(self._assigned[0]) if self._assigned else self._built_spread
        return _checks.brief(spread)
