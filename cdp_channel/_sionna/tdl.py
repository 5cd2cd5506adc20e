"""The drop-in for Sionna's TDL."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

from .. import _checks
from .._array import Array, Numbers, TensorLike
from .._backends import Precision, Random, Size, Tensor, is_variable, native
from .._fading.realization import IndependentRealization
from .._files.keywords import saved_keywords
from .._model import keywords, standards
from .._model.links import Links
from .._model.profile import Coefficients, CorrelationDelayProfile, nominal_spread
from .._model.profile_table import ProfileTable
from .._model.spatial_keywords import matrix_argument
from .channel import CDPChannel
from .versions import DEFAULT_LOS_ANGLE, xp

ModelName = Literal["A", "B", "C", "D", "E", "A10", "A30", "B100", "C60", "C300", "D10", "D30"]

_SPEC_VERSIONS = ("16.1", "19.2")  # Of TR 38.901. Their tables are the same.
_USUAL_SPREAD = 1e-7  # The delays are scaled from this one if the given one cannot be used.
_MAX_SPREAD = 0.01  # Seconds. More is taken for nanoseconds.


def _broadcast_matrix(name: str, value: Any) -> Array | None:
    """A matrix without its leading axes of size 1, which Sionna broadcasts."""
    if value is None:
        return None
    matrix = matrix_argument(name, value if isinstance(value, str) else _value_now(value))
    leading = [size for size in matrix.shape[:-2] if size > 1]
    return matrix.reshape(*leading, *matrix.shape[-2:])


def _value_now(value: Any) -> Any:
    """The numbers in a tensor or variable, or None while it is being traced."""
    return xp.static_value(native(value))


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
    """3GPP's tapped-delay-line channel, as a drop-in for `sionna.phy.channel.tr38901.TDL`.

    It takes the arguments of Sionna's class, and adds a spatial correlation for each tap. Calling
    it with `(batch_size, num_time_steps, sampling_frequency)` gives the gains `a` [batch, 1, N_r,
    1, N_t, taps, steps] and the delays `tau` [batch, 1, 1, taps].

    Args:
        model: "A" to "E" from TR 38.901, whose delays are scaled. Or one of "A10", "A30",
            "B100", "C60", "C300", "D10" and "D30" from TS 38.101-4, whose delays are fixed.
        delay_spread: In seconds. The models "A" to "E" need it. It may be a variable, and can
            be assigned later.
        carrier_frequency: In hertz. It is required.
        num_sinusoids: It has no effect, because the taps here are exactly Gaussian.
        los_angle_of_arrival: Radians between the direction of travel and the line of sight, in
            the models that have one. By default as in the installed Sionna.
        min_speed: The least speed in m/s.
        max_speed: The greatest speed in m/s. Each example draws a speed between the two.
            Without it, the speed is `min_speed`.
        num_rx_ant: N_r, the number of receive antennas.
        num_tx_ant: N_t, the number of transmit antennas.
        spatial_corr_mat: The covariance of a tap's matrix flattened row by row, [N_r N_t, N_r
            N_t]. It overrides the next two.
        rx_corr_mat: The correlation matrix of the receive antennas, [N_r, N_r].
        tx_corr_mat: The correlation matrix of the transmit antennas, [N_t, N_t].
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Where the tensors are, such as "cuda:0". Only Sionna 2 takes it.
        spec_version: The version of TR 38.901, "16.1" or "19.2". Their tap tables are the same.
        r_tx: The correlation of neighbouring transmit antennas: one number, one for each tap,
            or a `decay`. A matrix for that end replaces it.
        r_rx: The same at the receiver.
        doppler_tolerance: The most that the fading's autocorrelation may be off, from 1e-16 to
            1e-2. By default 1e-9, and 1e-12 in double precision.

    Examples:
        >>> import cdp_channel as cdp
        >>> model = cdp.TDL("A", 100e-9, 3.5e9, num_rx_ant=4, r_rx=cdp.decay(0.9, 0.1))
        >>> a, tau = model(8, 14, 28e3)
        >>> tuple(a.shape)
        (8, 1, 4, 1, 1, 23, 14)
    """

    _MIN_CARRIER_FREQUENCY = 0.0  # Sionna takes any, so a small one gets a warning and no error.
    _assigned: Sequence[Any] = ()  # Any delay spread, in a list so that no parameter becomes ours.

    def __init__(
        self,
        model: ModelName,
        delay_spread: float | TensorLike | None = None,
        carrier_frequency: float | None = None,
        num_sinusoids: int = 20,
        los_angle_of_arrival: float = DEFAULT_LOS_ANGLE,
        min_speed: float = 0.0,
        max_speed: float | None = None,
        num_rx_ant: int = 1,
        num_tx_ant: int = 1,
        spatial_corr_mat: Numbers | None = None,
        rx_corr_mat: Numbers | None = None,
        tx_corr_mat: Numbers | None = None,
        precision: Precision | None = None,
        device: str | None = None,
        spec_version: Literal["16.1", "19.2"] = "19.2",
        *,
        r_tx: Coefficients = 0.0,
        r_rx: Coefficients = 0.0,
        doppler_tolerance: float | None = None,
    ) -> None:
        if carrier_frequency is None:
            raise TypeError("carrier_frequency is required, in hertz, got None.")
        for name in keywords.NAMES:
            keywords.refuse_variable(name, locals().get(name))
        keywords.refuse_variable("r_tx", r_tx)
        keywords.refuse_variable("r_rx", r_rx)
        version = _checks.choice("spec_version", spec_version, _SPEC_VERSIONS)
        models = [
            name.removeprefix("TDL-") for name in standards.names() if name.startswith("TDL-")
        ]
        standards.refuse_name_of_a_test(model)
        model_name = _checks.choice("model", model, models)
        is_scalable = standards.is_scalable(f"TDL-{model_name}")
        if is_scalable and delay_spread is None:
            raise TypeError(f"delay_spread is required for the model {model_name!r}, got None.")
        spread = _value_now(delay_spread)
        if spread is not None:
            spread = _checks.real_number("delay_spread", spread)
        is_usable = spread is not None and 0 < spread <= _MAX_SPREAD
        built_spread = spread if is_usable else _USUAL_SPREAD
        profile = CorrelationDelayProfile.standard(
            model_name, built_spread if is_scalable else None, r_tx=native(r_tx), r_rx=native(r_rx)
        )
        if spatial_corr_mat is not None:  # As in Sionna, the joint matrix overrides the others.
            rx_corr_mat = tx_corr_mat = None
        super().__init__(
            profile,
            num_rx_ant=_value_now(num_rx_ant),
            num_tx_ant=_value_now(num_tx_ant),
            carrier_frequency=_value_now(carrier_frequency),
            min_speed=_value_now(min_speed),
            max_speed=_value_now(max_speed),
            doppler_tolerance=doppler_tolerance,
            los_angle_of_arrival=_value_now(los_angle_of_arrival),
            rx_corr_mat=_broadcast_matrix("rx_corr_mat", rx_corr_mat),
            tx_corr_mat=_broadcast_matrix("tx_corr_mat", tx_corr_mat),
            spatial_corr_mat=_broadcast_matrix("spatial_corr_mat", spatial_corr_mat),
            precision=precision,
            device=device,
        )
        self._model_name, self._spec_version, self._is_scalable = model_name, version, is_scalable
        self._built_spread = nominal_spread(profile) or math.nan  # That of `self._links`.
        if is_scalable and (not is_usable or is_variable(native(delay_spread))):
            self._assign(delay_spread)
        elif spread is not None and not math.isclose(
            spread, self._built_spread, rel_tol=_checks.ROUNDING
        ):
            _checks.warn(f"Delay spread is set to {self._built_spread * 1e9:g}ns with this model.")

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
        if not self._is_scalable:
            _checks.warn(f"The delay spread cannot be set with this model, {self._model_name}.")
        elif xp.is_tensor(value):
            if (number := xp.value_at_hand(value)) is not None:
                _checked_spread(number)
            self.__dict__["_assigned"] = [value]
        else:
            self.__dict__["_assigned"] = [_checked_spread(value)]

    @property
    def delays(self) -> Tensor:
        """The delay of each tap in seconds, [taps], at the present `delay_spread`."""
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
