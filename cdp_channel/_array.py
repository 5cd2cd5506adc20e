"""The types that annotate arrays."""

from __future__ import annotations

from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]


class TensorLike(Protocol):
    """A NumPy array, a TensorFlow or PyTorch tensor, or a Keras variable."""

    @property
    def shape(self) -> Any: ...

    @property
    def dtype(self) -> Any: ...
