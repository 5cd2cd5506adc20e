"""Doppler spectra.

A spectrum is even, and is a function of `x` from -1 to 1. Its edge frequency, at `x = 1`, is
`reach` times the maximum Doppler frequency. "Cycles" are cycles of that edge frequency.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from .._array import Array
from .._backends import Ops, Tensor

DopplerName = Literal["jakes", "flat", "gaussian", "bell"]

# The most that the autocorrelation of a window may be off, by default, in each precision.
DEFAULT_TOLERANCE = {"float32": 1e-9, "float64": 1e-12}
LEAST_TOLERANCE = 2e-13  # The tables of a window are worked out in double precision.

_TIGHT = 1e-4  # Below this, the closed forms of the spectra that are cut off do not serve.
_SIGMAS = 5.0  # The Gaussian spectrum is cut here, which drops 6e-7 of its power.
_BELL = 15.0  # 1 / (1 + 9 (f / fd)²) with f = 5 fd x.


@dataclass(frozen=True, eq=False)
class DopplerSpectrum:
    """A spectrum's density, the quantiles of its positive half, and its autocorrelation."""

    name: str
    reach: float
    density: Callable[[Ops, Tensor], Tensor]
    quantile: Callable[[Ops, Tensor], Tensor]
    autocorrelation: Callable[[Array], Array]
    tolerance: float = DEFAULT_TOLERANCE["float32"]  # To which windows follow it.

    @property
    def is_tight(self) -> bool:
        return self.tolerance < _TIGHT

    def __reduce__(self) -> tuple[Any, ...]:
        return spectrum_within, (self.name, self.tolerance)


@functools.cache
def spectrum_within(name: str, tolerance: float) -> DopplerSpectrum:
    """Always the same object, as tables are cached by it."""
    usual, tolerance = SPECTRA[name], max(tolerance, LEAST_TOLERANCE)
    return (
        usual if tolerance == usual.tolerance else dataclasses.replace(usual, tolerance=tolerance)
    )


def _bell_autocorrelation(cycles: Array) -> Array:
    # The whole bell gives an exponential; the tails that were cut off are subtracted.
    a, b = np.maximum(2 * np.pi * np.abs(cycles), 1e-12), 1 / _BELL
    near = np.minimum(a, 5000.0)
    upper = np.exp(-near * b) * special.exp1(-1j * near * (1 - 1j * b))
    lower = np.exp(near * b) * special.exp1(-1j * near * (1 + 1j * b))
    tail = np.where(a < 5000, ((upper - lower) / (2j * b)).real, -np.sin(a) / (a * (1 + b * b)))
    return (np.pi / (2 * b) * np.exp(-a * b) - tail) * b / math.atan(_BELL)


SPECTRA = {
    spectrum.name: spectrum
    for spectrum in (
        DopplerSpectrum(
            "jakes",
            1.0,
            lambda xp, x: (1 / math.pi) / xp.sqrt((1 - x) * (1 + x)),
            lambda xp, q: xp.sin(q * (math.pi / 2)),
            lambda cycles: special.j0(2 * np.pi * cycles),
        ),
        DopplerSpectrum(
            "flat",
            1.0,
            lambda xp, x: xp.ones_like(x) / 2,
            lambda xp, q: q,
            lambda c: np.sinc(2 * c),
        ),
        DopplerSpectrum(
            "gaussian",  # Its standard deviation is that of Jakes, fd / sqrt(2).
            _SIGMAS / math.sqrt(2),
            lambda xp, x: xp.exp(x * x * (-(_SIGMAS**2) / 2)) * (_SIGMAS / math.sqrt(2 * math.pi)),
            lambda xp, q: xp.erfinv(q * math.erf(_SIGMAS / math.sqrt(2))) * (2**0.5 / _SIGMAS),
            lambda cycles: np.exp(-2 * (np.pi * cycles / _SIGMAS) ** 2),
        ),
        DopplerSpectrum(
            "bell",
            5.0,
            lambda xp, x: (_BELL / (2 * math.atan(_BELL))) / (1 + x * x * _BELL**2),
            lambda xp, q: xp.tan(q * math.atan(_BELL)) / _BELL,
            _bell_autocorrelation,
        ),
    )
}
