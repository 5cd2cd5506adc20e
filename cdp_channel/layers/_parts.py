"""Layers between real networks and complex signals."""

from __future__ import annotations

from typing import Any

import keras

from .._array import TensorLike
from .._backends import COMPLEX, Tensor, working_precision
from .._tensors import arguments
from ._base import TensorLayer, register_layer, symbolic_precision, xp


@register_layer
class ToComplex(TensorLayer):
    """Turns pairs of real numbers into complex ones, after the layers of a real network.

    It takes [..., 2], the real and then the imaginary part, and returns [...]. Half precision
    becomes single.

    Args:
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> complex(layers.ToComplex()(np.array([[3.0, 4.0]], np.float32))[0])
        (3+4j)
    """

    _INPUT_NAMES = ("x",)
    _NEEDS_COMPLEX = False

    @property
    def compute_dtype(self) -> str:
        """The type to which a `keras.Sequential` that starts with this layer casts its input."""
        return self._real_dtype

    variable_dtype = compute_dtype

    @staticmethod
    def _require_parts(shape: Any, dtype: str) -> None:
        if "complex" in dtype or not shape or shape[-1] is None or arguments.differ(shape[-1], 2):
            raise ValueError(
                f"x must be real, with a last axis of 2 for the real and the imaginary part, got "
                f"{dtype} of the shape {arguments.format_shape(shape)}."
            )

    def call(self, x: TensorLike) -> Tensor:
        """Join real and imaginary parts. Calling the layer runs this.

        Args:
            x: A real tensor [..., 2].

        Returns:
            A complex tensor [...].
        """
        return xp.run(self._to_complex, x)

    @xp.untraced
    def _to_complex(self, x: Tensor) -> Tensor:
        self._require_parts(xp.shape(x), xp.dtype(x))
        return xp.from_pairs(xp.asarray(x, working_precision(xp.dtype(x))))

    def compute_output_spec(self, x: Any) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            x: The symbolic input.

        Returns:
            A `KerasTensor`.
        """
        self._require_parts(x.shape, str(x.dtype))
        return keras.KerasTensor(x.shape[:-1], COMPLEX[symbolic_precision(x)])


@register_layer
class ToReal(TensorLayer):
    """Turns complex numbers into pairs of real ones, for the layers of a real network.

    It takes [...] and returns [..., 2], the real and then the imaginary part.

    Args:
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        >>> import keras
        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> keras.ops.convert_to_numpy(layers.ToReal()(np.array([3 + 4j], np.complex64))).tolist()
        [[3.0, 4.0]]
    """

    _INPUT_NAMES = ("x",)

    def call(self, x: TensorLike) -> Tensor:
        """Split into real and imaginary parts. Calling the layer runs this.

        Args:
            x: A complex tensor [...].

        Returns:
            A real tensor [..., 2].
        """
        return xp.run(self._to_real, x)

    @xp.untraced
    def _to_real(self, x: Tensor) -> Tensor:
        if "complex" not in xp.dtype(x):
            self._warn_if_real("x", xp.dtype(x))
        return xp.to_pairs(arguments.complex_tensors(xp, x=x)[1][0])

    def compute_output_spec(self, x: Any) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            x: The symbolic input.

        Returns:
            A `KerasTensor`.
        """
        return keras.KerasTensor((*x.shape, 2), symbolic_precision(x))
