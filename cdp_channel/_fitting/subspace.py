"""The strongest directions of many samples."""

from __future__ import annotations

import numpy as np

from .._array import Array


def strongest(rows: Array, rank: int, rounds: int) -> tuple[Array, Array]:
    """Up to `rank` rising eigenvalues of the covariance of `rows` [n, size], and their vectors.

    Subspace iteration finds them in `rounds` passes, so that no matrix [size, size] is made.
    """
    size = rows.shape[1]
    if size <= rank:
        basis = np.eye(size, dtype=rows.dtype)
    else:
        basis = np.random.default_rng(0).standard_normal((size, rank)).astype(rows.dtype)
        for _ in range(rounds):
            basis = np.linalg.qr(rows.T @ (rows @ basis.conj()).conj())[0]
    inside = (rows @ basis.conj()).astype(np.complex128)
    values, vectors = np.linalg.eigh(inside.T @ inside.conj() / len(rows))
    return values, basis @ vectors
