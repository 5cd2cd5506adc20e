"""Fourier transforms under XLA, one after another.

On a CPU, FFTs that do not depend on each other can take all of XLA's threads and then wait for a
free one for ever (TensorFlow 2.22). A filter has many such FFTs, and so has its gradient. So each
adds to its input a zero that is worked out from the output of the one before.
"""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from .. import Tensor

_ZEROS = "cdp_channel_fft_order"


def ordered_fft(x: Tensor, inverse: bool) -> Tensor:
    @tf.custom_gradient
    def transform(x: Tensor) -> Any:
        graph = tf.compat.v1.get_default_graph()
        earlier = [zero for zero in graph.get_collection(_ZEROS) if zero.graph is graph]
        x = x + tf.cast(earlier[-1], x.dtype) if earlier else x
        y = tf.signal.ifft(x) if inverse else tf.signal.fft(x)
        first = tf.reduce_sum(tf.math.real(tf.reshape(y, [-1])[:1]))
        graph.add_to_collection(_ZEROS, tf.stop_gradient(0.0 * tf.cast(first > 0, tf.float32)))
        size = tf.cast(tf.shape(x)[-1], x.dtype)
        return y, lambda upstream: ordered_fft(
            upstream / size if inverse else upstream * size, not inverse
        )

    return transform(x)
