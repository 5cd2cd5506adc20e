"""What the adapter needs of TensorFlow's private names.

Each has a default for when a release moves it. The default may be slower, or lose a helpful error,
and it gives no wrong result.
"""

from __future__ import annotations

import contextlib
import random
from collections.abc import Iterator, Sequence
from typing import Any

import tensorflow as tf

from ..._frameworks import is_called_from, private_name
from .. import Tensor

_EXPORTERS = ("keras.src.export", "tensorflow.lite")  # They trace before they start to save.
_seeds_in_kernels: set[int] = set()


def is_fusing() -> bool:
    """Whether a function is being traced for XLA. Any graph also runs there, so by default not."""
    if tf.executing_eagerly():
        return False
    ask = private_name("tensorflow:__internal__.get_enclosing_xla_context")
    return ask is not None and ask() is not None


def stored(x: Tensor) -> Tensor:
    """`x`, which XLA must not fuse into what uses it. By default it may, which is slower."""
    if not is_fusing() or is_exporting():
        return x
    barrier = private_name("tensorflow.compiler.tf2xla.python.xla:optimization_barrier")
    return x if barrier is None else tf.stop_gradient(barrier(tf.stop_gradient(x))[0])


def is_exporting() -> bool:
    """Whether a function is being traced to be saved. Any graph can be, so by default not."""
    if tf.executing_eagerly():
        return False
    ask = private_name("tensorflow.python.saved_model.save_context:in_save_context")
    return bool(ask and ask()) or is_called_from(_EXPORTERS)


def is_recomputing() -> bool:
    """Whether `tf.recompute_grad` is running a function again, for its gradient."""
    return is_called_from(f"{tf.recompute_grad.__module__}:inner_recompute_grad")


def is_vectorising() -> bool:
    """Whether `vectorized_map` is tracing its function."""
    return tf.inside_function() and is_called_from(tf.vectorized_map.__module__)


def may_be_differentiated() -> bool:
    """Whether this is a graph, or a tape or forward mode is recording. By default it is."""
    ask = private_name("tensorflow.python.eager.record:could_possibly_record")
    return ask is None or not tf.executing_eagerly() or bool(ask())


def has_tangents(tensors: Sequence[Tensor]) -> bool:
    """Whether forward mode follows one of these tensors. By default it is taken to."""
    pack = private_name("tensorflow.python.eager.forwardprop_util:pack_tangents")
    return pack is None or any(pack(list(tensors)).indices)


def run_once_when_vectorised(*operations: str) -> None:
    """Tell `vectorized_map` that operations of these types give the same for every example."""
    known = private_name("tensorflow.python.ops.parallel_for.pfor:passthrough_stateful_ops")
    if known is not None:
        known.update(operations)


def trackable_base() -> Any:
    """The least base class of what `tf.train.Checkpoint` saves. A `tf.Module` does more."""
    has_method = private_name("tensorflow:__internal__.tracking.Trackable._track_trackable")
    return (has_method and private_name("tensorflow:__internal__.tracking.Trackable")) or tf.Module


def track(owner: Any, name: str, value: Any) -> None:
    """Let checkpoints of `owner` hold `value`, if that has state. A `tf.Module` does so unasked."""
    if trackable_base() is not tf.Module and isinstance(value, trackable_base()):
        owner._track_trackable(value, name, overwrite=True)


@contextlib.contextmanager
def operations_seeded(seed: int) -> Iterator[None]:
    """A scope in which eager operations such as `tf.random.normal` follow `seed`. By default not.

    `tf.random.set_seed` cannot be undone, and drops every kernel. A graph's random operations would
    then start again, and give each call the same numbers. So kernels are dropped only when a seed
    comes again, as its kernels would go on from where they were.
    """
    find = private_name("tensorflow.python.eager.context:context")
    context = None if find is None else find()
    if context is None or not hasattr(context, "_seed"):
        yield
        return
    before = context._seed, getattr(context, "_rng", None)
    if seed in _seeds_in_kernels:
        _seeds_in_kernels.clear()
        tf.random.set_seed(seed)
    context._seed, context._rng = seed, random.Random(seed)
    try:
        yield
    finally:
        if context._rng.random() != random.Random(seed).random():
            _seeds_in_kernels.add(seed)
        context._seed, context._rng = before
