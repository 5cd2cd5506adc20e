"""Correlation across a uniform linear array from the angles at which waves arrive."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from .. import _checks
from .._array import Array
from .correlation import MAX_ANTENNAS, toeplitz

Distribution = Literal["laplacian", "gaussian", "uniform"]

MAX_APERTURE = 1000.0  # Wavelengths. The cost of the integral grows with it.

# Each density over the offset from the mean in rms spreads, and how far it reaches.
_DENSITIES: dict[str, tuple[Callable[[Array], Array], float]] = {
    "laplacian": (lambda u: np.exp(-math.sqrt(2) * u), 26.0),
    "gaussian": (lambda u: np.exp(-(u**2) / 2), 9.0),
    "uniform": (np.ones_like, math.sqrt(3)),
}


def angular_corr_mat(
    num_ant: int,
    antenna_spacing: float,
    mean_angle: float,
    angular_spread: float,
    distribution: Distribution = "laplacian",
) -> Array:
    """The exact correlation matrix of a linear array, from the angles at which waves arrive.

    It is `R[i, k] = E exp(2πj d (i - k) sin θ)`, for the antenna spacing `d` and the angle `θ`.
    That is for a receiver. A tap is `A_rx G A_txᴴ`, so for a transmitter whose phase along `H`
    advances in the same way, take the conjugate.

    Args:
        num_ant: The number of antennas.
        antenna_spacing: `d`, in wavelengths. The array spans at most 1000 wavelengths.
        mean_angle: The mean of `θ`, in radians from broadside.
        angular_spread: The rms spread of `θ` in radians, before it is cut at π from the mean.
        distribution: That of `θ`: "laplacian", "gaussian" or "uniform".

    Returns:
        A complex matrix [num_ant, num_ant], to pass to a channel as `rx_corr_mat`.

    Examples:
        Waves from all sides give the Bessel function `J0(π (i - k))`:

        >>> from math import pi
        >>> import cdp_channel as cdp
        >>> cdp.angular_corr_mat(3, 0.5, 0.0, pi, "uniform")[0].real.round(4)
        array([ 1.    , -0.3042,  0.2203])
    """
    size = _checks.whole_number("num_ant", num_ant, maximum=MAX_ANTENNAS)
    spacing = _checks.positive("antenna_spacing", antenna_spacing)
    mean = _checks.real_number("mean_angle", mean_angle)
    spread = _checks.real_number("angular_spread", angular_spread)
    density, reach = _DENSITIES[_checks.choice("distribution", distribution, _DENSITIES)]
    hint = "For degrees, pass math.radians(degrees)."
    if abs(mean) > 2 * math.pi + _checks.ROUNDING:
        raise ValueError(f"mean_angle must be in radians, within ±2π, got {mean}. {hint}")
    if not 0 <= spread <= math.pi + _checks.ROUNDING:
        raise ValueError(f"angular_spread must be in radians, from 0 to π, got {spread}. {hint}")
    aperture = spacing * (size - 1)
    if aperture > MAX_APERTURE:
        raise ValueError(
            f"antenna_spacing must be in wavelengths and the array at most {MAX_APERTURE:g} "
            f"long, got {size} antennas at {spacing}."
        )
    reach = min(reach, math.pi / spread) if spread else reach
    num_intervals = 8 + math.ceil(aperture * reach * spread)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    offsets = (np.arange(num_intervals)[:, None] + (nodes + 1) / 2).ravel() * reach / num_intervals
    weights = np.tile(np.tile(weights, num_intervals) * density(offsets), 2)
    phases = 2 * np.pi * spacing * np.sin(mean + spread * np.r_[offsets, -offsets])
    lags = np.array([np.exp(1j * n * phases) @ weights for n in range(size)]) / weights.sum()
    lags[0] = 1
    return toeplitz(lags / np.maximum(np.abs(lags), 1))


def angular_corr_coef(
    antenna_spacing: float,
    mean_angle: float,
    angular_spread: float,
    distribution: Distribution = "laplacian",
) -> complex:
    """The correlation of two neighbouring antennas, from the angles at which waves arrive.

    It is `r = E exp(2πj d sin θ)`, for the antenna spacing `d` and the angle `θ`. A
    profile takes its powers for antennas that are further apart, which serves up to 4 in a row.
    At half a wavelength, the gain of the best beam is then up to 0.4 dB too high. At 8 antennas it
    is up to 1 dB, and at 32 up to 2.8 dB. For such arrays, use `angular_corr_mat`.

    Args:
        antenna_spacing: `d`, in wavelengths.
        mean_angle: The mean of `θ`, in radians from broadside.
        angular_spread: The rms spread of `θ` in radians, before it is cut at π from the mean.
        distribution: That of `θ`: "laplacian", "gaussian" or "uniform".

    Returns:
        The coefficient, to use as a profile's `r_rx`. For the same geometry at a transmitter,
        `r_tx` is its conjugate.

    Examples:
        >>> from math import radians
        >>> import cdp_channel as cdp
        >>> round(abs(cdp.angular_corr_coef(0.5, radians(30), radians(10))), 3)
        0.903
    """
    matrix = angular_corr_mat(2, antenna_spacing, mean_angle, angular_spread, distribution)
    return complex(matrix[1, 0])
