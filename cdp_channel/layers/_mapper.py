"""From bits to symbols, on points that training may move."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from .. import _checks
from .._array import Array, Reals
from .._backends import COMPLEX, Tensor, native
from .._model.constellations import Modulation
from .._model.keywords import refuse_variable
from .._tensors import arguments
from ._base import LayerOptions, TensorLayer, Untracked, register_layer, xp
from ._modulation import loaded_alphabet, saved_modulation

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.


@register_layer
class Mapper(TensorLayer):
    """Maps bits to the points of a constellation, with Sionna's labels.

    It takes bits [..., bits of a symbol], as `MLDetection` returns them, and gives complex symbols
    [...]. As in Sionna, the last axis may also hold the bits of several symbols one after another.
    It then becomes an axis of that many symbols. A value other than 0 or 1 gives NaN.

    Args:
        modulation: A name such as "qpsk" or "qam16", or a list of complex points. A point's index
            in binary is its bit label.
        trainable_points: Make the points trainable weights, which start at `modulation`. They are
            always scaled to a mean energy of 1. Read them from `points`.
        return_points: Also return the points, complex [points]. Pass them as `points=` to the
            detector or a bound. That tie is part of the model, and so survives saving.
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        >>> import keras
        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> symbols = layers.Mapper("qpsk")(np.array([[0, 0], [1, 0]]))
        >>> (keras.ops.convert_to_numpy(symbols) * 2**0.5).round().tolist()
        [(1+1j), (-1+1j)]
    """

    _INPUT_NAMES = ("bits",)
    _NEEDS_COMPLEX = False

    def __init__(
        self,
        modulation: Modulation = "qpsk",
        trainable_points: bool = False,
        return_points: bool = False,
        **kwargs: Unpack[LayerOptions],
    ) -> None:
        super().__init__(**kwargs)
        refuse_variable("modulation", modulation)
        self._saved_modulation = Untracked(saved_modulation(modulation))
        alphabet = loaded_alphabet(self._saved_modulation.value)
        self._num_bits, self._return_points = alphabet.num_bits, bool(return_points)
        self._initial_pairs = Untracked(np.stack([alphabet.re, alphabet.im], 1))
        self._has_weights = bool(trainable_points)
        if self._has_weights:
            if not self._initial_pairs.value.any():
                raise ValueError("modulation must have some energy to be trained, got only zeros.")
            options = {"initializer": "zeros", "autocast": False, "name": "unscaled_points"}
            self.unscaled_points = self.add_weight(shape=(alphabet.size, 2), **options)
            self.unscaled_points.assign(self._initial_pairs.value)

    @property
    def compute_dtype(self) -> str:
        """The type to which a `keras.Sequential` that starts with this layer casts its input."""
        return self._real_dtype

    variable_dtype = compute_dtype

    def _pairs(self, real_dtype: str, like: Tensor) -> Tensor:
        if not self._has_weights:
            return xp.constant(self._initial_pairs.value, real_dtype, like)
        pairs = xp.asarray(native(self.unscaled_points), real_dtype, like)
        return pairs / xp.sqrt(2 * xp.mean(pairs * pairs, (0, 1)))

    @property
    def points(self) -> Array:
        """The points as training has left them, as a NumPy array. `sweep` takes it."""
        return _checks.numeric("points", self._pairs("float64", None)) @ np.array([1, 1j])

    def _symbol_shape(self, shape: Any) -> list[Any]:
        if (
            not shape
            or not isinstance(shape[-1], int)
            or not shape[-1]
            or shape[-1] % self._num_bits
        ):
            raise ValueError(
                f"bits must have a last axis of {self._num_bits}, the bits of a symbol, or a "
                f"multiple of that, got the shape {arguments.format_shape(shape)}."
            )
        count = shape[-1] // self._num_bits
        return [*shape[:-1], *([count] if count > 1 else [])]

    def call(self, bits: Reals) -> Any:
        """Map the bits. Calling the layer runs this.

        Args:
            bits: Zeros and ones, [..., bits of a symbol], of any real type.

        Returns:
            The complex symbols [...], in the precision of the layer's policy. With `return_points`
            the points come second.
        """
        return xp.run(self._map, bits)

    @xp.untraced
    def _map(self, bits: Tensor) -> Any:
        bits = xp.detach(xp.asarray(bits, self._real_dtype))
        bits = xp.reshape(bits, [*self._symbol_shape(xp.shape(bits)), self._num_bits])
        faults = xp.sum(xp.abs(bits * (1 - bits)), -1)
        places = xp.constant(2.0 ** np.arange(self._num_bits)[::-1], self._real_dtype, bits)
        indices = xp.asarray(xp.where(faults == 0, xp.sum(bits * places, -1), 0.0), "int32")
        pairs = self._pairs(self._real_dtype, bits)
        symbols = xp.from_pairs(xp.where(faults[..., None] == 0, xp.take(pairs, indices), math.nan))
        return (symbols, xp.from_pairs(pairs)) if self._return_points else symbols

    def compute_output_spec(self, bits: Any) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            bits: The symbolic bits.

        Returns:
            A `KerasTensor` for the symbols, and one for any points.
        """
        dtype = COMPLEX[self._real_dtype]
        symbols = keras.KerasTensor(self._symbol_shape(tuple(bits.shape)), dtype)
        points = keras.KerasTensor((2**self._num_bits,), dtype)
        return (symbols, points) if self._return_points else symbols

    def get_config(self) -> dict[str, Any]:
        """The layer's arguments as JSON data, which Keras saves with a model.

        Returns:
            A dict that `from_config` takes, on either backend.
        """
        own = {"trainable_points": self._has_weights, "return_points": self._return_points}
        return {**super().get_config(), "modulation": self._saved_modulation.value, **own}
