"""Frequency selectivity: how alike a snapshot is at two frequencies, by the distance between them.

Each snapshot is measured by itself, and only the magnitude counts. So a timing offset changes
nothing, and offsets between snapshots cannot pass for a delay spread.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._array import Array
from ..data.band import Band
from ..data.shapes import unevenly_spaced

MAX_ERROR = 0.08  # In the correlation, beyond three standard errors.

_NUM_DISTANCES, _PAIRS_EACH = 7, 8


@dataclass(frozen=True)
class FrequencyPairs:
    """For each of a few distances, pairs of `frequencies` that lie so far apart."""

    frequencies: Array  # Hertz.
    pairs: list[Array]  # Each is [2, n], of indices into `frequencies`.

    @classmethod
    def in_band(cls, band: Band, pairs_each: int = _PAIRS_EACH) -> tuple[FrequencyPairs, Array]:
        """Pairs of measured subcarriers, and where those stand in the band."""
        grid, pairs = band.grid_indices, []
        for step in np.unique(np.geomspace(1, max(grid.size // 2, 1), _NUM_DISTANCES).astype(int)):
            distances = grid[step:] - grid[:-step]
            lower = np.flatnonzero(distances == np.bincount(distances).argmax())
            pairs.append(lower[unevenly_spaced(lower.size, pairs_each)] + np.c_[[0, step]])
        columns = np.unique(np.hstack(pairs))
        indices = [np.searchsorted(columns, pair) for pair in pairs]
        return cls(band.frequencies[columns] * band.bandwidth, indices), columns

    @classmethod
    def for_spread(cls, delay_spread: float) -> FrequencyPairs:
        """Pairs over which a channel with this rms spread goes from alike to unlike."""
        lower = np.arange(_PAIRS_EACH) ** 1.3 / 2
        distances = np.r_[0, np.geomspace(0.01, 0.3, _NUM_DISTANCES)]
        frequencies = (distances[:, None] + lower).ravel() / (delay_spread or 1.0)
        first = np.arange(_PAIRS_EACH)
        return cls(
            frequencies, [first + np.c_[[0, k * _PAIRS_EACH]] for k in range(1, distances.size)]
        )

    def correlations(self, h: Array) -> Array:
        """[snapshots, distances], for responses [snapshots, antenna pairs, frequencies]."""
        h = h / np.maximum(np.abs(h).max((1, 2), keepdims=True), 1e-30)
        found = []
        for pair in self.pairs:
            lower, upper = (h[..., side].reshape(len(h), -1) for side in pair)
            sizes = np.linalg.norm(lower, axis=1) * np.linalg.norm(upper, axis=1)
            found.append(np.abs(np.sum(upper * lower.conj(), 1)) / np.maximum(sizes, 1e-30))
        return np.stack(found, 1).astype(float)

    def mismatch(self, source: Array, model: Array, standard_errors: Array) -> str | None:
        """A sentence if these mean correlations [distances] differ by too much."""
        excess = np.abs(model - source) - 3 * standard_errors
        if excess.max() <= MAX_ERROR:
            return None
        worst = int(excess.argmax())
        hertz = np.ptp(self.frequencies[self.pairs[worst][:, 0]])
        return (
            f"The model's frequency correlation over {hertz / 1e6:.3g} MHz is {model[worst]:.2f}, "
            f"where the source's is {source[worst]:.2f}."
        )
