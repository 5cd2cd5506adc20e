"""The properties of a channel model: its arguments, and those that Sionna's `TDL` has."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from .._backends import Tensor
from .._model import keywords
from .._model.ensemble import Ensemble, ProfileOrEnsemble
from .._model.links import Links
from .._model.panel import Panel
from .._model.profile import CorrelationDelayProfile
from .seeding import SeededModel

# Arguments that cannot be read back under these names, and must not seem to be assignable.
_OTHER_ARGUMENTS = ("r_tx", "r_rx", "precision", "device")
# Properties that release 0.1 lacked. A user's subclass may have attributes of these names.
_NEWER_PROPERTIES = ("seed", *(name for name in keywords.NAMES if not name.startswith("num_")))


class ChannelProperties(SeededModel):
    """The read-only description of a channel model."""

    def __init__(
        self, links: Links, seed: int | None, precision: str | None, device: str | None
    ) -> None:
        super().__init__(seed, precision, device)
        self._links = links
        # As plain numbers, which a compiler can read while it traces a call.
        self._antenna_axes, self._num_taps = links.antenna_axes, links.num_taps

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NEWER_PROPERTIES and not type(self).__module__.startswith("cdp_channel"):
            self.__dict__[name] = value
            return
        is_property = isinstance(getattr(ChannelProperties, name, None), property)
        if (is_property and not name.startswith("_")) or name in _OTHER_ARGUMENTS:
            raise AttributeError(
                f"{name} cannot be assigned, as compiled functions would not see it. "
                "Make a new channel."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._repr_arguments()})"

    def _repr_profile(self) -> str:
        count = len(set(self._links.profiles))
        return repr(self.profile) if count == 1 else f"<{count} profiles>"

    def _repr_arguments(self) -> str:
        """The profile, and the keywords that make a difference."""
        shown = [self._repr_profile()]
        for name, value in self._links.keywords.changed().items():
            is_one_antenna = name.endswith("_ant") and value == 1
            if not is_one_antenna and (self._links.has_rays or not name.startswith("los_")):
                shown.append(f"{name}={_checks.brief(value)}")
        if self._seed is not None:
            shown.append(f"seed={self._seed}")
        return ", ".join(shown)

    def _argument(self, name: str) -> Any:
        """A keyword as it was given, unless a subclass has set an attribute of that name."""
        return self.__dict__[name] if name in self.__dict__ else self._links.keywords.read(name)

    def _current_links(self) -> Links:
        """The links with the delays that a call would have now."""
        return self._links

    def _tensor(self, values: Any) -> Tensor:
        """Real or complex numbers as a tensor in the channel's precision."""
        context = self._context()
        dtype = context.complex_dtype if np.iscomplexobj(values) else context.real_dtype
        return self._on_device(np.asarray(values, dtype))

    @property
    def profile(self) -> ProfileOrEnsemble:
        """The profile or ensemble that all links share. It raises a ValueError if they differ."""
        if len(set(self._links.profiles)) > 1:
            raise ValueError("The links of this channel have different profiles. Read profiles.")
        return self._current_links().profiles[0]

    def _one_profile(self) -> CorrelationDelayProfile:
        if isinstance(profile := self.profile, Ensemble):
            raise ValueError(
                "The examples of this channel have different profiles. Read profile.profiles, and "
                "call it with return_labels=True."
            )
        return profile

    @property
    def profiles(self) -> tuple[tuple[ProfileOrEnsemble, ...], ...]:
        """The profile of each link, as `[rx][tx]`."""
        profiles, num_tx = self._current_links().profiles, self.num_tx
        return tuple(profiles[first : first + num_tx] for first in range(0, len(profiles), num_tx))

    @property
    def num_rx(self) -> int:
        """The number of receivers."""
        return self._links.num_rx

    @property
    def num_tx(self) -> int:
        """The number of transmitters."""
        return self._links.num_tx

    @property
    def num_rx_ant(self) -> int:
        """N_r, the number of antennas of each receiver."""
        return self._links.num_rx_ant

    @property
    def num_tx_ant(self) -> int:
        """N_t, the number of antennas of each transmitter."""
        return self._links.num_tx_ant

    @property
    def num_clusters(self) -> int:
        """The number of taps in a draw, under the name that Sionna's `TDL` has for it."""
        return self._num_taps

    @property
    def delays(self) -> Tensor:
        """The delay of each tap of the profile in seconds, [taps]."""
        return self._tensor(self._one_profile().delays)

    @property
    def mean_powers(self) -> Tensor:
        """The linear mean power of each tap of the profile, [taps], without `gain_db`."""
        return self._tensor(self._one_profile().powers)

    @property
    def los(self) -> bool:
        """Whether any tap is Rician, which means that it has a line-of-sight plane wave."""
        return self._links.has_rays

    def _first_rician_tap(self, name: str) -> int:
        if not self._one_profile().k_factor.any():
            raise ValueError(f"{name} needs a Rician tap, but los is False. See profile.k_factor.")
        return int(np.flatnonzero(self._one_profile().k_factor)[0])

    @property
    def k_factor(self) -> Tensor:
        """The linear K-factor of the first Rician tap. It raises a ValueError if there is none."""
        return self._tensor(self._one_profile().k_factor[self._first_rician_tap("k_factor")])

    @property
    def mean_power_los(self) -> Tensor:
        """The linear power of the plane wave in the first Rician tap, if there is one."""
        tap, profile = self._first_rician_tap("mean_power_los"), self._one_profile()
        return self._tensor(profile.powers[tap] / (1 + 1 / profile.k_factor[tap]))

    @property
    def delay_spread(self) -> Tensor:
        """The profile's delay spread in seconds: nominal for a standard one, and otherwise rms."""
        self._one_profile()  # Raises if there are several.
        return self._tensor(self._current_links().table.delay_spreads[0])

    @property
    def seed(self) -> int | None:
        """The seed of the channel's own random stream, or None if it follows Sionna's seed."""
        return self.__dict__.get("seed", self._seed)

    @property
    def rx_array(self) -> Panel | None:
        """The receive array as a `Panel`, or None if none was given."""
        return self._argument("rx_array")

    @property
    def tx_array(self) -> Panel | None:
        """The transmit array as a `Panel`, or None if none was given."""
        return self._argument("tx_array")

    @property
    def carrier_frequency(self) -> float | None:
        """The carrier frequency in hertz, or None if none was given."""
        return self._argument("carrier_frequency")

    @property
    def min_speed(self) -> float | Array:
        """The least speed in m/s, as it was given: one number, or one for each link."""
        return self._argument("min_speed")

    @property
    def max_speed(self) -> float | Array | None:
        """The greatest speed in m/s, as it was given. None means that it is `min_speed`."""
        return self._argument("max_speed")

    @property
    def max_doppler_frequency(self) -> float | Array | None:
        """The maximum Doppler frequency in hertz, if that was given in place of a speed."""
        return self._argument("max_doppler_frequency")

    @property
    def doppler(self) -> str:
        """The name of the Doppler spectrum, such as "jakes"."""
        return self._argument("doppler")

    @property
    def doppler_shift(self) -> float | Array:
        """The frequency offset of all taps in hertz: one number, or one for each link."""
        return self._argument("doppler_shift")

    @property
    def los_angle_of_arrival(self) -> float | Array:
        """Radians between the direction of travel and the plane waves, for all taps or each."""
        return self._argument("los_angle_of_arrival")

    @property
    def min_delay_spread(self) -> float | Array | None:
        """The least delay spread that an example draws, in seconds, or None if not given."""
        return self._argument("min_delay_spread")

    @property
    def max_delay_spread(self) -> float | Array | None:
        """The greatest delay spread that an example draws, in seconds, or None if not given."""
        return self._argument("max_delay_spread")

    @property
    def gain_db(self) -> float | Array:
        """The power gain in decibels: one number, or one for each link."""
        return self._argument("gain_db")

    @property
    def rx_corr_mat(self) -> Array | None:
        """The receive correlation matrix that was given, [N_r, N_r] or one per tap, or None."""
        return self._argument("rx_corr_mat")

    @property
    def tx_corr_mat(self) -> Array | None:
        """The transmit correlation matrix that was given, [N_t, N_t] or one per tap, or None."""
        return self._argument("tx_corr_mat")

    @property
    def spatial_corr_mat(self) -> Array | None:
        """The joint covariance that was given, [N_r N_t, N_r N_t] or one per tap, or None."""
        return self._argument("spatial_corr_mat")

    @property
    def los_matrix(self) -> Array | None:
        """The plane wave that was given for Rician taps, [N_r, N_t] or one per tap, or None."""
        return self._argument("los_matrix")
