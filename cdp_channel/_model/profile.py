"""The Correlation Delay Profile as users see it. Its numbers are the `Taps` of `taps.py`."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, TypedDict

from numpy.typing import ArrayLike

from .. import _checks
from .._array import Array
from . import carried_matrices, standards
from .delay_spread import rms_spread
from .tap_matrices import TapMatrices
from .taps import COEFFICIENTS, Coefficients, Taps, checked_fields, exponential_taps, sums_to_one

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.


class ProfileChanges(TypedDict, total=False):
    """The keywords of `replace`."""

    delays: ArrayLike
    powers: ArrayLike
    r_tx: Coefficients
    r_rx: Coefficients
    k_factor: ArrayLike
    r_tx_vertical: Coefficients
    r_rx_vertical: Coefficients
    xpr: ArrayLike
    normalize: bool


class CorrelationDelayProfile:
    """The taps of a MIMO channel, each with a delay, a power and two correlation coefficients.

    A tap is one delayed and fading copy of the signal. Its matrix is
    `H = sqrt(power) A_rx G A_txᴴ`, where `G` has independent Gaussian entries and `A Aᴴ` is the
    correlation matrix at that end of the link: `R[i, j] = r**(i - j)` for `i >= j`. So the
    coefficient `r` is the correlation of neighbouring antennas.

    Taps keep their order and may share a delay. A profile is immutable and hashable.

    Args:
        delays: The delay of each tap in seconds, from 0 to below 1. At most 10,000 taps.
        powers: The linear mean power of each tap.
        r_tx: The coefficient at the transmitter: one number, one for each tap, or a `decay`. It
            is real or complex, with `|r| <= 1`.
        r_rx: The same at the receiver.
        k_factor: The linear Rician K-factor, which is the power of a tap's plane wave over that
            of its scatter. One number or one for each tap. 0 is Rayleigh fading, and `inf` a
            pure ray.
        r_tx_vertical: Like `r_tx`, but from row to row of a transmit `Panel`.
        r_rx_vertical: Like `r_rx`, but from row to row of a receive `Panel`.
        xpr: The linear ratio of scattered power that keeps its polarisation to that which
            changes it, above 0. One number or one for each tap. It acts where a `Panel` has two
            slants.
        normalize: Scale the powers to sum to 1.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile([0, 50e-9], [3, 1], r_rx=[0.9, 0.5])
        >>> profile.powers
        array([0.75, 0.25])
    """

    __slots__ = ("_taps",)
    _taps: Taps

    def __init__(
        self,
        delays: ArrayLike,
        powers: ArrayLike,
        r_tx: Coefficients = 0.0,
        r_rx: Coefficients = 0.0,
        k_factor: ArrayLike = 0.0,
        *,
        r_tx_vertical: Coefficients = 0.0,
        r_rx_vertical: Coefficients = 0.0,
        xpr: ArrayLike = 1.0,
        normalize: bool = True,
    ) -> None:
        given = delays, powers, r_tx, r_rx, k_factor, r_tx_vertical, r_rx_vertical, xpr
        _give(self, Taps(checked_fields(*given, normalize=normalize)))

    @classmethod
    def standard(
        cls,
        name: str,
        delay_spread: float | None = None,
        *,
        r_tx: Coefficients | None = None,
        r_rx: Coefficients | None = None,
        antenna_spacing: float | tuple[float, float] | None = None,
        los: bool = False,
        k_factor_db: float | None = None,
    ) -> CorrelationDelayProfile:
        """A profile from a standard of 3GPP, the ITU or IEEE 802.11n (TGn).

        Args:
            name: Such as "TDL-A", "TDL-C300", "EVA" or "TGn-D". `standard_names()` lists them all.
                Case and separators are ignored, and MATLAB's "Model-D" works too.
            delay_spread: The delay spread in seconds. TDL-A to E and NTN-TDL-A to D need it. The
                others have fixed delays.
            r_tx: The correlation of neighbouring transmit antennas: one number, one for each tap,
                or a `decay`. By default 0, and for TGn what each cluster's angles give.
            r_rx: The same at the receiver.
            antenna_spacing: For TGn only: the spacing in wavelengths, as one number or `(tx, rx)`.
                By default 0.5.
            los: For TGn only: add the line-of-sight ray as the first tap.
            k_factor_db: For 3GPP's profiles that have a ray: its power over the scatter of all
                taps, in decibels. Delays that are not fixed are then scaled again, to an rms spread
                of `delay_spread`.

        Returns:
            The profile, with powers that sum to 1.

        Notes:
            TDL-D and TDL-E have a line of sight. `k_factor_db` changes it as in TR 38.901, 7.7.6.
            By that measure TDL-D has 8.98 dB, though its first tap alone has 13.3 dB.

            In TGn, each tap of each cluster is a tap of its own, with complex coefficients from the
            cluster's Laplacian angles. Those are exact for two antennas only; `CDPChannel.standard`
            and `tgn_corr_mats` give the exact matrices. The ray of `los=True` is at 45 degrees, and
            as in MATLAB has K times the power at delay 0. Model F's passing vehicle and fluorescent
            lights are not modelled.

        Examples:
            >>> import cdp_channel as cdp
            >>> cdp.CorrelationDelayProfile.standard("TDL-D", 30e-9).k_factor[:2].round(2)
            array([21.38,  0.  ])
        """
        spread = None if delay_spread is None else _checks.one_delay("delay_spread", delay_spread)
        taps, nominal = standards.look_up(name, spread, antenna_spacing, los, k_factor_db)
        if antenna_spacing is not None and r_tx is not None and r_rx is not None:
            raise ValueError(
                f"antenna_spacing={antenna_spacing} conflicts with r_tx and r_rx, which replace "
                "the coefficients that it would give."
            )
        given = {key: r for key, r in (("r_tx", r_tx), ("r_rx", r_rx)) if r is not None}
        return with_nominal_spread(cls(**{**taps, **given}), nominal)

    @staticmethod
    def standard_names() -> tuple[str, ...]:
        """The names of all the profiles that `standard` can make.

        Returns:
            The names, as the standards spell them.

        Examples:
            >>> import cdp_channel as cdp
            >>> "EVA" in cdp.CorrelationDelayProfile.standard_names()
            True
        """
        return standards.names()

    @classmethod
    def exponential(
        cls,
        delay_spread: float,
        tap_spacing: float,
        *,
        r_tx: Coefficients = 0.0,
        r_rx: Coefficients = 0.0,
        k_factor: ArrayLike = 0.0,
    ) -> CorrelationDelayProfile:
        """Evenly spaced taps out to ten delay spreads, whose power falls exponentially.

        The rate of the fall is solved for, so that the rms delay spread is exactly the one asked
        for, also on a coarse grid.

        Args:
            delay_spread: The rms delay spread in seconds.
            tap_spacing: The seconds from one tap to the next.
            r_tx: The correlation of neighbouring transmit antennas: one number, one for each tap,
                or a `decay`.
            r_rx: The same at the receiver.
            k_factor: The linear Rician K-factor: one number, or one for each tap.

        Returns:
            The profile, with powers that sum to 1.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.exponential(50e-9, 10e-9)
            >>> profile.num_taps, round(profile.rms_delay_spread * 1e9, 6)
            (51, 50.0)
        """
        return cls(*exponential_taps(delay_spread, tap_spacing), r_tx, r_rx, k_factor)

    def replace(self, **changes: Unpack[ProfileChanges]) -> CorrelationDelayProfile:
        """A copy of this profile in which some fields have other values.

        Args:
            **changes: Any of the constructor's arguments. New powers are normalised if the present
                ones are, unless `normalize` says otherwise. A profile that carries matrices keeps
                them, and so takes no other coefficients or `xpr`.

        Returns:
            The new profile.

        Examples:
            >>> import cdp_channel as cdp
            >>> cdp.CorrelationDelayProfile([0, 50e-9], [3, 1]).replace(r_tx=0.7).r_tx
            array([0.7, 0.7])
        """
        taps = self._taps
        for key in changes:
            if key not in (*taps.fields, "normalize"):
                raise ValueError(
                    f"replace takes {', '.join(taps.fields)} and normalize, got {key!r}."
                )
            if taps.matrices is not None and key in (*COEFFICIENTS, "xpr"):
                raise ValueError(
                    f"{key} cannot be replaced in a profile that carries matrices, as those decide "
                    "its correlation. Make a new profile from its delays and powers."
                )
        normalized = sums_to_one(self.powers)
        arguments: dict[str, Any] = {**taps.fields, "normalize": normalized, **changes}
        copy = with_matrices(type(self)(**arguments), taps.matrices)
        reshaped = "delays" in changes or "powers" in changes
        return copy if reshaped else with_nominal_spread(copy, taps.nominal_spread)

    def with_matrices(
        self,
        *,
        rx_corr_mat: ArrayLike | None = None,
        tx_corr_mat: ArrayLike | None = None,
        spatial_corr_mat: ArrayLike | None = None,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
    ) -> CorrelationDelayProfile:
        """A copy of this profile that carries correlation matrices in place of its coefficients.

        It draws what a channel with these keywords draws, and takes them along into sweeps,
        ensembles, layers and files. It serves only that many antennas, at most 1024 pairs. A
        matrix whose diagonal is not 1 changes the taps' powers.

        Args:
            rx_corr_mat: A matrix in place of `r_rx`: [N_r, N_r], or one for each tap.
            tx_corr_mat: A matrix in place of `r_tx`: [N_t, N_t], or one for each tap.
            spatial_corr_mat: In place of both, the covariance of a tap's matrix flattened row by
                row: [N_r N_t, N_r N_t], or one for each tap.
            num_rx_ant: N_r, unless the matrices give it.
            num_tx_ant: N_t, likewise.

        Returns:
            The new profile. Its `r_tx` and `r_rx` are the correlations of neighbouring antennas.

        Examples:
            >>> import cdp_channel as cdp
            >>> medium = cdp.spatial_corr_mat_3gpp("medium", num_rx_ant=2, num_tx_ant=2)
            >>> eva = cdp.CorrelationDelayProfile.standard("EVA")
            >>> eva.with_matrices(spatial_corr_mat=medium, num_rx_ant=2).antennas
            (2, 2)
        """
        matrices = {"rx": rx_corr_mat, "tx": tx_corr_mat, "spatial": spatial_corr_mat}
        sizes = {"rx": num_rx_ant, "tx": num_tx_ant}
        return profile_of(carried_matrices.from_arguments(self._taps, matrices, sizes))

    def reversed(self) -> CorrelationDelayProfile:
        """The profile of the link in the other direction, whose matrices are the transposes.

        That is not the same as swapping `r_tx` and `r_rx`, which would mirror each direction: the
        coefficients are also conjugated.

        Returns:
            The new profile.

        Examples:
            >>> import cdp_channel as cdp
            >>> cdp.CorrelationDelayProfile([0], [1], r_tx=0.6 + 0.3j).reversed().r_rx
            array([0.6-0.3j])
        """
        return profile_of(self._taps.reversed())

    @property
    def delays(self) -> Array:
        """The delay of each tap in seconds, [taps]."""
        return _checks.frozen(self._taps.fields["delays"])

    @property
    def powers(self) -> Array:
        """The linear mean power of each tap with its plane wave, [taps]."""
        return _checks.frozen(self._taps.fields["powers"])

    @property
    def r_tx(self) -> Array:
        """The correlation of neighbouring transmit antennas, [taps]. Real unless one is complex."""
        return _checks.frozen(self._taps.fields["r_tx"])

    @property
    def r_rx(self) -> Array:
        """The correlation of neighbouring receive antennas, [taps]. Real unless one is complex."""
        return _checks.frozen(self._taps.fields["r_rx"])

    @property
    def r_tx_vertical(self) -> Array:
        """The correlation of neighbouring rows of a transmit `Panel`, [taps]."""
        return _checks.frozen(self._taps.fields["r_tx_vertical"])

    @property
    def r_rx_vertical(self) -> Array:
        """The correlation of neighbouring rows of a receive `Panel`, [taps]."""
        return _checks.frozen(self._taps.fields["r_rx_vertical"])

    @property
    def xpr(self) -> Array:
        """The linear cross-polarisation ratio of each tap's scatter, [taps]."""
        return _checks.frozen(self._taps.fields["xpr"])

    @property
    def antennas(self) -> tuple[int, int] | None:
        """`(num_rx_ant, num_tx_ant)` if the profile serves only those, or else None.

        A fit or `with_matrices` gives a profile that carries a matrix for each tap.
        Those matrices have a size.
        """
        return None if self._taps.matrices is None else self._taps.matrices.antennas

    @property
    def k_factor(self) -> Array:
        """The linear Rician K-factor of each tap, [taps]. It is 0 for Rayleigh fading."""
        return _checks.frozen(self._taps.fields["k_factor"])

    @property
    def num_taps(self) -> int:
        """The number of taps."""
        return self._taps.count

    @property
    def rms_delay_spread(self) -> float:
        """The power-weighted standard deviation of the delays, in seconds."""
        return rms_spread(self.delays, self.powers)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A profile is immutable. Use profile.replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CorrelationDelayProfile) and self._taps.key() == other._taps.key()

    def __hash__(self) -> int:
        return hash(self._taps.key())

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._taps.fields, self._taps.nominal_spread, self._taps.matrices)

    def __repr__(self) -> str:
        return f"<CorrelationDelayProfile: {self._taps.summary()}>"


def taps_of(profile: CorrelationDelayProfile) -> Taps:
    return profile._taps


def _give(profile: CorrelationDelayProfile, taps: Taps) -> CorrelationDelayProfile:
    """Only for a new profile, which no user has seen."""
    object.__setattr__(profile, "_taps", taps)
    return profile


def profile_of(taps: Taps) -> CorrelationDelayProfile:
    return _give(object.__new__(CorrelationDelayProfile), taps)


def with_nominal_spread(
    profile: CorrelationDelayProfile, spread: float | None
) -> CorrelationDelayProfile:
    """Mark a new profile with the delay spread it is named for, which `TDL` reports."""
    checked = None if spread is None else _checks.one_delay("nominal_delay_spread", spread)
    return _give(profile, dataclasses.replace(taps_of(profile), nominal_spread=checked))


def with_matrices(
    profile: CorrelationDelayProfile, matrices: TapMatrices | None
) -> CorrelationDelayProfile:
    """Give a new profile the matrices that it draws with."""
    return _give(profile, dataclasses.replace(taps_of(profile), matrices=matrices))


# Users' pickles name this function, its module and its arguments.
def _rebuild(
    values: dict[str, Any], spread: float | None, matrices: TapMatrices | None = None
) -> CorrelationDelayProfile:
    profile = CorrelationDelayProfile(**values, normalize=False)
    return with_nominal_spread(with_matrices(profile, matrices), spread)


def require_profile(name: str, value: Any) -> CorrelationDelayProfile:
    if not isinstance(value, CorrelationDelayProfile):
        raise ValueError(
            f"{name} must be a CorrelationDelayProfile, got {_checks.brief(value)}. "
            "For a named one, use CorrelationDelayProfile.standard."
        )
    return value
