"""Fourier transforms in graphs, which run one after another under XLA.

On a CPU, FFTs that do not depend on each other can take all of XLA's threads and then wait for a
free one for ever (TensorFlow 2.22). A filter has many such FFTs, and so has its gradient. So each
adds to its input a zero that is worked out from the output of the one before.
"""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from .. import Tensor
from .graphs import graph_or_xla, loses_custom_gradients, needs_no_branch
from .unstable import is_exporting, is_fusing

_ZEROS = "cdp_channel_fft_order"


def _after(x: Tensor, zero: Tensor) -> Tensor:
    def added() -> list[Tensor]:
        return [x + tf.cast(zero, x.dtype)]

    return (added() if needs_no_branch(x) else graph_or_xla(lambda: [x], added))[0]


def _may_run_under_xla(x: Tensor) -> bool:
    if tf.executing_eagerly():
        return False
    return is_fusing() or not (is_exporting() or loses_custom_gradients([x]))


def _ordered_fft(x: Tensor, inverse: bool) -> Tensor:
    @tf.custom_gradient
    def transform(x: Tensor) -> Any:
        graph = tf.compat.v1.get_default_graph()
        earlier = [zero for zero in graph.get_collection(_ZEROS) if zero.graph is graph]
        x = _after(x, earlier[-1]) if earlier else x
        y = tf.signal.ifft(x) if inverse else tf.signal.fft(x)
        first = tf.reduce_sum(tf.math.real(tf.reshape(y, [-1])[:1]))
        graph.add_to_collection(_ZEROS, tf.stop_gradient(0.0 * tf.cast(first > 0, tf.float32)))
        size = tf.cast(tf.shape(x)[-1], x.dtype)
        return y, lambda upstream: _ordered_fft(
            upstream / size if inverse else upstream * size, not inverse
        )

    return transform(x)


def fft(x: Tensor) -> Tensor:
    return _ordered_fft(x, False) if _may_run_under_xla(x) else tf.signal.fft(x)


def ifft(x: Tensor) -> Tensor:
    return _ordered_fft(x, True) if _may_run_under_xla(x) else tf.signal.ifft(x)
