"""The properties of a channel model: its arguments, and those that Sionna's `TDL` has."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backends import Tensor
from .._model import keywords
from .._model.ensemble import Ensemble, ProfileOrEnsemble
from .._model.links import Links
from .._model.profile import CorrelationDelayProfile
from .seeding import SeededModel
from .versions import installed_sionna

_LATER = ("seed", *(name for name in keywords.NAMES if not name.startswith("num_")))


class ChannelProperties(SeededModel):
    _links: Links
    _num_taps: int

    def _now(self) -> Links:
        """The links with the delays that a call would have now."""
        return self._links

    def _tensor(self, values: Any) -> Tensor:
        context = self._context()
        kind = context.complex_dtype if np.iscomplexobj(values) else context.real_dtype
        return installed_sionna.xp.constant(
            np.asarray(values, kind), like=getattr(self, "_anchor", None)
        )

    @property
    def profile(self) -> ProfileOrEnsemble:
        """The profile that all links share. The `TDL` properties describe it, without `gain_db`."""
        if len(set(self._links.profiles)) > 1:
            raise ValueError("The links of this channel have different profiles. Read profiles.")
        return self._now().profiles[0]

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
        listed, width = self._now().profiles, self.num_tx
        return tuple(listed[i : i + width] for i in range(0, len(listed), width))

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
        """The antennas of each receiver."""
        return self._links.num_rx_ant

    @property
    def num_tx_ant(self) -> int:
        """The antennas of each transmitter."""
        return self._links.num_tx_ant

    @property
    def num_clusters(self) -> int:
        """The length of the tap axis."""
        return self._num_taps

    @property
    def delays(self) -> Tensor:
        """The delay of each tap, in seconds."""
        return self._tensor(self._one_profile().delays)

    @property
    def mean_powers(self) -> Tensor:
        """The linear mean power of each tap."""
        return self._tensor(self._one_profile().powers)

    @property
    def los(self) -> bool:
        """Whether any tap has a plane wave."""
        return self._links.has_rays

    def _first_ray(self, name: str) -> int:
        if not self._one_profile().k_factor.any():
            raise ValueError(f"{name} needs a Rician tap, but los is False. See profile.k_factor.")
        return int(np.flatnonzero(self._one_profile().k_factor)[0])

    @property
    def k_factor(self) -> Tensor:
        """The K-factor of the first Rician tap. As in `TDL`, it raises if there is none."""
        return self._tensor(self._one_profile().k_factor[self._first_ray("k_factor")])

    @property
    def mean_power_los(self) -> Tensor:
        """The power of the plane wave in the first Rician tap."""
        tap, profile = self._first_ray("mean_power_los"), self._one_profile()
        return self._tensor(profile.powers[tap] / (1 + 1 / profile.k_factor[tap]))

    @property
    def delay_spread(self) -> Tensor:
        """Seconds. As in `TDL` the nominal value of a standard profile; otherwise the rms value."""
        self._one_profile()  # Raises if there are several.
        return self._tensor(self._now().table.delay_spreads[0])


def _argument(name: str) -> property:
    def read(model: ChannelProperties) -> Any:
        if name in model.__dict__:
            return model.__dict__[name]
        return model._seed if name == "seed" else model._links.keywords.read(name)

    return property(read, doc="As it was given.")


for _name in _LATER:
    setattr(ChannelProperties, _name, _argument(_name))
