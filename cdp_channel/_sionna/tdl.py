"""The drop-in for Sionna's TDL."""

from __future__ import annotations

import math
from typing import Any, Literal

from .. import _checks
from .._array import Array, Numbers, TensorLike
from .._backends import Precision, Tensor, native
from .._files.keywords import saved_keywords
from .._model import keywords, standards
from .._model.profile import CorrelationDelayProfile, taps_of
from .._model.spatial_keywords import matrix_argument
from .._model.taps import Coefficients
from .scalable import SPEC_VERSIONS, ScalableChannel, spread_to_build, value_now
from .versions import DEFAULT_LOS_ANGLE

ModelName = Literal["A", "B", "C", "D", "E", "A10", "A30", "B100", "C60", "C300", "D10", "D30"]


def _broadcast_matrix(name: str, value: Any) -> Array | None:
    """A matrix without its leading axes of size 1, which Sionna broadcasts."""
    if value is None:
        return None
    matrix = matrix_argument(name, value if isinstance(value, str) else value_now(value))
    leading = [size for size in matrix.shape[:-2] if size > 1]
    return matrix.reshape(*leading, *matrix.shape[-2:])


class TDL(ScalableChannel):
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

    Notes:
        Where Sionna's class prints a warning, this one raises a `UserWarning`. `k_factor` and
        `mean_power_los` without a ray raise a `ValueError` that is also the error that Sionna
        raises. Under `torch.vmap`, the sizes and `delay_spread` are the same for all examples.

        A TensorFlow function that ran as a graph can later be called under XLA. If it holds a
        gradient, and its batch is so large that it is worked in blocks, XLA refuses it. Trace such
        a function anew.

    Examples:
        >>> import cdp_channel as cdp
        >>> model = cdp.TDL("A", 100e-9, 3.5e9, num_rx_ant=4, r_rx=cdp.decay(0.9, 0.1))
        >>> a, tau = model(8, 14, 28e3)
        >>> tuple(a.shape)
        (8, 1, 4, 1, 1, 23, 14)
    """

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
        version = _checks.choice("spec_version", spec_version, SPEC_VERSIONS)
        models = [
            name.removeprefix("TDL-") for name in standards.names() if name.startswith("TDL-")
        ]
        standards.refuse_name_of_a_test(model)
        model_name = _checks.choice("model", model, models)
        is_scalable = standards.is_scalable(f"TDL-{model_name}")
        if is_scalable and delay_spread is None:
            raise TypeError(f"delay_spread is required for the model {model_name!r}, got None.")
        built_spread = spread_to_build(delay_spread)
        profile = CorrelationDelayProfile.standard(
            model_name, built_spread if is_scalable else None, r_tx=native(r_tx), r_rx=native(r_rx)
        )
        if spatial_corr_mat is not None:  # As in Sionna, the joint matrix overrides the others.
            rx_corr_mat = tx_corr_mat = None
        super().__init__(
            profile,
            num_rx_ant=value_now(num_rx_ant),
            num_tx_ant=value_now(num_tx_ant),
            carrier_frequency=value_now(carrier_frequency),
            min_speed=value_now(min_speed),
            max_speed=value_now(max_speed),
            doppler_tolerance=doppler_tolerance,
            los_angle_of_arrival=value_now(los_angle_of_arrival),
            rx_corr_mat=_broadcast_matrix("rx_corr_mat", rx_corr_mat),
            tx_corr_mat=_broadcast_matrix("tx_corr_mat", tx_corr_mat),
            spatial_corr_mat=_broadcast_matrix("spatial_corr_mat", spatial_corr_mat),
            precision=precision,
            device=device,
        )
        self._model_name, self._spec_version, self._is_scalable = model_name, version, is_scalable
        self._built_spread = taps_of(profile).nominal_spread or math.nan  # That of `self._links`.
        if is_scalable:
            self._start_with(delay_spread)
        elif (spread := value_now(delay_spread)) is not None and not math.isclose(
            _checks.real_number("delay_spread", spread),
            self._built_spread,
            rel_tol=_checks.ROUNDING,
        ):
            _checks.warn(f"Delay spread is set to {self._built_spread * 1e9:g}ns with this model.")

    def _assign(self, value: Any) -> None:
        if self._is_scalable:
            super()._assign(value)
        else:
            _checks.warn(f"The delay spread cannot be set with this model, {self._model_name}.")

    @property
    def delays(self) -> Tensor:
        """The delay of each tap in seconds, [taps], at the present `delay_spread`."""
        return self._tensor(self._links.delays[0] / self._built_spread) * self.delay_spread

    def _profile_at(self, spread: float) -> CorrelationDelayProfile:
        built = self._links.table.taps[0].fields
        return CorrelationDelayProfile.standard(
            self._model_name, spread, r_tx=built["r_tx"], r_rx=built["r_rx"]
        )

    def _saved_arguments(self) -> dict[str, Any]:
        profile = self._one_profile()
        saved = {"model": self._model_name, "delay_spread": taps_of(profile).nominal_spread}
        saved.update(saved_keywords({"r_tx": profile.r_tx, "r_rx": profile.r_rx}))
        if self._spec_version != "19.2":
            saved["spec_version"] = self._spec_version
        return {**saved, **saved_keywords(self._links.keywords.changed())}

    def _repr_profile(self) -> str:
        return f"{self._model_name!r}, {self._repr_spread()}"
