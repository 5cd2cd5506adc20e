"""The distinct differences between two transmitted vectors, and their weights in a union bound."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._array import Array
from .._model.constellations import Alphabet

MAX_DIFFERENCES = 2**24
_MAX_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Half:
    """The difference vectors of some of the streams.

    `weights[0]` is how often each occurs, and `weights[1]` its share of bit errors. The weight of
    a whole vector is `first[0] second[1] + first[1] second[0]`.
    """

    streams: int
    count: int
    vectors: Array  # [streams, count]
    real_vectors: Array  # [2 streams, count], real and imaginary parts alternating
    weights: Array  # [2, count]


def _single_stream(points: Alphabet) -> tuple[Array, Array, Array]:
    values, labels = np.array(points.points), np.array(points.labels(), np.int8)
    gaps = (values[:, None] - values).ravel()
    errors = (labels[:, None] != labels).sum(-1).ravel()
    keys = np.round(gaps / (np.abs(gaps).max() or 1) * 2**30)
    _, index, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return (
        gaps[index],
        np.bincount(inverse) / points.size,
        np.bincount(inverse, errors) / points.size,
    )


def _half(single: tuple[Array, ...], streams: int, bits: int, turns: int) -> Half:
    gaps, often, errors = single
    digits = np.indices([gaps.size] * streams).reshape(streams, gaps.size**streams)
    vectors, count = gaps[digits], often[digits].prod(0)
    weights = np.stack([count, count * (errors / often)[digits].sum(0) / bits])
    if streams and turns > 1:
        # Turning a whole vector changes nothing, so one of each set stands for all.
        lead = vectors[np.argmax(vectors != 0, 0), np.arange(count.size)]
        angle = (np.angle(lead) + 1e-6) % (2 * np.pi)
        keep = angle < 2 * np.pi / turns
        vectors, weights = vectors[:, keep], (weights * np.where(lead == 0, 1, turns))[:, keep]
    size = weights.shape[1]
    real = np.stack([vectors.real, vectors.imag], 1).reshape(2 * streams, size)
    return Half(streams, size, vectors, real, weights)


@functools.lru_cache(maxsize=8)
def difference_halves(points: Alphabet, streams: int) -> tuple[Half, Half]:
    """All difference vectors, as every pairing of a first and a second half."""
    if points.size > _MAX_POINTS:
        raise ValueError(f"A union bound takes at most {_MAX_POINTS} points, got {points.size}.")
    single = _single_stream(points)
    if streams * math.log2(single[0].size) > math.log2(MAX_DIFFERENCES):
        raise ValueError(
            f"A union bound takes at most {MAX_DIFFERENCES:,} difference vectors, got "
            f"{single[0].size} differences on each of {streams} streams. Simulate instead."
        )
    bits, split = streams * points.num_bits, streams // 2
    turns = 4 if points.real_dimensions == 2 else 2
    return _half(single, split, bits, turns), _half(single, streams - split, bits, 1)
