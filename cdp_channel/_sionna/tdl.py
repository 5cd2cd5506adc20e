"""The drop-in for Sionna's TDL."""

from __future__ import annotations

import dataclasses
import inspect
import math
from typing import Any

from sionna.phy.channel import tr38901

from .. import _checks
from .._backends import Random, Size, Tensor, is_variable, native
from .._fading.realization import IndependentRealization
from .._files.keywords import saved_keywords
from .._model import standards
from .._model.links import Links
from .._model.profile import CorrelationDelayProfile, nominal_spread
from .._model.profile_table import ProfileTable
from .channel import CDPChannel
from .versions import xp

_USUAL_SPREAD = 1e-7  # The delays are scaled from this one if the given one cannot be used.
_MAX_SPREAD = 0.01  # Seconds. More is taken for nanoseconds.


def _signature() -> inspect.Signature:
    theirs = inspect.signature(tr38901.TDL.__init__)
    ours = [
        inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=0.0) for n in ("r_tx", "r_rx")
    ]
    return theirs.replace(parameters=[*theirs.parameters.values(), *ours])


_SIGNATURE = _signature()


def _matrices(given: dict[str, Any]) -> dict[str, Any]:
    """As in Sionna, the joint matrix overrides the others, and axes of size 1 broadcast."""
    joint = given["spatial_corr_mat"] is not None
    found = {}
    for name in ("spatial_corr_mat",) if joint else ("rx_corr_mat", "tx_corr_mat"):
        if given[name] is not None:
            matrix = _checks.numeric(name, xp.static_value(given[name]), allow_complex=True)
            found[name] = matrix.reshape(
                *(n for n in matrix.shape[:-2] if n > 1), *matrix.shape[-2:]
            )
    return found


def _checked_spread(value: Any) -> float:
    spread = _checks.real_number("delay_spread", value)
    if spread < 0:
        raise ValueError(f"delay_spread must not be negative, got {spread}.")
    if spread > _MAX_SPREAD:
        _checks.warn(
            f"delay_spread is in seconds, got {spread:g}. For {spread:g} ns, pass {spread:g}e-9."
        )
    return spread


class TDL(CDPChannel):
    """`sionna.phy.channel.tr38901.TDL`, with the installed version's arguments and properties.

    `r_tx` and `r_rx` give each tap its own correlation, as in `CorrelationDelayProfile`. The taps
    are exactly Gaussian, so `num_sinusoids` has no effect.
    """

    _MIN_CARRIER_FREQUENCY = 0.0  # Sionna takes any, so a small one gets a warning and no error.

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        bound = _SIGNATURE.bind(self, *args, **kwargs)
        bound.apply_defaults()
        given = {name: native(value) for name, value in bound.arguments.items()}
        if given["carrier_frequency"] is None:
            raise TypeError("carrier_frequency is required, in hertz, got None.")
        versions = ("16.1", "19.2")  # Their tables are the same.
        version = _checks.choice("spec_version", given.get("spec_version", "19.2"), versions)
        models = [name[4:] for name in standards.names() if name.startswith("TDL-")]
        model, spread = _checks.choice("model", given["model"], models), given["delay_spread"]
        is_scalable = standards.is_scalable(f"TDL-{model}")
        if is_scalable and spread is None:
            raise TypeError(f"delay_spread is required for the model {model!r}, got None.")
        value = xp.static_value(spread)
        is_usable = (
            value is not None and 0 < _checks.real_number("delay_spread", value) <= _MAX_SPREAD
        )
        start = (value if is_usable else _USUAL_SPREAD) if is_scalable else None
        profile = CorrelationDelayProfile.standard(
            model, start, r_tx=given["r_tx"], r_rx=given["r_rx"]
        )
        names = "los_angle_of_arrival", "min_speed", "max_speed", "num_rx_ant", "num_tx_ant"
        keywords = {name: xp.static_value(given[name]) for name in (*names, "carrier_frequency")}
        super().__init__(
            profile,
            precision=given["precision"],
            device=given.get("device"),
            **keywords,
            **_matrices(given),
        )
        self._model_name, self._spec_version, self._is_scalable = model, version, is_scalable
        self._built_spread: float = nominal_spread(profile) or math.nan
        self._assigned: list[Any] = []  # In a list, so that a parameter does not become ours.
        if is_scalable and (not is_usable or is_variable(spread)):
            self._assign(spread)
        elif value is not None and not math.isclose(
            _checks.real_number("delay_spread", value), self._built_spread, rel_tol=_checks.ROUNDING
        ):
            _checks.warn(f"Delay spread is set to {self._built_spread * 1e9:g}ns with this model.")

    __init__.__signature__ = _SIGNATURE  # type: ignore[attr-defined]

    @property
    def spec_version(self) -> str:
        """The version of TR 38.901."""
        return self._spec_version

    @property
    def delay_spread(self) -> Tensor:
        """Seconds. For A to E it can be assigned, also a tensor inside a compiled function."""
        if not self._assigned:
            return self._tensor(self._built_spread)
        return xp.asarray(self._assigned[0], self._context().real_dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "delay_spread":  # torch.compile cannot follow Sionna's way to a setter.
            self._assign(value)
        else:
            super().__setattr__(name, value)

    def _assign(self, value: Any) -> None:
        value = native(value)
        if not self._is_scalable:
            _checks.warn(f"The delay spread cannot be set with this model, {self._model_name}.")
        elif xp.is_tensor(value):
            if (number := xp.static_value(value)) is not None:
                _checked_spread(number)
            self.__dict__["_assigned"] = [value]
        else:
            self.__dict__["_assigned"] = [_checked_spread(value)]

    @property
    def delays(self) -> Tensor:
        """The delay of each tap, in seconds."""
        return self._tensor(self._links.delays[0] / self._built_spread) * self.delay_spread

    def _assigned_delay_spread(self) -> Any:
        return self._assigned[0] if self._assigned else None

    def _realize(
        self,
        random: Random,
        batch_size: Size,
        steps: Size,
        sampling_frequency: Any,
        delay_spread: Any,
    ) -> IndependentRealization:
        realization = super()._realize(random, batch_size, steps, sampling_frequency, None)
        if delay_spread is None:
            return realization
        like = realization.generator.context.like
        spread = xp.detach(xp.reshape(xp.asarray(delay_spread, "float64", like), []))
        scale = xp.where(spread >= 0, spread, math.nan) / self._built_spread
        return dataclasses.replace(realization, delay_scale=scale)

    def _current_links(self) -> Links:
        if not self._assigned:
            return self._links
        spread = xp.static_value(self._assigned[0])
        if spread is None:
            raise ValueError("delay_spread must have a value here, got a tensor that is traced.")
        built = self._links.table.profiles[0]
        profile = CorrelationDelayProfile.standard(
            self._model_name,
            _checks.real_number("delay_spread", spread),
            r_tx=built.r_tx,
            r_rx=built.r_rx,
        )
        return dataclasses.replace(self._links, profiles=(profile,), table=ProfileTable([profile]))

    def _saved_arguments(self) -> dict[str, Any]:
        profile = self._one_profile()
        saved = {"model": self._model_name, "delay_spread": nominal_spread(profile)}
        saved.update(saved_keywords({"r_tx": profile.r_tx, "r_rx": profile.r_rx}))
        if self._spec_version != "19.2":
            saved["spec_version"] = self._spec_version
        return saved

    def _repr_profile(self) -> str:
        spread = xp.static_value(self._assigned[0]) if self._assigned else self._built_spread
        return f"{self._model_name!r}, {_checks.brief(spread)}"
