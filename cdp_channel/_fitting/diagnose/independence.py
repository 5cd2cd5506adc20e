"""How many snapshots differ from one another. Slow fading and repeats count as fewer."""

from __future__ import annotations

import numpy as np

from ..._array import Array
from ..._model.correlation import adjoint
from ..data.shapes import evenly_spaced
from ..estimate.line_of_sight import correlation_time

_FADING_VARIANCE = 0.1  # Of a magnitude at unit power. Rayleigh fading has 0.21.
_FADING_DB = 3.0  # The deviation of a power that fades as one. Rayleigh fading has 5.6 dB.
# The limits below were tuned.
_CHANGE_AT_REST = 0.25  # The variance between snapshots, over that within their shared pattern.
_NEAR, _VERY_NEAR = 1 / 3, 1 / 5  # Of the model's median distance, and of a near one.
_ONE_DIRECTION = 1e-6  # A near distance below this means that the model has only one.
_NEARLY_ALL = 0.9  # Of the pairs of snapshots.
_MANY_REPEATS, _MOST_NEIGHBOURS = 0.3, 0.5


def is_at_rest(h: Array) -> bool:
    """Whether snapshots [n, antenna pairs, frequencies or taps] show one place.

    They then share their pattern of magnitudes, whatever their phases and timing. Either the whole
    snapshot or, as with automatic gain control, each antenna pair may change its level.
    """
    sizes = np.abs(h[evenly_spaced(len(h), 200)]).astype(float)
    whole, by_pair = (
        sizes / np.sqrt(np.maximum(np.mean(sizes**2, axes, keepdims=True), 1e-300))
        for axes in ((1, 2), (2,))
    )
    if whole.var(0).mean() > _FADING_VARIANCE:  # A filter gives fading a shared pattern too.
        return False
    patterns = (whole, by_pair) if sizes.shape[2] > 1 else (whole,)
    return any(x.var(0).mean() <= _CHANGE_AT_REST * x.mean(0).var() for x in patterns)


def power_fades(h: Array) -> bool:
    power = np.mean(np.abs(h.reshape(len(h), -1)) ** 2, 1, dtype=float)
    return bool(np.std(10 * np.log10(power + 1e-300)) > _FADING_DB)


def independent_count(h: Array) -> float:
    """From the autocorrelation over the snapshots of `h`."""
    flat = h.reshape(len(h), -1)
    strongest = np.argsort(-flat.var(0))[:16]
    return len(h) / correlation_time(flat[:, strongest].astype(complex))


def _directions(h: Array) -> Array:
    flat = h.reshape(len(h), -1).astype(np.complex128)
    flat = flat[np.abs(flat).any(1)]
    return flat / np.linalg.norm(flat, axis=1, keepdims=True)


def _distances(h: Array) -> Array:
    """`1 - |cos|²` of the angle between each two snapshots."""
    flat = _directions(h)
    return 1 - np.abs((flat @ adjoint(flat))[np.triu_indices(len(flat), 1)]) ** 2


def effective_snapshots(h: Array, draws: Array, count: int, has_one_power: bool) -> float:
    """Of `count` snapshots, of which `h` are some. It also sees repeats that are far apart.

    It goes by how much more often two snapshots are near copies than two `draws` of the model are.
    With `has_one_power`, the power of a snapshot is not meant to fade.
    """
    of_source = _distances(h[np.random.default_rng(2).permutation(len(h))[:600]])
    of_model = _distances(draws[:300])
    if not of_source.size:
        return 1.0
    near = _NEAR * np.median(of_model)
    if near < _ONE_DIRECTION and has_one_power:
        return float(count)
    if near < _ONE_DIRECTION or (np.mean(of_source < near) > _NEARLY_ALL and power_fades(h)):
        # All snapshots point one way, so only their power tells them apart.
        power = np.sum(np.abs(h) ** 2, (1, 2, 3))
        change = np.sum(np.diff(power) ** 2) / max(2 * power.var() * power.size, 1e-300)
        # The count for a first-order process whose neighbours correlate by 1 - change.
        return float(np.clip(power.size * change / max(2 - change, 1), 1, count))
    repeats = max(np.mean(of_source < near) - 2 * np.mean(of_model < near), 0)
    # Data with fewer dimensions than the model has near pairs too. But those are not most
    # pairs, nor neighbours in time, nor mostly much nearer still.
    flat = _directions(h)
    neighbours = 1 - np.abs(np.sum(flat[1:] * flat[:-1].conj(), 1)) ** 2
    are_copies = (
        repeats > _MANY_REPEATS
        or np.mean(neighbours < near) > _MOST_NEIGHBOURS
        or np.mean(of_source < _VERY_NEAR * near) > repeats / 2
    )
    return max(1 / (1 / count + (repeats if are_copies else 0)), 1.0)
