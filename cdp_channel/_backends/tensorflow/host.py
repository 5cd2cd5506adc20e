"""Calls from TensorFlow to compiled code on the CPU."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from ... import _threads
from .. import Tensor
from ..contract import Branch, HostFunction
from . import unstable
from .graphs import graph_or_xla, loses_custom_gradients

_NOT_EXPORTED = "an exported model cannot call it, so detect outside that"
_LOST_GRADIENT = (
    "vectorized_map cannot differentiate the tree search in a function that was traced before. "
    "Pass search='tensor'."
)


def ask(fn: Callable[..., Any], *constants: Any) -> Any:
    return fn(*constants)


def prefers_no_host(*tensors: Tensor) -> bool:
    return tf.inside_function() and loses_custom_gradients(tensors)


def obstacle() -> str | None:
    if unstable.is_fusing():
        return "XLA cannot call it, so detect without jit_compile"
    if unstable.is_exporting():
        return _NOT_EXPORTED
    return None


def call(
    fn: HostFunction,
    numbers: Sequence[float],
    shared: Sequence[Tensor],
    batched: Sequence[Tensor],
    widths: Sequence[Sequence[int]],
) -> tuple[Tensor, Tensor]:
    tensors = [*shared, *batched]
    if tf.executing_eagerly():
        first, second = map(tf.convert_to_tensor, fn(numbers, [x.numpy() for x in tensors]))
        return first, second
    limit = _threads.limit_of_this_thread()  # The graph will run on another.

    def with_limit(*arrays: Any) -> Any:
        with _threads.at_most(limit):
            return fn(numbers, arrays)

    # XLA's error shows this name, if a function that has no tensor path is compiled later.
    name, kinds = "tree_search_needs_python_so_pass_search_tensor", (tf.float64, tf.int32)
    first, second = tf.numpy_function(with_limit, tensors, kinds, stateful=False, name=name)
    for result, width in zip((first, second), widths, strict=True):
        result.set_shape([batched[0].shape[0], *width])
    return first, second


def host_or_portable(on_host: Branch, portable: Branch | None) -> list[Tensor]:
    """A traced function may later be saved, or be called under XLA. So its graph holds both."""
    if not tf.inside_function():
        return on_host()
    if portable is None:
        graph = tf.compat.v1.get_default_graph()
        graph.mark_as_unsaveable(f"The tree search is in use, and {_NOT_EXPORTED}.")
        return on_host()
    # `vectorized_map` would choose a branch for each example, and then fail in the one that no
    # example takes. These two operations only read.
    unstable.run_once_when_vectorised("VarIsInitializedOp", "DeviceIndex")
    with tf.device("CPU:0"), tf.init_scope():
        tf.raw_ops.AssignVariableOp(resource=_mark(), value=True)
    traced_once = tf.function(portable, autograph=False).get_concrete_function()

    def in_a_graph() -> list[Tensor]:
        with tf.device("CPU:0"):
            is_live = tf.raw_ops.VarIsInitializedOp(resource=_mark())
        return tf.nest.flatten(tf.cond(is_live, on_host, lambda: traced_once()))

    return graph_or_xla(in_a_graph, lambda: traced_once())


def _slopes(fn: Callable[..., Tensor], inputs: Sequence[Tensor], upstream: Tensor) -> list[Tensor]:
    """The gradient of `fn` at the inputs, weighted by `upstream`."""
    inputs, plain = [tf.identity(x) for x in inputs], tf.autograph.experimental.do_not_convert(fn)
    if tf.executing_eagerly():
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            again = plain(*inputs)
        slopes = tape.gradient(again, inputs, upstream)
    else:
        slopes = tf.gradients(plain(*inputs), inputs, upstream)
    return [
        tf.zeros_like(x) if slope is None else tf.convert_to_tensor(slope)
        for x, slope in zip(inputs, slopes, strict=True)
    ]


def with_gradient(
    value: Tensor,
    fn: Callable[..., Tensor],
    portable: Callable[..., Tensor] | None,
    *inputs: Tensor,
) -> Tensor:
    if not unstable.may_be_differentiated():
        return value
    if loses_custom_gradients(inputs):
        again = fn(*inputs)
        return value + (again - tf.stop_gradient(again))
    has_both = tf.inside_function()

    @tf.custom_gradient
    def attached(*inputs: Tensor) -> Any:
        def gradient(upstream: Tensor) -> list[Tensor]:
            if portable is None or not has_both:
                return _slopes(fn, inputs, upstream)
            return host_or_portable(
                lambda: _slopes(fn, inputs, upstream), lambda: _slopes(portable, inputs, upstream)
            )

        if tf.executing_eagerly():
            return tf.identity(value), gradient
        # If this graph is vectorised later, the gradient is lost. It must then fail, and not be 0.
        nothing = tf.add_n([tf.cast(tf.reduce_sum(tf.abs(x[:0])), value.dtype) for x in inputs])
        return value + tf.raw_ops.PreventGradient(input=nothing, message=_LOST_GRADIENT), gradient

    return attached(*map(tf.identity, inputs))  # In a branch, a gradient sees only its tensors.


def _mark() -> Tensor:
    """A variable that is set in this process, and that no saved model holds."""
    return tf.raw_ops.VarHandleOp(dtype=tf.bool, shape=[], shared_name="cdp_channel_is_live")
