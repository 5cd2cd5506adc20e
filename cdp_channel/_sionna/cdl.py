"""The drop-in for Sionna's CDL."""

from __future__ import annotations

import inspect
import math
from typing import Any, Literal

import numpy as np
from sionna.phy.channel import tr38901

from .. import _checks
from .._array import Reals, TensorLike
from .._backends import Precision, Tensor
from .._files.keywords import saved_keywords
from .._model.cluster_links import cluster_profile, describe_cluster_link, three_numbers
from .._model.clusters import MODELS, NUM_RAYS, standard_clusters
from .._model.keywords import Keywords, refuse_variable
from .._model.links import Links, reversed_links
from .._model.profile import CorrelationDelayProfile
from .antennas import read_array
from .channel_base import ChannelBase
from .scalable import SPEC_VERSIONS, ScalableChannel, spread_to_build, value_now
from .versions import installed_sionna

_DIRECTIONS = ("downlink", "uplink")
# The arguments after `bs_orientation`, whose order differs between the versions of Sionna.
_LATER = tuple(inspect.signature(tr38901.CDL.__init__).parameters)[9:]
_ANGLES = "the bearing, downtilt and slant in radians"


def _with_those_by_place(named: dict[str, Any], later: tuple[Any, ...]) -> dict[str, Any]:
    if len(later) > len(_LATER):
        raise TypeError(
            f"CDL takes at most {8 + len(_LATER)} arguments by place, got {8 + len(later)}."
        )
    for name in _LATER[: len(later)]:
        if named[name] is not CDL.__init__.__kwdefaults__[name]:  # type: ignore[index]
            raise TypeError(f"CDL got {name} twice, by place and by name.")
    return {**named, **dict(zip(_LATER, later, strict=False))}


def _orientation(name: str, value: Any, default: list[float]) -> np.ndarray:
    angles = three_numbers(name, default if value is None else value_now(value), _ANGLES)
    if np.abs(angles).max() > 2 * math.pi + _checks.ROUNDING:
        raise ValueError(
            f"{name} must be in radians, within ±2π, got {_checks.brief(angles)}. For degrees, "
            "pass np.radians(degrees)."
        )
    return angles


class CDL(ScalableChannel):
    """3GPP's clustered delay line, as a drop-in for `sionna.phy.channel.tr38901.CDL`.

    It links a base station and a user's terminal (UT), by the rays of TR 38.901, 7.7.1. Calling it
    with `(batch_size, num_time_steps, sampling_frequency)` gives the gains `a` [batch, 1, N_r, 1,
    N_t, clusters, steps] and the delays `tau` [batch, 1, 1, clusters]. The gains include those of
    the antennas. `profile` is its Correlation Delay Profile.

    Args:
        model: "A" to "E". "D" and "E" have a line of sight.
        delay_spread: In seconds. It may be a variable, and can be assigned later.
        carrier_frequency: In hertz.
        ut_array: The terminal's `PanelArray`, `AntennaArray` or `Antenna` from Sionna.
        bs_array: The same for the base station.
        direction: "downlink" if the base station transmits, or "uplink".
        ut_orientation: The terminal's bearing, downtilt and slant in radians. By default it faces
            the base station, which is `[π, 0, 0]`.
        bs_orientation: The same for the base station. By default `[0, 0, 0]`.
        *later: The next arguments by place, in the order of the installed Sionna.
        ut_velocity: The terminal's velocity along x, y and z in m/s. It replaces the next two.
        min_speed: The least speed in m/s. Each example draws its direction of travel.
        max_speed: The greatest speed in m/s. Each example draws a speed between the two.
            Without it, the speed is `min_speed`.
        normalize_delays: If false, `delay_spread` is ignored and is 1 s, as in Sionna 2.
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Where the tensors are, such as "cuda:0". Only Sionna 2 takes it.
        spec_version: The version of TR 38.901, "16.1" or "19.2". Their tables are the same.
        seed: A whole number that gives the channel a random stream of its own.

    Examples:
        >>> from sionna.phy.channel.tr38901 import AntennaArray
        >>> import cdp_channel as cdp
        >>> terminal = AntennaArray(1, 1, "dual", "VH", "omni", 3.5e9)
        >>> station = AntennaArray(1, 4, "dual", "cross", "38.901", 3.5e9)
        >>> model = cdp.CDL("C", 100e-9, 3.5e9, terminal, station, "uplink", min_speed=10.0)
        >>> a, tau = model(8, 14, 28e3)
        >>> tuple(a.shape)
        (8, 1, 8, 1, 2, 24, 14)
    """

    NUM_RAYS = NUM_RAYS

    def __init__(
        self,
        model: Literal["A", "B", "C", "D", "E"],
        delay_spread: float | TensorLike,
        carrier_frequency: float,
        ut_array: Any = None,
        bs_array: Any = None,
        direction: Literal["downlink", "uplink"] = "downlink",
        ut_orientation: Reals | None = None,
        bs_orientation: Reals | None = None,
        *later: Any,
        ut_velocity: Reals | None = None,
        min_speed: float = 0.0,
        max_speed: float | None = None,
        normalize_delays: bool = True,
        precision: Precision | None = None,
        device: str | None = None,
        spec_version: Literal["16.1", "19.2"] = "19.2",
        seed: int | None = None,
    ) -> None:
        given = _with_those_by_place(dict(locals()), later)
        for name in (
            "carrier_frequency",
            "ut_orientation",
            "bs_orientation",
            "ut_velocity",
            "min_speed",
            "max_speed",
        ):
            refuse_variable(name, given[name])
        is_scaled = bool(given["normalize_delays"])
        if delay_spread is None and is_scaled:
            raise TypeError("delay_spread is required, in seconds, got None.")
        motion = {
            name: value_now(given[name]) for name in ("carrier_frequency", "min_speed", "max_speed")
        }
        velocity = value_now(given["ut_velocity"])
        arguments: dict[str, Any] = {
            "model": _checks.choice("model", model, MODELS),
            "direction": _checks.choice("direction", direction, _DIRECTIONS),
            "ut_orientation": _orientation("ut_orientation", ut_orientation, [math.pi, 0, 0]),
            "bs_orientation": _orientation("bs_orientation", bs_orientation, [0, 0, 0]),
            "ut_velocity": None
            if velocity is None
            else three_numbers("ut_velocity", velocity, "along x, y and z"),
            "normalize_delays": is_scaled,
            "spec_version": _checks.choice("spec_version", given["spec_version"], SPEC_VERSIONS),
        }
        ut, arguments["ut_array"] = read_array("ut_array", ut_array)
        bs, arguments["bs_array"] = read_array("bs_array", bs_array)
        links = describe_cluster_link(
            model=arguments["model"],
            delay_spread=spread_to_build(delay_spread if is_scaled else None),
            ut=(ut, arguments["ut_orientation"]),
            bs=(bs, arguments["bs_orientation"]),
            is_uplink=arguments["direction"] == "uplink",
            motion=Keywords(**motion),
            ut_velocity=arguments["ut_velocity"],
        )
        self._take_links(links, arguments, seed, given["precision"], given["device"])
        if is_scaled:
            self._start_with(delay_spread)

    def _take_links(
        self,
        links: Links,
        arguments: dict[str, Any],
        seed: int | None,
        precision: str | None,
        device: str | None = None,
    ) -> None:
        ChannelBase.__init__(self, links, seed, precision, device)
        # Not as attributes of their own, which a framework would walk in search of variables.
        self.__dict__["_arguments"] = arguments
        self._spec_version = arguments["spec_version"]
        self._built_spread = float(links.table.delay_spreads[0])
        if not arguments["normalize_delays"]:
            self.__dict__["_assigned"] = [1.0]

    def _profile_at(self, spread: float) -> CorrelationDelayProfile:
        if not self._arguments["normalize_delays"] and spread == 1:
            raise ValueError(
                "This needs delays below a second, got those of normalize_delays=False. Leave that "
                "out, and give a delay_spread."
            )
        assert self._links.clusters is not None
        return cluster_profile(self._links.clusters, _checks.one_delay("delay_spread", spread))

    @property
    def delays(self) -> Tensor:
        """Seconds, [clusters], in the order of the standard's table. A draw sorts them."""
        return self._tensor(standard_clusters(self._arguments["model"]).delays) * self.delay_spread

    @property
    def powers(self) -> Tensor:
        """The linear power of each cluster in that order, without the antennas. They sum to 1."""
        standard = standard_clusters(self._arguments["model"])
        direct = standard.los_power * np.eye(self.num_clusters)[0]
        return self._tensor(standard.scatter_powers + direct)

    @property
    def mean_powers(self) -> Tensor:
        """The same as `powers`. `profile.powers` has those with the antennas' gain."""
        return self.powers

    @property
    def mean_power_los(self) -> Tensor:
        """The linear power of the line of sight, without the antennas, if there is one."""
        self._first_rician_tap("mean_power_los")
        return self._tensor(standard_clusters(self._arguments["model"]).los_power)

    @property
    def k_factor(self) -> Tensor:
        """That power over the scatter of the first cluster. It raises a ValueError without one."""
        self._first_rician_tap("k_factor")
        standard = standard_clusters(self._arguments["model"])
        return self._tensor(standard.los_power / standard.scatter_powers[0])

    def reversed(self) -> CDL:
        """The channel in the other direction, whose matrices are distributed as the transposes.

        Its draws are its own. For the same fading both ways, reverse a track from `continuous`.

        Returns:
            A `CDL` with the other `direction`. If this one has a seed, it has another that follows
            from it.

        Examples:
            >>> from sionna.phy.channel.tr38901 import AntennaArray
            >>> import cdp_channel as cdp
            >>> arrays = (AntennaArray(1, n, "single", "V", "omni", 3.5e9) for n in (2, 8))
            >>> cdp.CDL("A", 100e-9, 3.5e9, *arrays, "downlink").reversed().num_rx_ant
            8
        """
        other, seed = CDL.__new__(CDL), self._random_stream.related_seed()
        direction = _DIRECTIONS[self._arguments["direction"] == "downlink"]
        arguments = {**self._arguments, "direction": direction}
        options = installed_sionna.options_of(self)
        other._take_links(reversed_links(self._links), arguments, seed, **options)
        other.__dict__["_assigned"] = list(self._assigned)
        return other

    def _saved_arguments(self) -> dict[str, Any]:
        for name in ("ut_array", "bs_array"):
            if self._arguments[name] is None:
                raise ValueError(
                    f"A CDL can be saved only if its {name} has one of the patterns of Sionna's "
                    "PanelArray, got another. Make the channel anew in the program that loads."
                )
        motion = {
            name: getattr(self, name) for name in ("carrier_frequency", "min_speed", "max_speed")
        }
        return {**saved_keywords({**self._arguments, **motion}), "delay_spread": self._spread_now()}

    @classmethod
    def _loaded_arguments(cls, saved: dict[str, Any], is_older: bool) -> dict[str, Any]:
        return saved

    def _repr_profile(self) -> str:
        model, direction = self._arguments["model"], self._arguments["direction"]
        return f"{model!r}, {self._repr_spread()}, direction={direction!r}"
