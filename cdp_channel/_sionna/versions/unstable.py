"""What channels and blocks need of the private names of PyTorch, Sionna 2 and Keras."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from ..._backends import Tensor
from ..._frameworks import is_called_from

_PRECISIONS = {torch.float32: "single", torch.float64: "double"}


def is_being_wrapped_by_keras() -> bool:
    """For a module's `to`. A Keras layer that is given a module moves it as it wraps it."""
    return is_called_from("keras.")


class FollowsConversions(torch.nn.Module):
    """A Sionna object whose `precision` and `device` follow `.to()`, `.double()` and the like.

    Its "anchor" is a buffer of one number, which PyTorch converts and moves like any other. Draws
    follow the anchor, so they would still do so if PyTorch no longer called `_apply`.
    """

    _anchor: Tensor

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        anchor = fn(self._anchor)  # Half precision would lose weak taps, so it becomes single.
        super()._apply(fn, recurse)
        self._anchor = anchor if anchor.dtype in _PRECISIONS else anchor.float()
        self._precision, self._device_str = _PRECISIONS[self._anchor.dtype], str(anchor.device)
        return self
