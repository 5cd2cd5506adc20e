"""Spatial factors whose coefficients are tensors, which may carry a gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from einops import rearrange

from .._backends import Ops, Random, Size, Tensor
from .._model.links import Links
from .._tensors.products import Context

_NO_DIRECTION = 1e-18  # Below this `|r|²`, a plane wave is all ones.


@dataclass(frozen=True)
class Coefficient:
    """Complex `r` and real `±sqrt(1 - |r|²)`, both [B or 1, P or 1, L]."""

    r: Tensor
    innovation: Tensor


def _correlated(xp: Ops, white: Tensor, coefficient: Coefficient) -> Tensor:
    """The recursion `h[i] = r h[i-1] + innovation g[i]` along the first axis, with `h[0] = g[0]`.

    After the pass with stride `d`, `h[i]` holds the terms `r**k` for all `k < 2 d`. So `n`
    antennas take `log2(n)` passes, and no matrix is made.
    """
    size, r = xp.shape(white)[0], coefficient.r
    if size == 1:
        return white
    innovation = xp.asarray(coefficient.innovation, xp.dtype(white))
    h, stride = xp.concat([white[:1], innovation * white[1:]], 0), 1
    while stride < size:
        h = xp.concat([h[:stride], h[stride:] + r * h[:-stride]], 0)
        r, stride = r * r, 2 * stride
    return h


def _plane_wave(context: Context, r: Tensor, size: int) -> Tensor:
    """`(r / |r|)**i` for each antenna `i`: [B or 1, P or 1, size, L]."""
    xp = context.xp
    re, im = xp.parts(r)
    clear = re * re + im * im > _NO_DIRECTION
    step = xp.atan2(xp.where(clear, im, 0.0), xp.where(clear, re, 1.0)) / (2 * math.pi)
    return context.phasor(step[:, :, None] * xp.arange(size, context.real, re)[:, None])


class VaryingSpatial:
    """The exponential factors of `links`, with other coefficients."""

    def __init__(self, context: Context, links: Links, rx: Coefficient, tx: Coefficient) -> None:
        self._context, self._links, self._rx = context, links, rx
        self._tx = Coefficient(context.xp.conj(tx.r), tx.innovation)  # H = A_rx G A_txᴴ

    def scatter(self, random: Random, batch: Size, size: Size) -> Tensor:
        context, links, xp = self._context, self._links, self._context.xp
        shape = [links.num_tx_ant, links.num_rx_ant, size, batch, links.count, links.num_taps, 2]
        scale = context.constant(np.sqrt(links.table.powers(links.rows)[0] / 2)[..., None])
        h = _correlated(xp, xp.from_pairs(random.normal(shape, context.real) * scale), self._tx)
        h = _correlated(xp, rearrange(h, "tx rx ... -> rx tx ..."), self._rx)
        return xp.dense(rearrange(h, "rx tx draw batch link tap -> batch link (rx tx) tap draw"))

    def steering(self) -> Tensor:
        context, links = self._context, self._links
        rx = _plane_wave(context, self._rx.r, links.num_rx_ant)[:, :, :, None]
        tx = _plane_wave(context, self._tx.r, links.num_tx_ant)[:, :, None]
        amplitudes = context.constant(
            np.sqrt(links.table.powers(links.rows)[1])[:, None, None], context.complex
        )
        return rearrange(amplitudes * rx * tx, "batch link rx tx tap -> batch link (rx tx) tap")
