"""Correlation matrices, their checks and their factors `A`, with `R = A Aᴴ`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._array import Array

MAX_ANTENNAS = 1024
MAX_MATRIX_SIZE = 4096


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return matrices.conj().swapaxes(-1, -2)


def toeplitz(lags: Array) -> Array:
    """Hermitian Toeplitz matrices `[..., n, n]` from their first columns `[..., n]`."""
    index = np.arange(lags.shape[-1])
    both = np.concatenate([lags[..., :0:-1].conj(), lags], -1)
    return both[..., index[:, None] - index + index[-1]]


def exponential_matrix(r: Any, size: int) -> Array:
    """`R(r)` for each coefficient in `r`."""
    return toeplitz(np.asarray(r)[..., None] ** np.arange(size))


def exponential_factor(r: Any, size: int) -> Array:
    """The triangular factor of `R(r)`: the recursion `h[i] = r h[i-1] + sqrt(1 - |r|²) g[i]`."""
    innovation = np.sqrt(np.maximum(1 - np.abs(r) ** 2, 0))[..., None, None]
    return np.tril(exponential_matrix(r, size)) * np.where(np.arange(size), innovation, 1)


def steering_vector(r: Any, size: int) -> Array:
    """The plane wave that `r` would give at magnitude 1. It is all ones for `r = 0`."""
    r = np.asarray(r)
    direction = np.exp(1j * np.angle(r)) if r.dtype.kind == "c" else np.where(r < 0, -1.0, 1.0)
    return direction[..., None] ** np.arange(size)


def diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1).real


def neighbour_correlation(matrices: Array) -> Array:
    """The sum of the correlations of neighbouring antennas."""
    return np.trace(matrices, -1, -2, -1)


def eigen_factor(matrices: Array) -> Array:
    """The Hermitian root of semidefinite matrices, with their diagonal kept exactly."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.where(values > 1e-15 * values.shape[-1] * values[..., -1:], values, 0)
    root = (vectors * np.sqrt(values)[..., None, :]) @ adjoint(vectors)
    power = np.maximum((np.abs(root) ** 2).sum(-1), np.finfo(float).tiny)
    return root * np.sqrt(np.maximum(diagonal(matrices), 0) / power)[..., None]


def _rounding(matrix: Array) -> float:
    """The most that rounding can have moved an entry, judged by the digits given.

    At least two decimals are assumed, since 0.5 and 1 are typed as exact values. Single
    precision is always allowed for.
    """
    largest = np.abs(matrix).max()
    scale = 10.0 ** np.floor(np.log10(largest) + 1e-3) if largest else 1.0
    for digits in range(2, 6):
        if np.abs(np.round(matrix / scale, digits) - matrix / scale).max() < 1e-7 * largest / scale:
            return scale * 10.0**-digits / (2**0.5 if matrix.dtype.kind == "c" else 2)
    return 1e-6 * largest


def checked_matrix(name: str, value: Any) -> Array:
    """One matrix that is Hermitian and semidefinite within rounding, made exactly Hermitian."""
    given = _checks.finite(name, value, allow_complex=True)
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.size:
        raise ValueError(f"{name} must be a square matrix, got shape {given.shape}.")
    size = _checks.whole_number(f"The size of {name}", len(given), maximum=MAX_MATRIX_SIZE)
    matrix = given.astype(np.complex128) if given.imag.any() else given.real.astype(np.float64)
    rounding = _rounding(matrix)
    skew = np.abs(matrix - adjoint(matrix))
    if skew.max() > 2.001 * rounding:
        i, j = np.unravel_index(np.argmax(skew), skew.shape)
        raise ValueError(
            f"{name} must be Hermitian, got {matrix[i, j]:.6g} at [{i}, {j}] and "
            f"{matrix[j, i]:.6g} at [{j}, {i}]."
        )
    matrix = (matrix + adjoint(matrix)) / 2
    if diagonal(matrix).min() < 0 or not diagonal(matrix).any():
        raise ValueError(
            f"{name} must be positive semidefinite and not zero, got the diagonal "
            f"{_checks.brief(diagonal(matrix))}."
        )
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest < -max(size - 1, 1) * rounding:
        raise ValueError(
            f"{name} must be positive semidefinite, got an eigenvalue of {lowest:.3g}, which is "
            "more than rounding to the digits given explains."
        )
    return matrix


def unit_diagonal(name: str, value: Any) -> Array:
    """A checked covariance matrix, scaled to a correlation matrix."""
    matrix = checked_matrix(name, value)
    size = np.sqrt(diagonal(matrix))
    if not size.all():
        raise ValueError(f"{name} must have power on every antenna, got 0 at {np.argmin(size)}.")
    return matrix / np.outer(size, size)
