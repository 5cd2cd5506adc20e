"""The numbers of one profile, checked. `profile.py` gives them their public face.

What works on a profile's numbers takes its `Taps`, and so can serve the profile's own methods.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._array import Array
from .decay import Decay, checked_coefficients
from .delay_spread import rms_spread
from .keywords import refuse_variable
from .tap_matrices import TapMatrices

MAX_TAPS = 10_000
FIELDS = ("delays", "powers", "r_tx", "r_rx", "k_factor")
PANEL_FIELDS = {"r_tx_vertical": 0, "r_rx_vertical": 0, "xpr": 1}  # With their defaults.
ALL_FIELDS = (*FIELDS, *PANEL_FIELDS)
COEFFICIENTS = ("r_tx", "r_rx", "r_tx_vertical", "r_rx_vertical")

Coefficients: TypeAlias = "ArrayLike | Decay"


@dataclass(frozen=True, eq=False)
class Taps:
    """`fields` has an array [taps] for each of `ALL_FIELDS`. None may be changed."""

    fields: Mapping[str, Array]
    matrices: TapMatrices | None = None  # They replace the coefficients, which then describe them.
    nominal_spread: float | None = None  # The seconds that a standard profile is named for.

    def __post_init__(self) -> None:
        if self.matrices is not None and len(self.matrices.rays) != self.count:
            raise ValueError(
                f"A profile must have one tap for each of its {len(self.matrices.rays)} matrices, "
                f"got {self.count}."
            )

    @property
    def count(self) -> int:
        return len(self.fields["delays"])

    @property
    def are_paths(self) -> bool:
        """Whether the rays are the paths of one measured place."""
        return self.matrices is not None and self.matrices.are_paths

    @property
    def panel_fields_in_use(self) -> list[str]:
        """The names in `PANEL_FIELDS` whose values are not all at their default."""
        return [name for name, usual in PANEL_FIELDS.items() if (self.fields[name] != usual).any()]

    def key(self) -> tuple[bytes, ...]:
        """Equal for taps that draw the same."""
        carried = () if self.matrices is None else self.matrices.key()
        return *(values.tobytes() for values in self.fields.values()), *carried

    def reversed(self) -> Taps:
        """Those of the link in the other direction."""
        fields = dict(self.fields)
        for ending in ("", "_vertical"):
            tx, rx = f"r_tx{ending}", f"r_rx{ending}"
            fields[tx], fields[rx] = fields[rx].conj() + 0, fields[tx].conj() + 0
        return Taps(fields, self.matrices and self.matrices.transposed(), self.nominal_spread)

    def summary(self) -> str:
        delays = self.fields["delays"]

        def over_delay(name: str) -> str:
            values = self.fields[name]
            if (values == values[0]).all():
                return f"{name} {values[0]:.3g}"
            first, last = values[np.argsort(delays, kind="stable")][[0, -1]]
            return f"{name} {first:.3g} .. {last:.3g}"

        taps = "1 tap" if self.count == 1 else f"{self.count} taps"
        if num_rician := np.count_nonzero(self.fields["k_factor"]):
            taps += f" ({num_rician} {'paths' if self.are_paths else 'Rician'})"
        if self.matrices is not None:
            spatial = "matrices for {}×{} antennas".format(*self.matrices.antennas)
        else:
            spatial = ", ".join(map(over_delay, ["r_tx", "r_rx", *self.panel_fields_in_use]))
        spread = rms_spread(delays, self.fields["powers"])
        return f"{taps}, rms delay spread {spread * 1e9:.4g} ns, {spatial}"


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


def ray_share(k_factor: Array) -> Array:
    """The share `k / (1 + k)` of a tap's power that is in its plane wave."""
    return 1 - 1 / (1 + k_factor)


def checked_fields(
    delays: ArrayLike,
    powers: ArrayLike,
    r_tx: Coefficients,
    r_rx: Coefficients,
    k_factor: ArrayLike,
    r_tx_vertical: Coefficients = 0.0,
    r_rx_vertical: Coefficients = 0.0,
    xpr: ArrayLike = 1.0,
    *,
    normalize: bool,
) -> dict[str, Array]:
    """The fields of `Taps`, from the arguments of `CorrelationDelayProfile`."""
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
    return {field: values[field] + 0 for field in ALL_FIELDS}


def exponential_taps(delay_spread: float, tap_spacing: float) -> tuple[Array, Array]:
    """Even delays out to ten spreads, and falling powers that have exactly this rms spread."""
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
        return np.zeros(1), np.ones(1)
    index = np.arange(max(math.ceil(10 * ratio - 1e-9), 1) + 1.0)
    step = brentq(lambda q: rms_spread(index, q**index) - ratio, 0, 1, xtol=1e-300, maxiter=2000)
    return index * spacing, step**index
