"""The adapter for TensorFlow."""

from __future__ import annotations

import builtins
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .. import Tensor, native
from ..contract import Map
from .devices import block_bytes as block_bytes
from .devices import is_accelerator as is_accelerator
from .fft import fft as fft
from .fft import ifft as ifft
from .graphs import call_as_graph as call_as_graph
from .lock import exclusively as exclusively
from .pairs import from_pairs as from_pairs
from .pairs import to_pairs as to_pairs
from .random import stream as stream
from .unstable import is_fusing as is_fusing
from .unstable import may_be_differentiated
from .unstable import stored as stored

abs, sqrt, exp, log, log1p = tf.abs, tf.sqrt, tf.exp, tf.math.log, tf.math.log1p
sin, cos, tan, erfc, erfinv = tf.sin, tf.cos, tf.tan, tf.math.erfc, tf.math.erfinv
clip, isfinite, round, floor = tf.clip_by_value, tf.math.is_finite, tf.math.rint, tf.floor
sum, mean, min = tf.reduce_sum, tf.reduce_mean, tf.reduce_min
transpose, broadcast_to = tf.transpose, tf.broadcast_to
stack, concat, sort, cumsum = tf.stack, tf.concat, tf.sort, tf.cumsum
complex, take = tf.complex, tf.gather
cholesky, product = tf.linalg.cholesky, tf.matmul
solve_lower = tf.linalg.triangular_solve
atan2, conj, ones_like = tf.atan2, tf.math.conj, tf.ones_like

LIBRARY = "tensorflow"
SCRATCH_BYTES = 2**23

_FOLDED = {"AddV2": operator.add, "Sub": operator.sub, "Mul": operator.mul}


def asarray(x: Any, dtype: str | None = None, like: Tensor = None) -> Tensor:
    if not is_tensor(x):
        return tf.convert_to_tensor(np.asarray(x, dtype))
    x = x if isinstance(x, tf.Tensor) else tf.convert_to_tensor(x)
    return tf.cast(x, dtype) if dtype and x.dtype.name != dtype else x


def constant(x: Any, dtype: str | None = None, like: Tensor = None) -> Tensor:
    with tf.init_scope():
        return asarray(x, dtype)


def is_tensor(x: Any) -> bool:
    # TensorFlow's own test takes 20 µs to say no, and most of what it is asked about are sizes.
    return not (x is None or isinstance(x, int | float | np.ndarray)) and tf.is_tensor(x)


def reshape(x: Tensor, shape: Sequence[Any]) -> Tensor:
    is_known = isinstance(x, tf.Tensor) and all(isinstance(size, int) for size in shape)
    is_same = is_known and x.shape.rank is not None and tuple(x.shape) == tuple(shape)
    return x if is_same else tf.reshape(x, shape)


def detach(x: Tensor) -> Tensor:
    return tf.stop_gradient(x) if may_be_differentiated() or not isinstance(x, tf.Tensor) else x


def is_static(size: Any) -> bool:
    return not is_tensor(size)


def dtype(x: Tensor) -> str:
    return str(x.dtype.name)


def shape(x: Tensor) -> list[Any]:
    if x.shape.rank is None:
        raise ValueError("Tensors must have a known number of axes. Set it with tf.ensure_shape.")
    return [tf.shape(x)[i] if n is None else n for i, n in enumerate(x.shape)]


def static_value(x: Any) -> Any:
    if not is_tensor(x):
        return x
    x = tf.convert_to_tensor(x)
    value = tf.get_static_value(x)
    # Sionna's TimeChannel passes a sum of constants, which get_static_value does not follow.
    if value is None and x.op.type in _FOLDED:
        terms = [static_value(term) for term in x.op.inputs]
        return None if any(term is None for term in terms) else _FOLDED[x.op.type](*terms)
    return value


def value_at_hand(x: Any) -> Any:
    is_on_gpu = is_tensor(x) and "GPU" in getattr(x, "backing_device", x.device)
    return None if is_on_gpu else static_value(x)


def where(condition: Tensor, x: Any, y: Any) -> Tensor:
    kind = (x if is_tensor(x) else y).dtype.name
    return tf.where(condition, asarray(x, kind), asarray(y, kind))


def arange(n: Any, dtype: str, like: Tensor) -> Tensor:
    return tf.cast(tf.range(n), dtype)


def zeros(shape: Sequence[Any], like: Tensor) -> Tensor:
    return tf.zeros(shape, like.dtype)


def take_columns(matrix: Tensor, indices: Tensor) -> Tensor:
    return tf.gather(matrix, indices, axis=1)


def ranks(x: Tensor) -> Tensor:
    return tf.add_n([tf.cast(row < x, tf.int32) for row in tf.unstack(x)])


def real_and_imag(z: Tensor) -> tuple[Tensor, Tensor]:
    return tf.math.real(z), tf.math.imag(z)


def eigvalsh(x: Tensor) -> Tensor:
    return tf.math.real(tf.linalg.eigvalsh(x))


def max(x: Tensor, axes: Any, *, keepdims: bool = False) -> Tensor:
    if not is_fusing():
        return tf.reduce_max(x, axes, keepdims)

    # TensorFlow's gradient looks for the entries that equal the result. XLA may compute `x` twice
    # and round it differently, so that none does, and the gradient is 0 / 0 (TensorFlow 2.18).
    @tf.custom_gradient
    def largest(x: Tensor) -> Any:
        def gradient(upstream: Tensor) -> Tensor:
            is_top = tf.cast(x == tf.reduce_max(x, axes, keepdims=True), x.dtype)
            return upstream * is_top / tf.reduce_sum(is_top, axes, keepdims=True)

        return tf.reduce_max(x, axes, keepdims=True), gradient

    return largest(x) if keepdims else tf.squeeze(largest(x), axes)


def argmin(x: Tensor, axis: int) -> Tensor:
    size = x.shape[axis]
    if not (is_fusing() and axis == 0 and size in (4, 16, 64, 256)):
        return tf.argmin(x, axis)
    # XLA's own is not vectorised. A knockout between halves is.
    index = tf.zeros_like(x, tf.int32)
    while size := size // 2:
        later = x[size:] < x[:size]
        index = tf.where(later, index[size:] + size, index[:size])
        x = tf.minimum(x[:size], x[size:])
    return index[0]


def contiguous(x: Tensor) -> Tensor:
    return x


def add_product(total: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return total + x * y


def linear(fn: Map, adjoint: Map, x: Tensor, fixed: Tensor) -> Tensor:
    return fn(x)


def cond(predicate: Any, if_true: Callable[[], Tensor], if_false: Callable[[], Tensor]) -> Tensor:
    value = static_value(predicate)
    if value is None:
        return tf.cond(predicate, if_true, if_false)
    return if_true() if value else if_false()


def untraced(fn: Callable[..., Any]) -> Callable[..., Any]:
    return tf.autograph.experimental.do_not_convert(fn)


def run(kernel: Callable[..., Any], *args: Any) -> Any:
    return untraced(kernel)(*map(native, args))


def block_entries() -> int:
    # On a CPU, XLA's loops are fastest when they stay in the cache and wake no other thread.
    return 2**13 if is_fusing() else 2**18


def _stacked_results(fn: Callable[..., Tensor], dtype: str, blocks: Sequence[Tensor]) -> Tensor:
    """`fn` of each entry along the first axis of the `blocks`, one after another."""
    if tf.executing_eagerly():
        return tf.stack([fn(*each) for each in zip(*map(tf.unstack, blocks), strict=True)])
    signature = tf.as_dtype(dtype)
    return tf.map_fn(
        lambda each: fn(*each), tuple(blocks), fn_output_signature=signature, parallel_iterations=1
    )


def _recomputed(
    fn: Callable[..., Tensor], dtype: str, blocks: Sequence[Tensor], shared: Sequence[Tensor]
) -> Tensor:
    """The same with `shared` for all. Its gradient is a second loop, which computes each again."""
    num_own = len(blocks)

    def backwards(upstream: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
        watched = [index for index, x in enumerate(inputs) if not x.dtype.is_integer]
        count = shape(upstream)[0]

        def add_block(block: Tensor, totals: list[Any]) -> tuple[Tensor, list[Any]]:
            given = [*(x[block] for x in inputs[:num_own]), *map(tf.identity, inputs[num_own:])]
            sources = [given[index] for index in watched]
            with tf.GradientTape() as tape:
                tape.watch(sources)
                result = fn(*given)
            found = tape.gradient(result, sources, upstream[block], tf.UnconnectedGradients.ZERO)
            return block + 1, [
                total.write(block, x)
                if index < num_own
                else tf.ensure_shape(total + x, total.shape)
                for index, total, x in zip(
                    watched, totals, map(tf.convert_to_tensor, found), strict=True
                )
            ]

        totals = [
            tf.TensorArray(inputs[i].dtype, count) if i < num_own else tf.zeros_like(inputs[i])
            for i in watched
        ]
        options = {"parallel_iterations": 1, "maximum_iterations": count}
        totals = tf.while_loop(lambda block, _: block < count, add_block, (0, totals), **options)[1]
        by_index = {
            i: tf.reshape(total.stack(), shape(inputs[i])) if i < num_own else total
            for i, total in zip(watched, totals, strict=True)
        }
        return [by_index.get(index) for index in range(len(inputs))]

    @tf.custom_gradient
    def call(*inputs: Tensor) -> Any:
        fixed = list(map(tf.stop_gradient, inputs))
        result = _stacked_results(lambda *x: fn(*x, *fixed[num_own:]), dtype, fixed[:num_own])
        return result, lambda upstream: backwards(tf.convert_to_tensor(upstream), inputs)

    return call(*blocks, *shared)


def map_blocks(
    fn: Callable[..., Tensor],
    total: Any,
    size: Any,
    dtype: str,
    *tensors: Tensor,
    shared: Sequence[Tensor] | None = None,
) -> Any:
    # Blocks have one size, as XLA needs, so the last is padded.
    is_known = static_value(total) is not None and static_value(size) is not None
    if is_known:
        total, size = int(static_value(total)), int(static_value(size))
    if is_known and total <= size:
        return fn(total, *tensors, *(shared or ()))
    larger = builtins.max if is_known else tf.maximum
    num_blocks = larger(-(-total // size), 1)
    size = larger(-(-total // num_blocks), 1)
    padded = [
        tf.pad(x, [[0, num_blocks * size - total]] + [[0, 0]] * (x.ndim - 1)) for x in tensors
    ]
    blocks = [tf.reshape(x, [num_blocks, size, *shape(x)[1:]]) for x in padded]
    if shared is not None and may_be_differentiated():
        out = _recomputed(lambda *inputs: fn(size, *inputs), dtype, blocks, shared)
    else:
        out = _stacked_results(lambda *x: fn(size, *x, *(shared or ())), dtype, blocks)
    return tf.reshape(out, [num_blocks * size, *shape(out)[2:]])[:total]


def stand_in_device(like: Tensor) -> None:
    return None  # TensorFlow places such operations on the host by itself.


def process_rank() -> int:
    return 0  # A replica's number is a tensor here, and `stream` mixes that in.
