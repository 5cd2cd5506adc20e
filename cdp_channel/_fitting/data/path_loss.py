"""Taking path loss out of each snapshot, without bending the fading.

Dividing a snapshot by its own power would also flatten its strongest tap and direction, and so
lower their power and correlation. Its size is therefore measured after whitening, in which every
tap and direction counts alike. That is the estimator of Tyler (1987).
"""

from __future__ import annotations

import numpy as np

from ..._array import Array
from ..diagnose.findings import Finding, Findings
from . import subspace

_MIN_DIMENSION = 3.5
_ROUNDS = 4
_MAX_RANK = 96
_WEAKEST = 0.01  # Directions below this share of the strongest may be noise, and count less.
_SNAPSHOTS_PER_VALUE = 8  # From which all the values of a snapshot can be whitened together.


def at_unit_power(h: Array) -> Array:
    """Each snapshot along the first axis, with a mean power of 1."""
    axes = tuple(range(1, h.ndim))
    h = h / np.maximum(np.abs(h).max(axes, keepdims=True), np.finfo(h.dtype).tiny)
    return h / np.sqrt(np.maximum(np.mean(np.abs(h) ** 2, axes, keepdims=True), 1e-30))


def _whitener(observations: Array) -> tuple[Array, float]:
    """Columns that whiten observations [n, size], and about how many directions they keep."""
    values, vectors = subspace.strongest(observations, _MAX_RANK, rounds=2)
    is_kept = values > _WEAKEST / 10 * values[-1]
    values, vectors = values[is_kept], vectors[:, is_kept]
    weights = values / (values + _WEAKEST * values[-1]) ** 2
    shares = weights * values / (weights @ values)
    return (vectors.conj() * np.sqrt(weights)).astype(np.complex64), float(1 / (shares @ shares))


class SnapshotScaler:
    """Learns from a sample [snapshots, antenna pairs, taps or subcarriers], and scales any block.

    `dimension` is the number of independent values from which a snapshot's size is measured.
    """

    def __init__(self, sample: Array) -> None:
        scaled = sample = at_unit_power(sample).astype(np.complex64)
        self._gain = 1.0
        self._joint: Array | None = None
        for _ in range(_ROUNDS):
            self._last, num_last = _whitener(scaled.reshape(-1, scaled.shape[2]))
            by_pair = (scaled @ self._last).swapaxes(1, 2)
            self._pairs, num_pairs = _whitener(by_pair.reshape(-1, scaled.shape[1]))
            white = self._by_axis(scaled)
            self._joint, self.dimension = None, num_last * num_pairs
            # Taps differ in their correlation, which matters where a snapshot has few values.
            if white.shape[1] <= min(_MAX_RANK, len(white) / _SNAPSHOTS_PER_VALUE):
                self._joint, self.dimension = _whitener(white)
            scaled = sample / self.sizes(sample)
        self._gain = float(np.mean(np.abs(scaled) ** 2, dtype=float)) ** -0.5

    def _by_axis(self, h: Array) -> Array:
        return (self._pairs.T @ (h @ self._last)).reshape(len(h), -1)

    def sizes(self, h: Array) -> Array:
        """[snapshots, 1, 1], by which to divide them. The results have a mean power of 1."""
        peaks = np.abs(h).max((1, 2), keepdims=True)
        peaks = np.where(peaks > 0, peaks, 1)
        white = self._by_axis((h / peaks).astype(np.complex64))
        norms = np.linalg.norm(white if self._joint is None else white @ self._joint, axis=1)
        return peaks * np.maximum(norms, 1e-6)[:, None, None] / self._gain

    def __call__(self, h: Array) -> Array:
        return h / self.sizes(h)

    def findings(self) -> Findings:
        too_few = Finding("few_values", count=self.dimension)
        return [Finding("normalized"), too_few if self.dimension < _MIN_DIMENSION else None]
