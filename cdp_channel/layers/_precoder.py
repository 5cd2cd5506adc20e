"""A precoder that training moves at a fixed power, and what any precoder makes of a channel."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from .. import _checks
from .._array import Array, TensorLike
from .._backends import COMPLEX, Size, Tensor, native
from .._model.correlation import MAX_ANTENNAS
from .._tensors import arguments
from .._tensors.arguments import Layout
from ._base import LayerOptions, TensorLayer, register_layer, xp

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.


def precoder_shape(shape: Any, batch_size: Size, num_streams: int) -> list[Any]:
    """That of a precoder, checked, as [batch or 1, N_t, streams]."""
    full = arguments.with_rank(shape, 3)
    if (
        len(shape) not in (2, 3)
        or not arguments.are_static(*full[1:])
        or not full[1]
        or full[2] != num_streams
        or (arguments.differ(full[0], batch_size) and full[0] != 1)
    ):
        raise ValueError(
            f"precoder must have the shape [N_t, streams] or [batch or 1, N_t, streams], with the "
            f"{num_streams} streams of x, got {arguments.format_shape(shape)}."
        )
    return full


def precoded(h: Tensor, w: Tensor) -> Tensor:
    """`H w` on Sionna's axes, for each transmitter. `w` is [batch or 1, N_t, streams]."""
    batch_size, num_rx, num_rx_ant, num_tx, num_tx_ant, *grid = xp.shape(h)
    rows = xp.reshape(h, [batch_size, num_rx * num_rx_ant * num_tx, num_tx_ant, math.prod(grid)])
    streams = xp.transpose(w, [0, 2, 1])[:, None] @ rows
    return xp.reshape(streams, [batch_size, num_rx, num_rx_ant, num_tx, xp.shape(w)[2], *grid])


@register_layer
class Precoder(TensorLayer):
    """A trained precoder `w` [1, N_t, streams], whose squared norm is always `streams`.

    Call it on the symbols `x` [batch, ..., streams], of which it reads only the number of streams.
    Pass `w` to `CDPFading` as `precoder=`, or to `MLDMeanUnionBound`. It starts from random
    numbers, which `keras.utils.set_random_seed` repeats. `matrix` has the trained values.

    Args:
        num_tx_ant: N_t, the antennas onto which the streams are sent.
        layout: "matrix" for the axes above, which is the default. "sionna" for an `x` [batch,
            num_tx, streams, symbols, subcarriers].
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> precoder = layers.Precoder(num_tx_ant=4)
        >>> w = precoder(np.ones((8, 2), np.complex64))
        >>> tuple(w.shape), float(np.sum(np.abs(precoder.matrix) ** 2).round(6))
        ((1, 4, 2), 2.0)
    """

    _INPUT_NAMES = ("x",)
    _NEEDS_COMPLEX = False

    def __init__(
        self, num_tx_ant: int, *, layout: Layout | None = None, **kwargs: Unpack[LayerOptions]
    ) -> None:
        super().__init__(**kwargs)
        self._num_tx_ant = _checks.whole_number("num_tx_ant", num_tx_ant, 1, MAX_ANTENNAS)
        self._layout = arguments.checked_layout(layout)

    @property
    def num_tx_ant(self) -> int:
        """N_t, the antennas onto which the streams are sent."""
        return self._num_tx_ant

    def _num_streams(self, shape: Any) -> int:
        is_sionnas = self._layout == "sionna"
        has_rank = len(shape) == 5 if is_sionnas else len(shape) >= 2
        count = shape[2 if is_sionnas else -1] if has_rank else None
        known = self.unscaled_matrix.shape[1] if self.weights else None
        if not isinstance(count, int) or count < 1 or known not in (None, count):
            axes = "num_tx, streams, symbols, subcarriers" if is_sionnas else "..., streams"
            raise ValueError(
                f"x must have the shape [batch, {axes}] with {known or 'a known number of'} "
                f"streams, got {arguments.format_shape(shape)}."
            )
        return count

    def build(self, x_shape: Any) -> None:
        """Make the weights. Keras calls this before the first call.

        Args:
            x_shape: The shape of the symbols.
        """
        shape = self._num_tx_ant, self._num_streams(tuple(x_shape)), 2
        # With a norm near that of `w`, a learning rate means the same at any size.
        initializer = keras.initializers.RandomNormal(stddev=(2 * self._num_tx_ant) ** -0.5)
        options = {"initializer": initializer, "autocast": False, "name": "unscaled_matrix"}
        self.unscaled_matrix = self.add_weight(shape=shape, **options)

    def _pairs(self, real_dtype: str) -> Tensor:
        weight = native(self.unscaled_matrix)
        pairs = xp.asarray(weight, real_dtype, weight)
        return pairs / xp.sqrt(xp.sum(pairs * pairs, (0, 1, 2)) / xp.shape(pairs)[1])

    @property
    def matrix(self) -> Array:
        """The precoder as training has left it, a NumPy array [N_t, streams]. `sweep` takes it."""
        if not self.weights:
            raise AttributeError("A Precoder has no matrix before its first call.")
        return _checks.numeric("matrix", self._pairs("float64")) @ np.array([1, 1j])

    def call(self, x: TensorLike) -> Tensor:
        """Give the precoder. Calling the layer runs this.

        Args:
            x: The symbols [batch, ..., streams], or on Sionna's axes if that is the layer's
                `layout`. Their values are not used.

        Returns:
            Complex [1, N_t, streams], in the precision of the layer's policy.
        """
        self._num_streams(xp.shape(x))
        return xp.run(self._scaled)

    @xp.untraced  # PyTorch's compiler gets the gradients of complex views wrong.
    def _scaled(self) -> Tensor:
        return xp.from_pairs(self._pairs(self._real_dtype))[None]

    def compute_output_spec(self, x: Any) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            x: The symbolic symbols.

        Returns:
            A `KerasTensor`.
        """
        shape = 1, self._num_tx_ant, self._num_streams(tuple(x.shape))
        return keras.KerasTensor(shape, COMPLEX[self._real_dtype])

    def get_config(self) -> dict[str, Any]:
        """The layer's arguments as JSON data, which Keras saves with a model.

        Returns:
            A dict that `from_config` takes, on either backend.
        """
        return {**super().get_config(), "num_tx_ant": self._num_tx_ant, "layout": self._layout}
