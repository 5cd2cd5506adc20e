"""Gauss quadrature rules of a Doppler spectrum: the few waves that have its autocorrelation.

A rule's nodes are frequencies, as shares of the spectrum's edge frequency, and its weights are
their powers. "Cycles" are cycles of that edge frequency.
"""

from __future__ import annotations

import bisect
import functools

import numpy as np
from scipy import linalg

from .._array import Array
from .._backends import numpy_ops
from .._model.doppler import DopplerSpectrum

TOLERANCE = 5e-5  # The most that a rule's autocorrelation may be off.
MAX_NODES = 112


@functools.cache
def _recurrence(spectrum: DopplerSpectrum) -> Array:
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
def gauss_rule(spectrum: DopplerSpectrum, size: int) -> tuple[Array, Array]:
    """Ascending nodes, and weights that sum to 1."""
    nodes, vectors = linalg.eigh_tridiagonal(np.zeros(size), _recurrence(spectrum)[: size - 1])
    return nodes, vectors[0] ** 2


@functools.cache
def rule_span(spectrum: DopplerSpectrum, size: int) -> float:
    """The number of cycles over which the rule with `size` nodes is within `TOLERANCE`."""
    nodes, weights = gauss_rule(spectrum, size)
    cycles = np.linspace(0, 0.1 + size / 2.5, 2048)
    modelled = np.cos(2 * np.pi * np.outer(cycles, nodes)) @ weights
    wrong = np.abs(modelled - spectrum.autocorrelation(cycles)) > TOLERANCE
    return float(cycles[np.argmax(wrong) - 1] if wrong.any() else cycles[-1])


def rule_size(spectrum: DopplerSpectrum, cycles: float) -> int | None:
    """The fewest nodes, from two on, that cover `cycles`. None if `MAX_NODES` do not."""
    sizes = range(2, MAX_NODES + 1)
    index = bisect.bisect_left(sizes, cycles, key=lambda size: rule_span(spectrum, size))
    return sizes[index] if index < len(sizes) else None
