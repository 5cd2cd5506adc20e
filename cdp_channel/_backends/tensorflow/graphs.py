"""Kernels as kept graphs, because eager TensorFlow takes about 0.1 ms to start each operation."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from ..contract import Tensor, call_directly


@functools.lru_cache(maxsize=128)
def _graph(kernel: Callable[..., Tensor], settings: tuple[Any, ...], **specs: Any) -> Any:
    def traced(*tensors: Tensor) -> Tensor:
        return kernel(*settings, **dict(zip(specs, tensors, strict=True)))

    return tf.function(traced, autograph=False).get_concrete_function(*specs.values())


def _spec(x: Tensor, inner_rank: int) -> Any:
    """Batch axes of any size share a graph, but for those of size 1, which broadcast."""
    batch = len(x.shape) - inner_rank
    sizes = [None if axis < batch and size != 1 else size for axis, size in enumerate(x.shape)]
    return tf.TensorSpec(sizes, x.dtype)


def call_as_graph(kernel: Callable[..., Tensor], *settings: Any, **named: Any) -> Tensor:
    if not tf.executing_eagerly() or tf.config.functions_run_eagerly():
        return call_directly(kernel, *settings, **named)
    graph = _graph(kernel, settings, **{name: _spec(*each) for name, each in named.items()})
    return graph(*(tensor for tensor, _ in named.values()))
