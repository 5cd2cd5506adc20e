"""From a channel's paths to what a receiver sees of them: subcarriers, or the lags of a filter."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._backends import Size, Tensor, numpy_ops
from .._model.links import Links
from .._tensors.context import Context
from .._tensors.products import RightFactor, matmul

_BLOCK_ENTRIES = 2**21  # Of the matrices for delays that differ by example.


class ResponseAxis(Protocol):
    """What each path contributes to `size` columns."""

    @property
    def size(self) -> Size: ...

    @property
    def energy(self) -> Size:
        """The sum of the columns' powers in a normalised channel."""

    def matrix(self, context: Context, delays: Tensor) -> Tensor:
        """Complex [..., L, size] for delays [..., L] in seconds."""


@dataclass(frozen=True)
class Subcarriers:
    """Sionna's grid, whose subcarrier `size // 2` is at 0 Hz."""

    size: Size
    spacing: float

    @property
    def energy(self) -> Size:
        return self.size

    def matrix(self, context: Context, delays: Tensor) -> Tensor:
        xp = context.xp
        centre = xp.asarray(self.size // 2, "float64", context.like)
        hertz = (xp.arange(self.size, "float64", context.like) - centre) * self.spacing
        return context.phasor(-delays[..., None] * hertz)


@dataclass(frozen=True)
class FilterLags:
    """Sionna's discrete-time filter: sinc pulses at the lags from `first` on."""

    size: int
    first: int
    bandwidth: float
    energy = 1

    def matrix(self, context: Context, delays: Tensor) -> Tensor:
        xp = context.xp
        lags = xp.arange(self.size, "float64", context.like) + self.first
        angle = math.pi * (lags - delays[..., None] * self.bandwidth)
        angle = xp.where(angle == 0, 1e-20, angle)
        return xp.asarray(
            xp.asarray(xp.sin(angle) / angle, context.real_dtype), context.complex_dtype
        )


class Projection:
    """Paths onto columns. The matrix for the links' own delays is worked out once."""

    def __init__(self, context: Context, links: Links, columns: ResponseAxis) -> None:
        self._context, self._columns, self._factor = context, columns, None
        self._delays = links.delays if np.ptp(links.delays, axis=0).any() else links.delays[:1]
        if isinstance(columns.size, int):
            matrix = columns.matrix(Context(numpy_ops, "float64"), self._delays)
            self._factor = RightFactor(context, matrix)

    def __call__(self, rows: Tensor, delays: Tensor = None) -> Tensor:
        """[B, P, ., L] as [B, P, ., size], for other `delays` [B or 1, P or 1, L] if given."""
        context = self._context
        if delays is None and self._factor is not None:
            return self._factor(rows)
        delays = context.constant(self._delays, "float64") if delays is None else delays
        xp, size = context.xp, self._columns.size

        def block(_: Size, rows: Tensor, delays: Tensor) -> Tensor:
            return matmul(xp, rows, self._columns.matrix(context, delays))

        *batch, links, taps = xp.shape(delays)
        if batch and all(isinstance(n, int) for n in (*batch, size)) and batch[0] > 1:
            limit = max(_BLOCK_ENTRIES // (links * taps * size), 1)
            return xp.map_blocks(block, batch[0], limit, context.complex_dtype, rows, delays)
        return block(None, rows, delays)
