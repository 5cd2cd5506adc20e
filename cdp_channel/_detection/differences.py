"""The distinct differences between two transmitted vectors, and their weights in a union bound."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._array import Array
from .._backends import Ops, Tensor
from .._model.constellations import Alphabet, as_alphabet
from .points import Points

MAX_DIFFERENCES = 2**24
_MAX_POINTS = 1024


@dataclass(frozen=True, eq=False)
class DifferenceHalf:
    """The difference vectors of some of the streams.

    `weights[0]` is how often each occurs, and `weights[1]` its share of bit errors. The weight of
    a whole vector is `first[0] second[1] + first[1] second[0]`.
    """

    num_streams: int
    count: int
    vectors: Array  # [streams, count]
    ends: Array  # [2, streams, count]: each entry is the first of these points less the second
    real_vectors: Array  # [2 streams, count], real and imaginary parts alternating
    weights: Array  # [2, count]


def one_stream_differences(alphabet: Alphabet) -> tuple[Array, ...]:
    """Each distinct difference of two points, how often it occurs, its bit errors and its ends."""
    values, labels = np.array(alphabet.points), np.array(alphabet.labels(), np.int8)
    differences = (values[:, None] - values).ravel()
    errors = (labels[:, None] != labels).sum(-1).ravel()
    keys = np.round(differences / (np.abs(differences).max() or 1) * 2**30)
    _, index, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return (
        differences[index],
        np.bincount(inverse) / alphabet.size,
        np.bincount(inverse, errors) / alphabet.size,
        np.array(np.divmod(index, alphabet.size), np.int32),
    )


def _half(
    single: tuple[Array, ...], num_streams: int, bits: int, num_rotations: int
) -> DifferenceHalf:
    differences, frequencies, errors, ends = single
    digits = np.indices([differences.size] * num_streams).reshape(
        num_streams, differences.size**num_streams
    )
    vectors, count = differences[digits], frequencies[digits].prod(0)
    weights = np.stack([count, count * (errors / frequencies)[digits].sum(0) / bits])
    if num_streams and num_rotations > 1:
        # Turning a whole vector changes nothing, so one of each set stands for all.
        lead = vectors[np.argmax(vectors != 0, 0), np.arange(count.size)]
        angle = (np.angle(lead) + 1e-6) % (2 * np.pi)
        keep = angle < 2 * np.pi / num_rotations
        vectors, digits = vectors[:, keep], digits[:, keep]
        weights = (weights * np.where(lead == 0, 1, num_rotations))[:, keep]
    size = weights.shape[1]
    real_vectors = np.stack([vectors.real, vectors.imag], 1).reshape(2 * num_streams, size)
    return DifferenceHalf(num_streams, size, vectors, ends[:, digits], real_vectors, weights)


@functools.cache
def _irregular_alphabet(size: int) -> Alphabet:
    """Points whose differences are all distinct. They stand for points that training may move."""
    return as_alphabet(np.random.default_rng(0).normal(size=(size, 2)) @ [1, 1j])


def differences_like(points: Points) -> Alphabet:
    """An alphabet with the same pairs of points that have the same difference."""
    return points.alphabet if points.tensor is None else _irregular_alphabet(points.alphabet.size)


def real_differences(xp: Ops, parts: tuple[Tensor, Tensor], ends: Tensor) -> Tensor:
    """[..., 2], from the real and imaginary `parts` of the points and indices `ends` [2, ...]."""
    points = xp.stack(parts, 1)
    return xp.take(points, ends[0]) - xp.take(points, ends[1])


@functools.lru_cache(maxsize=8)
def difference_halves(
    alphabet: Alphabet, num_streams: int
) -> tuple[DifferenceHalf, DifferenceHalf]:
    """All difference vectors, as every pairing of a first and a second half."""
    if alphabet.size > _MAX_POINTS:
        raise ValueError(f"A union bound takes at most {_MAX_POINTS} points, got {alphabet.size}.")
    single = one_stream_differences(alphabet)
    if num_streams * math.log2(single[0].size) > math.log2(MAX_DIFFERENCES):
        raise ValueError(
            f"A union bound takes at most {MAX_DIFFERENCES:,} difference vectors, got "
            f"{single[0].size} differences on each of {num_streams} streams. Simulate instead."
        )
    bits, split = num_streams * alphabet.num_bits, num_streams // 2
    num_rotations = 4 if alphabet.is_standard and any(alphabet.im) else 2
    return _half(single, split, bits, num_rotations), _half(single, num_streams - split, bits, 1)
