"""Gauss quadrature rules of a Doppler spectrum: the few waves that have its autocorrelation.

A rule's nodes are frequencies, as shares of the spectrum's edge frequency, and its weights are
their powers. "Cycles" are cycles of that edge frequency.
"""

from __future__ import annotations

import bisect
import functools

import numpy as np
from scipy import linalg, special

from .._array import Array
from .._backends import numpy_ops
from .._model.doppler import DopplerSpectrum

_MAX_NODES, _MAX_TIGHT_NODES = 112, 256
_SPARE_NODES = 32  # A rule with this many more stands for the spectrum itself.


def max_nodes(spectrum: DopplerSpectrum) -> int:
    """Of a rule. A window with more cycles than that covers takes an FFT."""
    return _MAX_TIGHT_NODES if spectrum.is_tight else _MAX_NODES


@functools.cache
def _recurrence(spectrum: DopplerSpectrum) -> Array:
    """The three-term recurrence of the spectrum's orthogonal polynomials (Stieltjes)."""
    angles, shares = np.pi * (np.arange(8192) + 0.5) / 8192, np.ones(1)
    if spectrum.is_tight and spectrum.name != "jakes":  # Even angles are exact for Jakes alone.
        nodes, shares = special.roots_legendre(1024)
        angles = np.pi * (nodes + 1) / 2
    x = np.cos(angles)
    sines = np.sqrt((1 - x) * (1 + x)) if spectrum.is_tight else np.sin(angles)
    current = np.sqrt(spectrum.density(numpy_ops, x) * sines * shares)
    current, previous = current / np.linalg.norm(current), np.zeros_like(x)
    terms = [0.0]
    for _ in range(max_nodes(spectrum) + _SPARE_NODES):
        following = x * current - terms[-1] * previous
        terms.append(float(np.linalg.norm(following)))
        current, previous = following / terms[-1], current
    return np.array(terms[1:])


@functools.cache
def gauss_rule(spectrum: DopplerSpectrum, size: int) -> tuple[Array, Array]:
    """Ascending nodes, and weights that sum to 1."""
    nodes, vectors = linalg.eigh_tridiagonal(np.zeros(size), _recurrence(spectrum)[: size - 1])
    return nodes, vectors[0] ** 2


@functools.cache
def rule_span(spectrum: DopplerSpectrum, size: int) -> float:
    """The cycles over which the rule with `size` nodes is within half the tolerance."""
    cycles = np.linspace(0, 0.1 + size / 2.5, 2048)

    def modelled(size: int) -> Array:
        nodes, weights = gauss_rule(spectrum, size)
        return np.cos(2 * np.pi * np.outer(cycles, nodes)) @ weights

    # The closed forms of the spectra that are cut off are not accurate enough for a tight rule.
    true = modelled(size + _SPARE_NODES) if spectrum.is_tight else spectrum.autocorrelation(cycles)
    wrong = np.abs(modelled(size) - true) > spectrum.tolerance / 2
    return float(cycles[np.argmax(wrong) - 1] if wrong.any() else cycles[-1])


def rule_size(spectrum: DopplerSpectrum, cycles: float) -> int | None:
    """The fewest nodes, from two on, that cover `cycles`. None if `max_nodes` do not."""
    sizes = range(2, max_nodes(spectrum) + 1)
    index = bisect.bisect_left(sizes, cycles, key=lambda size: rule_span(spectrum, size))
    return sizes[index] if index < len(sizes) else None
