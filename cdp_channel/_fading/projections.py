"""From a channel's paths to what a receiver sees of them: subcarriers, or the lags of a filter."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._backends import Size, Tensor, numpy_ops
from .._model.links import Links
from .._tensors import blocks
from .._tensors.arguments import are_static
from .._tensors.context import Context
from .._tensors.products import RightFactor, matmul

_BLOCK_ENTRIES = 2**21  # Of the matrices for delays that differ by example.


class ResponseAxis(Protocol):
    """The last axis of a response: `size` subcarriers or lags, to each of which every path adds."""

    @property
    def size(self) -> Size: ...

    @property
    def energy(self) -> Size:
        """The sum of the powers along this axis in a normalised channel."""

    def matrix(self, context: Context, delays: Tensor) -> Tensor:
        """Complex [..., L, size] for delays [..., L] in seconds."""


@dataclass(frozen=True)
class Subcarriers:
    """Sionna's grid, whose subcarrier `size // 2` is at 0 Hz."""

    size: Size
    spacing: float
    num_guards: int = 0  # Those at the edges that carry nothing. They are drawn all the same.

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
    """Sionna's discrete-time filter: sinc pulses at the lags from `l_min` on."""

    size: int
    l_min: int
    bandwidth: float
    energy = 1

    def matrix(self, context: Context, delays: Tensor) -> Tensor:
        xp = context.xp
        lags = xp.arange(self.size, "float64", context.like) + self.l_min
        angle = math.pi * (lags - delays[..., None] * self.bandwidth)
        angle = xp.where(angle == 0, 1e-20, angle)
        return xp.asarray(
            xp.asarray(xp.sin(angle) / angle, context.real_dtype), context.complex_dtype
        )


class Projection:
    """Sums paths onto subcarriers or lags. The matrix for the links' own delays is made once."""

    def __init__(self, context: Context, links: Links, axis: ResponseAxis) -> None:
        self._context, self._axis, self._factor = context, axis, None
        links_differ = np.ptp(links.delays, axis=0).any()
        self._delays = links.delays if links_differ else links.delays[:1]
        if isinstance(axis.size, int):
            matrix = axis.matrix(Context(numpy_ops, "float64"), self._delays)
            self._factor = RightFactor(context, matrix)

    def __call__(self, paths: Tensor, delays: Tensor = None) -> Tensor:
        """[B, P, ., L] as [B, P, ., size], for other `delays` [B or 1, P or 1, L] if given."""
        context, xp, size = self._context, self._context.xp, self._axis.size
        if delays is None and self._factor is not None:
            return self._factor(paths)
        if delays is None:
            delays = context.constant(self._delays, "float64")

        def project(_: Size, paths: Tensor, delays: Tensor) -> Tensor:
            return matmul(xp, paths, self._axis.matrix(context, delays))

        *batch, num_links, num_taps = xp.shape(delays)
        if batch and are_static(*batch, size) and batch[0] > 1:
            entries = num_links * num_taps * size
            block_size = blocks.block_size(
                xp, paths, bytes_each=8 * entries, for_cache=_BLOCK_ENTRIES // entries
            )
            dtype = context.complex_dtype
            return xp.map_blocks(project, batch[0], block_size, dtype, paths, delays)
        return project(None, paths, delays)
