"""What differs between the CPU and a GPU on TensorFlow."""

from __future__ import annotations

import functools

import tensorflow as tf

from .. import Tensor
from ..contract import BLOCKS_IN_MEMORY


def is_accelerator(like: Tensor) -> bool:
    """Whether operations run on a GPU. That follows `tf.device`, and not where a tensor lies."""
    if not tf.config.list_logical_devices("GPU"):
        return False
    return "CPU" not in tf.identity(0.0).device  # A graph names no device unless the user has.


@functools.cache
def memory_of(device_type: str) -> int:
    """The bytes that TensorFlow may use on the smallest device of a type. Only a session tells."""
    with tf.compat.v1.Session(graph=tf.Graph()) as session:
        devices = session.list_devices()
    return min(each.memory_limit_bytes for each in devices if each.device_type == device_type)


def block_bytes(like: Tensor) -> int | None:
    return memory_of("GPU") // BLOCKS_IN_MEMORY if is_accelerator(like) else None
