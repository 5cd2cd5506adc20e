"""Calls from TensorFlow to compiled code on the CPU."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf
from tensorflow.python.saved_model.save_context import in_save_context

from . import Tensor
from .contract import HostFunction

_EXPORTERS = ("keras.src.export", "tensorflow.lite")  # They trace before they start to save.
_NOT_EXPORTED = "an exported model cannot call it, so detect outside that"


def is_fusing() -> bool:
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def _exporting() -> bool:
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return in_save_context() or any(name.startswith(_EXPORTERS) for name in callers)


def host_obstacle(like: Tensor, insist: bool) -> str | None:
    if is_fusing():
        return "XLA cannot call it, so detect without jit_compile"
    if not tf.executing_eagerly() and _exporting():
        return _NOT_EXPORTED
    on_gpu = "GPU" in like.device if like.device else bool(tf.config.list_logical_devices("GPU"))
    if on_gpu and not insist:
        return "the tensors are on a GPU; pass search='tree' to copy them to the CPU"
    return None


def on_host(
    fn: HostFunction, numbers: Sequence[float], tensors: Sequence[Tensor], shapes: Sequence[Any]
) -> tuple[Tensor, Tensor]:
    if tf.executing_eagerly():
        results = fn(numbers, [x.numpy() for x in tensors])
    else:
        kinds = tf.float64, tf.int32
        results = tf.numpy_function(lambda *arrays: fn(numbers, arrays), tensors, kinds, False)
    first, second = (tf.reshape(x, shape) for x, shape in zip(results, shapes, strict=True))
    return first, second


def with_gradient(value: Tensor, fn: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    @tf.custom_gradient
    def attached(*inputs: Tensor) -> Any:
        def gradient(upstream: Tensor) -> Any:
            with tf.GradientTape() as tape:
                tape.watch(inputs)
                again = tf.autograph.experimental.do_not_convert(fn)(*inputs)
            slopes = tape.gradient(again, inputs, upstream, tf.UnconnectedGradients.ZERO)
            return [tf.convert_to_tensor(each) for each in slopes]

        return tf.identity(value), gradient

    return attached(*map(tf.identity, inputs))  # In a branch, a gradient sees only its tensors.


def unless_exported(here: Callable[[], Tensor], portable: Callable[[], Tensor] | None) -> Tensor:
    """A function that was traced earlier may still be saved, so its graph holds both."""
    if not tf.inside_function():
        return here()
    if portable is None:
        graph = tf.compat.v1.get_default_graph()
        graph.mark_as_unsaveable(f"The tree search is in use, and {_NOT_EXPORTED}.")
        return here()
    with tf.device("CPU:0"):
        with tf.init_scope():
            tf.raw_ops.AssignVariableOp(resource=_mark(), value=True)
        live = tf.raw_ops.VarIsInitializedOp(resource=_mark())
    return tf.cond(live, here, portable)


def _mark() -> Tensor:
    """A variable that is set in this process, and that no saved model holds."""
    return tf.raw_ops.VarHandleOp(dtype=tf.bool, shape=[], shared_name="cdp_channel_is_live")
