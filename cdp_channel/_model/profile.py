"""The Correlation Delay Profile."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._array import Array
from . import standards
from .decay import Decay, checked_coefficients
from .delay_spread import rms_spread
from .keywords import refuse_variable
from .tap_matrices import TapMatrices

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.

MAX_TAPS = 10_000
FIELDS = ("delays", "powers", "r_tx", "r_rx", "k_factor")
PANEL_FIELDS = {"r_tx_vertical": 0, "r_rx_vertical": 0, "xpr": 1}  # With their defaults.
COEFFICIENTS = ("r_tx", "r_rx", "r_tx_vertical", "r_rx_vertical")

Coefficients: TypeAlias = "ArrayLike | Decay"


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


def _per_tap(name: str, values: Array, num_taps: int) -> Array:
    if values.ndim == 0:
        return np.full(num_taps, values)
    if values.shape != (num_taps,):
        raise ValueError(
            f"{name} must have one value for each of the {num_taps} delays, "
            f"got shape {values.shape}."
        )
    return values


def _require(name: str, values: Array, good: Array, rule: str, hint: str) -> None:
    if not good.all():
        tap = int(np.argmin(good))
        raise ValueError(f"{name} must be {rule}, got {values[tap]} at tap {tap}. {hint}")


def sums_to_one(powers: Array) -> bool:
    """Whether powers are normalised already. Scaling them again would change their last bits."""
    return bool(abs(powers.sum() - 1) <= 1e-12)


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

    __slots__ = ("_matrices", "_nominal_spread", "_values")
    _values: dict[str, Array]
    _matrices: TapMatrices | None  # They replace the coefficients, which then only describe them.
    _nominal_spread: float | None  # The delay spread that a standard profile is named for.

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
        tau = np.atleast_1d(_checks.finite("delays", delays)).astype(np.float64)
        if tau.ndim != 1 or not 1 <= tau.size <= MAX_TAPS:
            raise ValueError(
                f"delays must be a list of 1 to {MAX_TAPS:,} values, got shape {tau.shape}."
            )
        good = (tau >= 0) & (tau < 1)
        _require("delays", tau, good, "in seconds, from 0 to below 1", "For 30 ns, pass 30e-9.")

        p = np.atleast_1d(_checks.finite("powers", powers)).astype(np.float64)
        p = _per_tap("powers", p, tau.size)
        hint = "For decibels, pass 10 ** (powers_db / 10)."
        _require("powers", p, p >= 0, "linear and not negative", hint)
        _require("powers", p, p < 1e300, "linear and below 1e300", hint)
        if not p.any():
            raise ValueError(f"powers must not all be zero, got {_checks.brief(p)}. {hint}")
        if normalize and not sums_to_one(p):
            p = p / p.sum()

        k = _per_tap("k_factor", _checks.numeric("k_factor", k_factor).astype(float), tau.size)
        hint = "For decibels, pass 10 ** (k_db / 10)."
        _require("k_factor", k, k >= 0, "linear and not negative", hint)

        ratio = _per_tap("xpr", _checks.numeric("xpr", xpr).astype(float), tau.size)
        hint = "For decibels, pass 10 ** (xpr_db / 10)."
        _require("xpr", ratio, ratio > 0, "linear and above 0", hint)

        values = {"delays": tau, "powers": p, "k_factor": k, "xpr": ratio}
        for name, r in zip(COEFFICIENTS, (r_tx, r_rx, r_tx_vertical, r_rx_vertical), strict=True):
            refuse_variable(name, r)
            checked = checked_coefficients(name, r.values_at(tau) if isinstance(r, Decay) else r)
            values[name] = _per_tap(name, checked, tau.size)
        # Adding zero turns -0.0 into 0.0, so that equal profiles have equal bytes.
        object.__setattr__(self, "_values", {f: values[f] + 0 for f in (*FIELDS, *PANEL_FIELDS)})
        object.__setattr__(self, "_matrices", None)
        object.__setattr__(self, "_nominal_spread", None)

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
        from scipy.optimize import brentq

        spread = _checks.one_delay("delay_spread", delay_spread)
        spacing = _checks.positive("tap_spacing", _checks.one_delay("tap_spacing", tap_spacing))
        ratio = spread / spacing
        if 10 * ratio > MAX_TAPS - 1:
            raise ValueError(
                f"delay_spread / tap_spacing must be below {MAX_TAPS // 10} to stay within "
                f"{MAX_TAPS:,} taps, got {spread} / {spacing}."
            )
        if ratio == 0:
            return cls([0.0], [1.0], r_tx, r_rx, k_factor)
        index = np.arange(max(math.ceil(10 * ratio - 1e-9), 1) + 1.0)
        step = brentq(
            lambda q: rms_spread(index, q**index) - ratio, 0, 1, xtol=1e-300, maxiter=2000
        )
        return cls(index * spacing, step**index, r_tx, r_rx, k_factor)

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
        for key in changes:
            if key not in (*self._values, "normalize"):
                raise ValueError(
                    f"replace takes {', '.join(self._values)} and normalize, got {key!r}."
                )
            if self._matrices is not None and key in (*COEFFICIENTS, "xpr"):
                raise ValueError(
                    f"{key} cannot be replaced in a profile that carries matrices, as those decide "
                    "its correlation. Make a new profile from its delays and powers."
                )
        normalized = sums_to_one(self.powers)
        arguments: dict[str, Any] = {**self._values, "normalize": normalized, **changes}
        copy = with_matrices(type(self)(**arguments), self._matrices)
        reshaped = "delays" in changes or "powers" in changes
        return copy if reshaped else with_nominal_spread(copy, self._nominal_spread)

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
        from .binding import profile_with_matrices

        matrices = {"rx": rx_corr_mat, "tx": tx_corr_mat, "spatial": spatial_corr_mat}
        return profile_with_matrices(self, matrices, {"rx": num_rx_ant, "tx": num_tx_ant})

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
        values = dict(self._values)
        for ending in ("", "_vertical"):
            tx, rx = f"r_tx{ending}", f"r_rx{ending}"
            values[tx], values[rx] = values[rx].conj(), values[tx].conj()
        matrices = self._matrices and self._matrices.transposed()
        return _rebuild(values, self._nominal_spread, matrices)

    @property
    def delays(self) -> Array:
        """The delay of each tap in seconds, [taps]."""
        return _checks.frozen(self._values["delays"])

    @property
    def powers(self) -> Array:
        """The linear mean power of each tap with its plane wave, [taps]."""
        return _checks.frozen(self._values["powers"])

    @property
    def r_tx(self) -> Array:
        """The correlation of neighbouring transmit antennas, [taps]. Real unless one is complex."""
        return _checks.frozen(self._values["r_tx"])

    @property
    def r_rx(self) -> Array:
        """The correlation of neighbouring receive antennas, [taps]. Real unless one is complex."""
        return _checks.frozen(self._values["r_rx"])

    @property
    def r_tx_vertical(self) -> Array:
        """The correlation of neighbouring rows of a transmit `Panel`, [taps]."""
        return _checks.frozen(self._values["r_tx_vertical"])

    @property
    def r_rx_vertical(self) -> Array:
        """The correlation of neighbouring rows of a receive `Panel`, [taps]."""
        return _checks.frozen(self._values["r_rx_vertical"])

    @property
    def xpr(self) -> Array:
        """The linear cross-polarisation ratio of each tap's scatter, [taps]."""
        return _checks.frozen(self._values["xpr"])

    @property
    def antennas(self) -> tuple[int, int] | None:
        """`(num_rx_ant, num_tx_ant)` if the profile serves only those, or else None.

        A fit or `with_matrices` gives a profile that carries a matrix for each tap.
        Those matrices have a size.
        """
        return None if self._matrices is None else self._matrices.antennas

    @property
    def k_factor(self) -> Array:
        """The linear Rician K-factor of each tap, [taps]. It is 0 for Rayleigh fading."""
        return _checks.frozen(self._values["k_factor"])

    @property
    def num_taps(self) -> int:
        """The number of taps."""
        return len(self._values["delays"])

    @property
    def rms_delay_spread(self) -> float:
        """The power-weighted standard deviation of the delays, in seconds."""
        return rms_spread(self.delays, self.powers)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A profile is immutable. Use profile.replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _key(self) -> tuple[bytes, ...]:
        carried = () if self._matrices is None else self._matrices.key()
        return *(values.tobytes() for values in self._values.values()), *carried

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CorrelationDelayProfile) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._values, self._nominal_spread, self._matrices)

    def __repr__(self) -> str:
        def over_delay(name: str) -> str:
            values = self._values[name]
            if (values == values[0]).all():
                return f"{name} {values[0]:.3g}"
            first, last = values[np.argsort(self.delays, kind="stable")][[0, -1]]
            return f"{name} {first:.3g} .. {last:.3g}"

        taps = "1 tap" if self.num_taps == 1 else f"{self.num_taps} taps"
        if num_rician := np.count_nonzero(self.k_factor):
            taps += f" ({num_rician} {'paths' if has_paths(self) else 'Rician'})"
        if self.antennas:
            spatial = "matrices for {}×{} antennas".format(*self.antennas)
        else:
            spatial = ", ".join(map(over_delay, ["r_tx", "r_rx", *panel_fields_in_use(self)]))
        return (
            f"<CorrelationDelayProfile: {taps}, "
            f"rms delay spread {self.rms_delay_spread * 1e9:.4g} ns, {spatial}>"
        )


def tap_fields(profile: CorrelationDelayProfile) -> Mapping[str, Array]:
    """The arrays of `FIELDS` and `PANEL_FIELDS`. They are no copies, and must not be changed."""
    return profile._values


def nominal_spread(profile: CorrelationDelayProfile) -> float | None:
    """The delay spread in seconds that a standard profile is named for. Others have none."""
    return profile._nominal_spread


def tap_matrices(profile: CorrelationDelayProfile) -> TapMatrices | None:
    """The matrices that a profile draws with in place of its coefficients, if it has any."""
    return profile._matrices


def has_paths(profile: CorrelationDelayProfile) -> bool:
    """Whether its rays are the paths of one measured place."""
    matrices = tap_matrices(profile)
    return matrices is not None and matrices.are_paths


def with_nominal_spread(
    profile: CorrelationDelayProfile, spread: float | None
) -> CorrelationDelayProfile:
    """Mark a new profile with the delay spread it is named for, which `TDL` reports."""
    checked = None if spread is None else _checks.one_delay("nominal_delay_spread", spread)
    object.__setattr__(profile, "_nominal_spread", checked)
    return profile


def with_matrices(
    profile: CorrelationDelayProfile, matrices: TapMatrices | None
) -> CorrelationDelayProfile:
    """Give a new profile the matrices that it draws with."""
    if matrices is not None and len(matrices.rays) != profile.num_taps:
        raise ValueError(
            f"A profile must have one tap for each of its {len(matrices.rays)} matrices, "
            f"got {profile.num_taps}."
        )
    object.__setattr__(profile, "_matrices", matrices)
    return profile


# Users' pickles name this function, its module and its arguments.
def _rebuild(
    values: dict[str, Any], spread: float | None, matrices: TapMatrices | None = None
) -> CorrelationDelayProfile:
    profile = CorrelationDelayProfile(**values, normalize=False)
    return with_nominal_spread(with_matrices(profile, matrices), spread)


def panel_fields_in_use(profile: CorrelationDelayProfile) -> list[str]:
    """The names in `PANEL_FIELDS` whose values are not all at their default."""
    fields = tap_fields(profile)
    return [name for name, default in PANEL_FIELDS.items() if (fields[name] != default).any()]


def require_profile(name: str, value: Any) -> CorrelationDelayProfile:
    if not isinstance(value, CorrelationDelayProfile):
        raise ValueError(
            f"{name} must be a CorrelationDelayProfile, got {_checks.brief(value)}. "
            "For a named one, use CorrelationDelayProfile.standard."
        )
    return value


def ray_share(k_factor: Array) -> Array:
    """The share `k / (1 + k)` of a tap's power that is in its plane wave."""
    return 1 - 1 / (1 + k_factor)
