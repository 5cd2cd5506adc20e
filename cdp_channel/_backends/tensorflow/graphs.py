"""Graphs: what is tracing one, branches for what may later run it, and kernels kept as graphs.

Those are kept because eager TensorFlow takes about 0.1 ms to start each operation.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from ..contract import Branch, Tensor, call_directly
from . import unstable

_FEW = 2**14  # Numbers for which a pass over them takes no longer than a branch.


def loses_custom_gradients(inputs: Sequence[Tensor]) -> bool:
    """Whether this is forward mode or `vectorized_map`, where a custom gradient gives zeros."""
    return unstable.has_tangents(inputs) or unstable.is_vectorising()


def graph_or_xla(in_a_graph: Branch, under_xla: Branch) -> list[Tensor]:
    """`in_a_graph()`, unless the function that is being traced is later called under XLA."""
    # This is 0 in a graph. For XLA it is the constant 1, and only that branch is compiled.
    with tf.device("CPU:0"):
        branch = tf.raw_ops.DeviceIndex(device_names=["CPU"])
    return tf.nest.flatten(tf.switch_case(branch, [in_a_graph, under_xla]))


def needs_no_branch(x: Tensor) -> bool:
    """Whether a step on `x` may as well be traced in the form that XLA needs, and only in that."""
    size = x.shape.num_elements()
    return unstable.is_fusing() or (tf.inside_function() and size is not None and size <= _FEW)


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
