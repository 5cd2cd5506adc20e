"""From a channel's paths to what a receiver sees of them."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._backends import Size, Tensor
from .._model.links import Links
from .._tensors.products import Context, RightFactor, matmul


class Projection(Protocol):
    """A linear map from L paths to `size` columns."""

    size: Size

    def __call__(self, rows: Tensor) -> Tensor:
        """[B, P, ., L] as [B, P, ., size]."""


class Subcarriers:
    """The frequency response on Sionna's grid, whose subcarrier `size // 2` is at 0 Hz."""

    def __init__(self, context: Context, links: Links, size: Size, spacing: float) -> None:
        self._context, self._spacing, self.size = context, spacing, size
        self._delays = links.delays if np.ptp(links.delays, axis=0).any() else links.delays[:1]
        self._factor = None
        if isinstance(size, int):
            cycles = self._delays[..., None] * (np.arange(size) - size // 2) * spacing
            self._factor = RightFactor(context, np.exp(-2j * np.pi * cycles))

    def __call__(self, rows: Tensor) -> Tensor:
        if self._factor is not None:
            return self._factor(rows)
        context, xp = self._context, self._context.xp
        centre = xp.asarray(self.size // 2, "float64", context.like)
        hertz = (xp.arange(self.size, "float64", context.like) - centre) * self._spacing
        delays = context.constant(self._delays[..., None], "float64")
        return matmul(xp, rows, context.phasor(-delays * hertz))
