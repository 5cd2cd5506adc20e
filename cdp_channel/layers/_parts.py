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
    """Real [..., 2] as complex [...]. Half precision becomes single."""

    _INPUT_NAMES = ("x",)

    @property
    def compute_dtype(self) -> str:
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
        return xp.run(self._to_complex, x)

    @xp.untraced
    def _to_complex(self, x: Tensor) -> Tensor:
        self._require_parts(xp.shape(x), xp.dtype(x))
        return xp.from_pairs(xp.asarray(x, working_precision(xp.dtype(x))))

    def compute_output_spec(self, x: Any) -> Any:
        self._require_parts(x.shape, str(x.dtype))
        return keras.KerasTensor(x.shape[:-1], COMPLEX[symbolic_precision(x)])


@register_layer
class ToReal(TensorLayer):
    """Complex [...] as real [..., 2]: the real and then the imaginary part."""

    _INPUT_NAMES = ("x",)

    def call(self, x: TensorLike) -> Tensor:
        return xp.run(self._to_real, x)

    @xp.untraced
    def _to_real(self, x: Tensor) -> Tensor:
        if "complex" not in xp.dtype(x):
            self._warn_if_real("x", xp.dtype(x))
        return xp.to_pairs(arguments.complex_tensors(xp, x=x)[1][0])

    def compute_output_spec(self, x: Any) -> Any:
        return keras.KerasTensor((*x.shape, 2), symbolic_precision(x))
