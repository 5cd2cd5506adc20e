"""Complex numbers as pairs of real ones, and back.

A cast of the bits copies nothing. But XLA cannot cast complex numbers, and a cast has a gradient
only where custom gradients work. Elsewhere the numbers are copied, which XLA fuses away.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .. import COMPLEX, Tensor
from .graphs import graph_or_xla, loses_custom_gradients, needs_no_branch
from .unstable import is_exporting

Convert = Callable[[Tensor], Tensor]


def _copy_to_pairs(z: Tensor) -> Tensor:
    return tf.stack([tf.math.real(z), tf.math.imag(z)], -1)


def _copy_from_pairs(x: Tensor) -> Tensor:
    return tf.complex(x[..., 0], x[..., 1])


def _converted(x: Tensor, dtype: Any, copy: Convert, inverse: Convert) -> Tensor:
    if needs_no_branch(x) or is_exporting() or loses_custom_gradients([x]):
        return copy(x)

    @tf.custom_gradient
    def cast(x: Tensor) -> Any:
        if tf.executing_eagerly():
            y = tf.bitcast(x, dtype)
        else:
            (y,) = graph_or_xla(lambda: [tf.bitcast(x, dtype)], lambda: [copy(x)])
        return y, lambda upstream: inverse(upstream)

    return cast(x)


def to_pairs(z: Tensor) -> Tensor:
    return _converted(z, z.dtype.real_dtype, _copy_to_pairs, from_pairs)


def from_pairs(x: Tensor) -> Tensor:
    return _converted(x, COMPLEX[x.dtype.name], _copy_from_pairs, to_pairs)
