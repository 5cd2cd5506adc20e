"""The types that annotate arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

Array = NDArray[Any]


class TensorLike(Protocol):
    """A NumPy array, a TensorFlow or PyTorch tensor, or a Keras variable."""

    @property
    def shape(self) -> Any: ...

    @property
    def dtype(self) -> Any: ...


# One number, nested lists of numbers, or a tensor.
Reals: TypeAlias = float | Sequence["Reals"] | TensorLike
Numbers: TypeAlias = complex | Sequence["Numbers"] | TensorLike
