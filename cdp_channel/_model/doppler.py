"""Doppler spectra, and the Gauss rules that reproduce their autocorrelation.

A spectrum is even and lies on `x` in [-1, 1], where `x = 1` is `reach` times the maximum Doppler
frequency. "Cycles" are cycles of that edge frequency.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._backends import Ops, Tensor, numpy_ops
from .._checks import Array

TOLERANCE = 5e-5  # The most that a rule's autocorrelation may be off.
MAX_NODES = 112

_SIGMAS = 5.0  # The Gaussian spectrum is cut here, which drops 6e-7 of its power.
_BELL = 15.0  # 1 / (1 + 9 (f / fd)²) with f = 5 fd x.


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectrum's density, the quantiles of its positive half, and its autocorrelation."""

    name: str
    reach: float
    density: Callable[[Ops, Tensor], Tensor]
    quantile: Callable[[Ops, Tensor], Tensor]
    autocorrelation: Callable[[Array], Array]

    def __reduce__(self) -> tuple[Callable[[str], Spectrum], tuple[str]]:
        return _named, (self.name,)


def _named(name: str) -> Spectrum:
    return SPECTRA[name]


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
        Spectrum(
            "jakes",
            1.0,
            lambda xp, x: (1 / math.pi) / xp.sqrt((1 - x) * (1 + x)),
            lambda xp, q: xp.sin(q * (math.pi / 2)),
            lambda cycles: special.j0(2 * np.pi * cycles),
        ),
        Spectrum(
            "flat",
            1.0,
            lambda xp, x: xp.ones_like(x) / 2,
            lambda xp, q: q,
            lambda c: np.sinc(2 * c),
        ),
        Spectrum(
            "gaussian",  # Its standard deviation is that of Jakes, fd / sqrt(2).
            _SIGMAS / math.sqrt(2),
            lambda xp, x: xp.exp(x * x * (-(_SIGMAS**2) / 2)) * (_SIGMAS / math.sqrt(2 * math.pi)),
            lambda xp, q: xp.erfinv(q * math.erf(_SIGMAS / math.sqrt(2))) * (2**0.5 / _SIGMAS),
            lambda cycles: np.exp(-2 * (np.pi * cycles / _SIGMAS) ** 2),
        ),
        Spectrum(
            "bell",
            5.0,
            lambda xp, x: (_BELL / (2 * math.atan(_BELL))) / (1 + x * x * _BELL**2),
            lambda xp, q: xp.tan(q * math.atan(_BELL)) / _BELL,
            _bell_autocorrelation,
        ),
    )
}


@functools.cache
def _recurrence(spectrum: Spectrum) -> Array:
    """The three-term recurrence of the spectrum's orthogonal polynomials (Stieltjes)."""
    angles = np.pi * (np.arange(8192) + 0.5) / 8192
    x = np.cos(angles)
    current = np.sqrt(spectrum.density(numpy_ops, x) * np.sin(angles))
    current, previous = current / np.linalg.norm(current), np.zeros_like(x)
    terms = [0.0]
    for _ in range(MAX_NODES - 1):
        following = x * current - terms[-1] * previous
        terms.append(float(np.linalg.norm(following)))
        current, previous = following / terms[-1], current
    return np.array(terms[1:])


@functools.cache
def gauss_rule(spectrum: Spectrum, size: int) -> tuple[Array, Array]:
    """Ascending nodes, and weights that sum to 1."""
    nodes, vectors = linalg.eigh_tridiagonal(np.zeros(size), _recurrence(spectrum)[: size - 1])
    return nodes, vectors[0] ** 2


@functools.cache
def rule_span(spectrum: Spectrum, size: int) -> float:
    """The number of cycles over which the rule with `size` nodes is within `TOLERANCE`."""
    nodes, weights = gauss_rule(spectrum, size)
    cycles = np.linspace(0, 0.1 + size / 2.5, 2048)
    modelled = np.cos(2 * np.pi * np.outer(cycles, nodes)) @ weights
    wrong = np.abs(modelled - spectrum.autocorrelation(cycles)) > TOLERANCE
    return float(cycles[np.argmax(wrong) - 1] if wrong.any() else cycles[-1])


def rule_size(spectrum: Spectrum, cycles: float) -> int | None:
    """The fewest nodes, from two on, that cover `cycles`. None if `MAX_NODES` do not."""
    sizes = range(2, MAX_NODES + 1)
    index = bisect.bisect_left(sizes, cycles, key=lambda size: rule_span(spectrum, size))
    return sizes[index] if index < len(sizes) else None
