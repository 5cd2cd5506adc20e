"""The power, coefficients and K-factor of one tap, from its samples."""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from .._model.correlation import diagonal, lag_one
from .._theory.bounds import eigenvalues
from .._theory.matching import by_determinant

MAPPINGS = ("complex", "paper")

# A plane wave must hold this share of a tap's power (K = 0.4). A sum of 20 rays, which is how
# 3GPP's models make a Rayleigh tap, looks like a share of 0.22.
_LEAST_RAY = 0.285
_STANDARD_ERRORS = 5.0


def _covariances(samples: Array, noise: float) -> tuple[Array, Array]:
    """`E[Hᴴ H] / N_r` and `E[H Hᴴ] / N_t`, less the noise."""
    _, rows, streams = samples.shape
    by_row, by_column = samples.reshape(-1, streams), samples.swapaxes(1, 2).reshape(-1, rows)
    tx = by_row.conj().T @ by_row / len(by_row)
    rx = by_column.T @ by_column.conj() / len(by_column)
    return tx - noise * np.eye(streams), rx - noise * np.eye(rows)


def _neighbours(matrix: Array) -> complex:
    power = np.maximum(diagonal(matrix), 0)
    scale = math.sqrt(power[1:].sum() * power[:-1].sum())
    r = complex(lag_one(matrix)) / scale if scale else 0j
    return r / max(abs(r), 1)


def _determinant_match(matrix: Array) -> float:
    size = np.sqrt(np.maximum(diagonal(matrix), 0))
    return by_determinant(eigenvalues(matrix / np.outer(size, size))) if size.all() else 1.0


def _ray_share(samples: Array, noise: float, groups: int) -> float:
    """The share `s` of power in a plane wave, from `E|h|⁴ = (2 - s²) (E|h|²)²`, or 0 if unclear."""
    power = np.abs(samples.reshape(groups, -1, samples[0].size)) ** 2
    mean = power.mean((0, 1))
    if groups < 8 or not mean.all() or mean.mean() <= noise:
        return 0.0
    relative = power / mean
    kurtosis = (relative**2).mean()
    influence = (relative**2 - 2 * kurtosis * relative).mean((1, 2))
    # A small sample hides its own tails, so the error is at least that of independent Gaussians.
    error = max(influence.std() / math.sqrt(groups), 2 / math.sqrt(groups * mean.size))
    if 2 - kurtosis < _STANDARD_ERRORS * error:
        return 0.0
    return min(math.sqrt(2 - kurtosis) / (1 - noise / mean.mean()), 1.0)


def describe_tap(
    samples: Array, mapping: str, groups: int, noise: float = 0.0
) -> tuple[complex, complex, float]:
    """`r_tx`, `r_rx` and K from samples [n, N_r, N_t], in `groups` runs that are independent."""
    samples = samples.astype(np.complex128)
    matrices = _covariances(samples, noise)
    if mapping == "paper":
        return _determinant_match(matrices[0]), _determinant_match(matrices[1]), 0.0
    totals = [_neighbours(matrix) for matrix in matrices]
    share = _ray_share(samples, noise, groups)
    # A wave that changes direction between snapshots is not one that the model can hold.
    steady = min((abs(r) for r, m in zip(totals, matrices, strict=True) if len(m) > 1), default=1)
    share = share if share < steady + 0.02 else steady
    if share < _LEAST_RAY:
        return totals[0], totals[1], 0.0
    if share > 1 - 1e-6:
        return *(r / abs(r) if r else 0j for r in totals), math.inf  # type: ignore[return-value]
    # Take the wave's part out. A trace of magnitude stays, as the phase gives its direction.
    r_tx, r_rx = (
        r / abs(r) * max((abs(r) - share) / (1 - share), 1e-6) if r else 0j for r in totals
    )
    return r_tx, r_rx, share / (1 - share)
