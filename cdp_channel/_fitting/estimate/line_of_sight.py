"""The plane wave in a tap's samples, from their fourth moments.

Gaussian scatter and noise have no fourth cumulant. So along any direction `z = wᴴ h`, a wave `a` of
constant magnitude leaves `E|z|⁴ = 2 (E|z|²)² - |wᴴ a|⁴`, and the cross cumulant of `h` and `z`
gives `a` itself.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from ..._array import Array
from ..data import subspace

# A plane wave must hold this share of a tap's power (K = 0.4). A sum of 20 rays, which is how
# 3GPP's models make a Rayleigh tap, looks like a share of 0.22.
_LEAST_SHARE = 0.285
_STANDARD_ERRORS = 5.0
_DIRECTIONS = 3
_LEAST_SAMPLES = 8
_CONSTANT = 5e-6  # A series that changes by less of its size shows only rounding.
_END_OF_LOBE = 0.05  # Of the autocorrelation.


def correlation_time(series: Array) -> float:
    """How many neighbouring values count as one: the area under the autocorrelation's main lobe.

    `series` is [values], or [values, several series of one process].
    """
    centred = (series - series.mean(0)).reshape(len(series), -1)
    if len(series) < 3 or np.abs(centred).max() <= _CONSTANT * np.abs(series).max():
        return 1.0
    spectrum = np.sum(np.abs(fft.fft(centred, fft.next_fast_len(2 * len(series)), 0)) ** 2, 1)
    lags = fft.ifft(spectrum)[: len(series)]
    lags = np.abs(lags) if np.iscomplexobj(series) else lags.real
    lobe = lags[: np.argmax(lags < _END_OF_LOBE * lags[0])]
    return max(2 * float(lobe.sum() / lags[0]) - 1, 1.0)


def _unscaled_spread(spread: float, dimension: float | None) -> float:
    """The relative variance of a power, as it was before each snapshot was scaled.

    Scaling by a size from `dimension` values makes a wave's power vary, and evens out scatter's.
    """
    if dimension is None or dimension <= 3:
        return spread
    of_wave, of_scatter = 1 / (dimension - 1), (dimension - 1) / (dimension + 1)
    return max((spread - of_wave) / (of_scatter - of_wave), 1e-9)


def find_ray(flat: Array, power: float, scaled_over: float | None) -> Array | None:
    """The wave [pairs] in samples [n, pairs] whose signal has that total power, if it is clear."""
    directions = subspace.strongest(flat, rank=8, rounds=4)[1][:, : -_DIRECTIONS - 1 : -1]
    for z in (flat @ directions.conj()).T:
        squares = np.abs(z) ** 2
        level = squares.mean()
        if len(z) < _LEAST_SAMPLES or level < _LEAST_SHARE * power / 2:
            break
        # For Gaussian samples this is 1, and its logarithm has a standard error of 2 / √n.
        spread = squares.var() / level**2
        error = 2 * math.sqrt(correlation_time(squares) / len(z))
        unscaled = _unscaled_spread(spread, scaled_over)
        if max(spread, unscaled) < math.exp(-_STANDARD_ERRORS * error):
            cumulant = (z.conj() * (squares - 2 * level)) @ flat / len(z)
            ray = cumulant / (level * math.sqrt(1 - spread)) ** 1.5
            ray *= ((1 - unscaled) / (1 - spread)) ** 0.25
            if np.vdot(ray, ray).real >= _LEAST_SHARE * power:
                return ray
    return None
