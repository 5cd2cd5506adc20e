"""The strongest directions of many samples."""

from __future__ import annotations

import numpy as np

from ..._array import Array


def strongest(observations: Array, rank: int, rounds: int) -> tuple[Array, Array]:
    """Up to `rank` rising eigenvalues, with vectors, of the covariance of observations [n, size].

    Subspace iteration finds them in `rounds` passes, so that no matrix [size, size] is made.
    """
    size = observations.shape[1]
    if size <= rank:
        basis = np.eye(size, dtype=observations.dtype)
    else:
        basis = np.random.default_rng(0).standard_normal((size, rank)).astype(observations.dtype)
        for _ in range(rounds):
            basis = np.linalg.qr(observations.T @ (observations @ basis.conj()).conj())[0]
    inside = (observations @ basis.conj()).astype(np.complex128)
    values, vectors = np.linalg.eigh(inside.T @ inside.conj() / len(observations))
    return values, basis @ vectors
