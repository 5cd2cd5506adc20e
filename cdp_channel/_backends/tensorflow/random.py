"""Random numbers on TensorFlow."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from .. import Size, Tensor
from ..contract import Axis
from .unstable import is_recomputing


class TensorFlowRandom:
    """Counter-based numbers. Each request and each block adds an offset of its own to the key."""

    def __init__(self, key: Tensor) -> None:
        self._key, self._requests = key, itertools.count()

    def _seeds(self) -> Tensor:
        return self._key + np.array([next(self._requests), 0], np.int32)

    def for_block(self, index: Tensor) -> TensorFlowRandom:
        first = tf.reduce_sum(index[:1])  # A block may be empty.
        return TensorFlowRandom(self._seeds() + (first + 1) * np.array([0, 1], np.int32))

    def normal(self, shape: Sequence[Size], dtype: str, example_axis: Axis = None) -> Tensor:
        # The inverse distribution function is vectorised, unlike TensorFlow's own normals. Half a
        # step moves the uniform numbers off -1 and makes them symmetric.
        centred = 2 * self.uniform(shape, dtype) - (1 - float(np.finfo(dtype).eps))
        return math.sqrt(2) * tf.math.erfinv(centred)

    def uniform(self, shape: Sequence[Size], dtype: str, example_axis: Axis = None) -> Tensor:
        return tf.random.stateless_uniform(shape, self._seeds(), dtype=dtype, alg="philox")


def _hashed(key: Tensor) -> Tensor:
    return tf.random.stateless_uniform([2], key, None, None, tf.int32, alg="philox")


def stream(
    next_key: Callable[[], Tensor], address: Sequence[int], like: Tensor
) -> TensorFlowRandom:
    if is_recomputing():
        raise ValueError(
            "tf.recompute_grad and keras.RematScope would draw another channel for the gradient "
            "than for the result. Draw outside them, and pass the channel's output in."
        )
    context = tf.distribute.get_replica_context()
    replica = tf.cast(0 if context is None else context.replica_id_in_sync_group, tf.int32)
    mask = np.random.SeedSequence(0, spawn_key=address).generate_state(2).view(np.int32)
    key = tf.bitwise.bitwise_xor(tf.cast(next_key(), tf.int32), mask)
    # Not tf.random.fold_in: it keeps 32 bits, and puts the replica where blocks count.
    return TensorFlowRandom(_hashed(_hashed(key) + replica))
