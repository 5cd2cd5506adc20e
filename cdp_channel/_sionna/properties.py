"""What a channel model shows of its arguments, and its refusal to have them changed."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from .._backends import Tensor
from .._model import assignment, keywords
from .._model.binding import profiles_of
from .._model.ensemble import Ensemble, ProfileOrEnsemble
from .._model.links import Links
from .._model.panel import Panel
from .._model.profile import CorrelationDelayProfile
from .seeding import RandomStream
from .state import SavedState
from .versions import Model

# Arguments that cannot be read back under these names, and must not seem to be assignable.
_OTHER_ARGUMENTS = ("r_tx", "r_rx", "precision", "device")


class NoRayError(ValueError, RuntimeError, AssertionError):
    """Sionna 2 raises the second of these, and Sionna 1 the third."""


def _argument(name: str, doc: str) -> Any:
    """A property for a keyword as it was given."""

    def read(self: DescribedChannel) -> Any:
        return self._links.keywords.read(name)

    return property(read, doc=doc)


class DescribedChannel(Model):
    """A model that holds its `Links` and a random stream. It draws nothing yet."""

    def __init__(
        self, links: Links, seed: int | None, precision: str | None, device: str | None
    ) -> None:
        assigned_early = assignment.assigned_early(self)
        super().__init__(precision, device)
        self._links = links
        # As plain numbers, which a compiler can read while it traces a call.
        self._antenna_axes, self._num_taps = links.antenna_axes, links.num_taps
        self._saved_state = SavedState()
        self._random_stream = RandomStream(seed, self._saved_state)
        self._keep_in_checkpoints(self._saved_state)
        for name in assigned_early.keys() & {*keywords.NAMES, *_OTHER_ARGUMENTS, "seed"}:
            self._check_assignment(name, assigned_early[name])

    def __setattr__(self, name: str, value: Any) -> None:
        is_property = isinstance(getattr(DescribedChannel, name, None), property)
        if name.startswith("_") or not (is_property or name in _OTHER_ARGUMENTS):
            super().__setattr__(name, value)
            return
        if "_random_stream" in self.__dict__:  # Otherwise the constructor will check it.
            self._check_assignment(name, value)
        self.__dict__[name] = value

    def _check_assignment(self, name: str, value: Any) -> None:
        if name in ("seed", *keywords.NAMES):  # The body of a subclass may hide the property.
            present = getattr(DescribedChannel, name).fget(self)
        elif name in ("r_tx", "r_rx"):
            present = getattr(profile := self._one_profile(), name)
            value = getattr(profile.replace(**{name: value}), name)
        else:
            present = getattr(self, name, None)
        if not assignment.is_same_value(name, value, present):
            raise assignment.refusal(name, self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._repr_arguments()})"

    def _repr_profile(self) -> str:
        if clusters := self._links.clusters:
            return repr(clusters.model)
        count = len(set(self._links.profiles))
        return repr(self.profile) if count == 1 else f"<{count} profiles>"

    def _repr_arguments(self) -> str:
        """The profile, and the keywords that make a difference."""
        shown = [self._repr_profile()]
        for name, value in self._links.keywords.changed().items():
            is_one_antenna = name.endswith("_ant") and value == 1
            if not is_one_antenna and (self._links.has_rays or not name.startswith("los_")):
                shown.append(f"{name}={_checks.brief(value)}")
        if self._random_stream.seed is not None:
            shown.append(f"seed={self._random_stream.seed}")
        return ", ".join(shown)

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
        """The profile or ensemble that all links share. It raises a ValueError if they differ.

        That of a `CDL` holds each cluster's delay, power with the antennas' gain, covariance and
        line of sight. It is worked out when it is read, for up to 1024 pairs of antennas.
        """
        self._require_one_profile()
        return profiles_of(self._current_links())[0]

    def _require_one_profile(self) -> None:
        if len(set(self._links.profiles)) > 1:
            raise ValueError("The links of this channel have different profiles. Read profiles.")

    def _one_profile(self) -> CorrelationDelayProfile:
        self._require_one_profile()
        if isinstance(profile := self._current_links().profiles[0], Ensemble):
            raise ValueError(
                "The examples of this channel have different profiles. Read profile.profiles, and "
                "call it with return_labels=True."
            )
        return profile

    @property
    def profiles(self) -> tuple[tuple[ProfileOrEnsemble, ...], ...]:
        """The profile of each link, as `[rx][tx]`."""
        profiles, num_tx = profiles_of(self._current_links()), self.num_tx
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
            raise NoRayError(f"{name} needs a Rician tap, but los is False. See profile.k_factor.")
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
        return self._random_stream.seed

    rx_array: Panel | None = _argument(
        "rx_array", "The receive array as a `Panel`, or None if none was given."
    )
    tx_array: Panel | None = _argument(
        "tx_array", "The transmit array as a `Panel`, or None if none was given."
    )
    carrier_frequency: float | None = _argument(
        "carrier_frequency", "The carrier frequency in hertz, or None if none was given."
    )
    min_speed: float | Array = _argument(
        "min_speed", "The least speed in m/s, as it was given: one number, or one for each link."
    )
    max_speed: float | Array | None = _argument(
        "max_speed",
        "The greatest speed in m/s, as it was given. None means that it is `min_speed`.",
    )
    max_doppler_frequency: float | Array | None = _argument(
        "max_doppler_frequency",
        "The maximum Doppler frequency in hertz, if that was given in place of a speed.",
    )
    doppler: str = _argument("doppler", 'The name of the Doppler spectrum, such as "jakes".')
    doppler_shift: float | Array = _argument(
        "doppler_shift",
        "The frequency offset of all taps in hertz: one number, or one for each link.",
    )
    los_angle_of_arrival: float | Array = _argument(
        "los_angle_of_arrival",
        "Radians between the direction of travel and the plane waves, for all taps or each.",
    )
    min_delay_spread: float | Array | None = _argument(
        "min_delay_spread",
        "The least delay spread that an example draws, in seconds, or None if not given.",
    )
    max_delay_spread: float | Array | None = _argument(
        "max_delay_spread",
        "The greatest delay spread that an example draws, in seconds, or None if not given.",
    )
    gain_db: float | Array = _argument(
        "gain_db", "The power gain in decibels: one number, or one for each link."
    )
    rx_corr_mat: Array | None = _argument(
        "rx_corr_mat",
        "The receive correlation matrix that was given, [N_r, N_r] or one per tap, or None.",
    )
    tx_corr_mat: Array | None = _argument(
        "tx_corr_mat",
        "The transmit correlation matrix that was given, [N_t, N_t] or one per tap, or None.",
    )
    spatial_corr_mat: Array | None = _argument(
        "spatial_corr_mat",
        "The joint covariance that was given, [N_r N_t, N_r N_t] or one per tap, or None.",
    )
    doppler_tolerance: float | None = _argument(
        "doppler_tolerance",
        "The most that the autocorrelation may be off, or None for the default.",
    )
    los_matrix: Array | None = _argument(
        "los_matrix",
        "The plane wave that was given for Rician taps, [N_r, N_t] or one per tap, or None.",
    )
