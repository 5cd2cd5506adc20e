"""A weighted mix of profiles."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._array import Array
from .profile import CorrelationDelayProfile, ProfileChanges, require_profile
from .taps import sums_to_one

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.

MAX_MEMBERS = 100_000
MAX_TAPS = 5_000_000  # Of all members, each counted as long as the longest.


class Ensemble:
    """A weighted mix of profiles, from which each example of a batch and each link draws one.

    Use it to train or test a receiver on many channels at once. It can be passed wherever
    channels are drawn from a profile. Its profiles are called members, and may differ in every
    field. Shorter ones are padded with taps of no power at delay 0. An ensemble is immutable and
    hashable.

    Args:
        profiles: The members. There are at most 100,000, and their count times the taps of the
            longest is at most 5,000,000.
        weights: How often each member is drawn, on any linear scale. By default all alike.

    Examples:
        >>> import cdp_channel as cdp
        >>> members = [cdp.CorrelationDelayProfile.standard(name) for name in ("EPA", "ETU")]
        >>> cdp.Ensemble(members, weights=[3, 1]).weights
        array([0.75, 0.25])
    """

    # Users' pickles name this module and these two attributes.
    _profiles: tuple[CorrelationDelayProfile, ...]
    _weights: Array

    def __init__(
        self, profiles: Iterable[CorrelationDelayProfile], weights: ArrayLike | None = None
    ) -> None:
        if not isinstance(profiles, Iterable) or isinstance(profiles, str):
            raise ValueError(f"profiles must be a list of profiles, got {_checks.brief(profiles)}.")
        listed = enumerate(itertools.islice(profiles, MAX_MEMBERS + 1))
        members = tuple(require_profile(f"profiles[{i}]", profile) for i, profile in listed)
        if not 1 <= len(members) <= MAX_MEMBERS:
            raise ValueError(
                f"profiles must hold 1 to {MAX_MEMBERS:,} members, "
                f"got {'more' if members else 'none'}."
            )
        self.__dict__["_profiles"] = members
        _checks.whole_number(
            "Members × the most taps", len(members) * self.num_taps, maximum=MAX_TAPS
        )
        if len(sizes := {profile.antennas for profile in members} - {None}) > 1:
            raise ValueError(
                f"profiles that carry matrices must agree in their antennas, got {sizes}."
            )
        shares = np.ones(len(members)) if weights is None else _checks.finite("weights", weights)
        if shares.shape != (len(members),):
            raise ValueError(
                f"weights must have one value for each of the {len(members):,} profiles, "
                f"got shape {shares.shape}."
            )
        if shares.min() < 0 or not shares.any():
            raise ValueError(
                f"weights must be linear, not negative and not all 0, got {_checks.brief(shares)}."
            )
        shares = shares.astype(float)
        if shares.max() > 1 or not sums_to_one(shares):
            shares = shares / shares.max() / (shares / shares.max()).sum()
        self.__dict__["_weights"] = shares + 0

    @property
    def profiles(self) -> tuple[CorrelationDelayProfile, ...]:
        """The members. The label `member` is an index into these."""
        return self._profiles

    @property
    def weights(self) -> Array:
        """The probability with which each member is drawn, [members]."""
        return _checks.frozen(self._weights)

    @functools.cached_property
    def num_taps(self) -> int:
        """The number of taps of the longest member, which is that of every draw."""
        return max(profile.num_taps for profile in self._profiles)

    def replace(self, **changes: Unpack[ProfileChanges]) -> Ensemble:
        """A copy of this ensemble in which some fields of every member have other values.

        Args:
            **changes: Any of the arguments of `CorrelationDelayProfile`, such as `r_rx=0.7`.

        Returns:
            The new ensemble, with the same weights.

        Examples:
            >>> import cdp_channel as cdp
            >>> mix = cdp.Ensemble([cdp.CorrelationDelayProfile([0], [1])])
            >>> mix.replace(r_rx=0.7).profiles[0].r_rx
            array([0.7])
        """
        members = (profile.replace(**changes) for profile in self._profiles)
        return Ensemble(members, self._weights) if changes else self

    def reversed(self) -> Ensemble:
        """The ensemble of the links in the other direction.

        Returns:
            An ensemble of each member's `reversed()`, with the same weights.

        Examples:
            >>> import cdp_channel as cdp
            >>> mix = cdp.Ensemble([cdp.CorrelationDelayProfile([0], [1], r_tx=0.5)])
            >>> mix.reversed().profiles[0].r_rx
            array([0.5])
        """
        return Ensemble([profile.reversed() for profile in self.profiles], self.weights)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"An ensemble is immutable, so {name} cannot be set. Make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _key(self) -> tuple[Any, ...]:
        return self._weights.tobytes(), self._profiles

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ensemble) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        spreads = [profile.rms_delay_spread * 1e9 for profile in self._profiles]
        return (
            f"<Ensemble: {len(spreads):,} profile{'s' if len(spreads) > 1 else ''} of up to "
            f"{self.num_taps} taps, rms delay spread {min(spreads):.4g} to {max(spreads):.4g} ns>"
        )


ProfileOrEnsemble: TypeAlias = CorrelationDelayProfile | Ensemble
# One for all links, a list, or a table `[num_rx][num_tx]`.
LinkProfiles: TypeAlias = (
    ProfileOrEnsemble | Sequence[ProfileOrEnsemble] | Sequence[Sequence[ProfileOrEnsemble]]
)


def require_profile_or_ensemble(name: str, value: Any) -> ProfileOrEnsemble:
    return value if isinstance(value, Ensemble) else require_profile(name, value)


def members(profile: ProfileOrEnsemble) -> tuple[CorrelationDelayProfile, ...]:
    return profile.profiles if isinstance(profile, Ensemble) else (profile,)


def weights(profile: ProfileOrEnsemble) -> Array:
    return profile.weights if isinstance(profile, Ensemble) else np.ones(1)
