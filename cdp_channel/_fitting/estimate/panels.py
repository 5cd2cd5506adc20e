"""The panels that samples might come from, for advice after a failed fit."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..._array import Array
from ..._model.correlation import exponential_matrix
from ..._model.panel import Panel
from ..._model.slants import NAMED_SLANTS
from .coefficients import FitTarget, TapSamples, side_covariances

_SLANT_PAIRS = NAMED_SLANTS["cross"], NAMED_SLANTS["VH"]
_SNAPSHOTS = 500
# A layout is worth a try within so many times the best misfit, plus this share of the matrices.
_TIMES_THE_BEST, _SLACK = 2, 0.1


def _misfit(matrices: Array, slants: int, columns: int, rows: int) -> float:
    """How far covariances [taps, n, n] are from exponential ones on this layout."""
    grid = matrices.reshape(-1, slants, columns, rows, slants, columns, rows)
    along_axes = []
    for axis in ("lscrsdr->lcd", "lscrscq->lrq"):
        along = np.einsum(axis, grid)
        size = along.shape[-1]
        step = np.trace(along, -1, 1, 2) * size / max(size - 1, 1) / np.trace(along, 0, 1, 2).real
        along_axes.append(exponential_matrix(step, size))
    # The matrix over slants is free, but all its entries share the same positions.
    across = np.einsum("lscrtcr->lst", grid) / (columns * rows)
    return float(np.linalg.norm(grid - np.einsum("lst,lcd,lrq->lscrtdq", across, *along_axes)))


def _candidates(matrices: Array) -> Iterator[Panel]:
    """The best layout with one slant and with two, the better first."""
    size, best = matrices.shape[-1], []
    for slants in [1] if size % 2 else [1, 2]:
        shapes = [(n, size // slants // n) for n in range(size, 0, -1) if size // slants % n == 0]
        misfits = [round(_misfit(matrices, slants, *shape), 9) for shape in shapes]
        best.append((min(misfits), slants, shapes[int(np.argmin(misfits))]))
    for misfit, slants, (columns, rows) in sorted(best):
        if misfit <= _TIMES_THE_BEST * min(best)[0] + _SLACK * np.linalg.norm(matrices):
            for angles in _SLANT_PAIRS if slants == 2 else [(0.0,)]:
                yield Panel(rows, columns, angles)


def likely_panels(samples: TapSamples) -> list[FitTarget]:
    strongest = np.argsort(-samples.powers)[:8]
    sides = [side_covariances(samples[tap][:_SNAPSHOTS], 0.0) for tap in strongest]
    tx, rx = (np.stack(matrices) / samples.powers.sum() for matrices in zip(*sides, strict=True))
    return [FitTarget("complex", *pair) for pair in itertools.product(*map(_candidates, (rx, tx)))]
