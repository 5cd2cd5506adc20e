"""Signals sent through a channel that is on Sionna's axes, and their noise."""

from __future__ import annotations

import math

from einops import rearrange

from .._backends import Ops, Size, Tensor
from .._tensors.context import Context
from .._tensors.products import LeftFactor
from .plans import Frames
from .segments import Segments

_MAX_UNROLLED = 8  # Transmit antennas, or groups of them, that are added one by one.
_BLOCK_BYTES = 2**19  # The received spectra of one block, which should stay in the cache.


def expanded(context: Context, values: Tensor, at: Segments) -> Tensor:
    """Values at the nodes [..., nodes, C] as those at every step [..., steps, C]."""
    xp = context.xp
    *batch, _, columns = xp.shape(values)
    weights = at.weights[:, : at.steps].T
    h = LeftFactor(context, weights)(xp.reshape(values, [-1, len(at.nodes), columns]))
    h = xp.reshape(h, [-1, at.count * len(weights), columns])[:, : at.steps]
    return xp.reshape(xp.dense(h), [*batch, at.steps, columns])


def _by_antenna(xp: Ops, h: Tensor) -> Tensor:
    """All receivers as one array, and all transmitters too: [batch, R, S, ., .]."""
    batch, num_rx, rows, num_tx, streams, *last = xp.shape(h)
    return xp.reshape(h, [batch, num_rx * rows, num_tx * streams, *last])


def _summed(context: Context, h: Tensor, at: Segments | None, x: Tensor) -> Tensor:
    """`Σ_s h[:, r, s] x[:, s]`. With `at`, only a few antennas' channels exist at a time."""
    xp, streams, y = context.xp, context.xp.shape(h)[2], None
    width = -(-streams // _MAX_UNROLLED)

    def added(y: Tensor, group: int | slice) -> Tensor:
        part = h[:, :, group] if at is None else expanded(context, h[:, :, group], at)
        sent = x[:, None, group]
        if width == 1:
            return part * sent if y is None else xp.add_product(y, part, sent)
        return xp.sum(part * sent, 2) if y is None else y + xp.sum(part * sent, 2)

    for first in range(0, streams, width):
        y = added(y, first if width == 1 else slice(first, first + width))
    return y


def over_grid(context: Context, h: Tensor, at: Segments | None, x: Tensor) -> Tensor:
    """`y` [batch, num_rx, N_r, ..., symbols, subcarriers] for `x` [batch, S, ..., the same].

    With `at`, `h` holds its nodes.
    """
    xp, head = context.xp, context.xp.shape(h)[:3]
    h = _by_antenna(xp, h)

    def adjoint(slope: Tensor) -> Tensor:
        backward = rearrange(h, "batch rx tx ... -> batch tx rx ...")
        return xp.conj(_summed(context, backward, at, xp.conj(slope)))

    y = xp.linear(lambda x: _summed(context, h, at, x), adjoint, x, h)
    return xp.reshape(y, [*head, *xp.shape(y)[2:]])


def _padded(xp: Ops, x: Tensor, before: int, after: int) -> Tensor:
    ends = [xp.zeros([*xp.shape(x)[:-1], n], x) for n in (before, after)]
    return xp.concat([ends[0], x, ends[1]], -1)


def _framed(xp: Ops, x: Tensor, plan: Frames) -> Tensor:
    """[batch, S, frames, size]. Frame `i` ends before the sample `(i + 1) hop`."""
    batch, streams, samples = xp.shape(x)
    hop, size, total = plan.hop, plan.size, plan.at.count * plan.at.length
    x = _padded(xp, x, size - hop, total - samples + hop)
    shape = [batch, streams, total // hop, hop]
    parts = [xp.reshape(x[..., i : i + total], shape)[..., : size - i] for i in range(0, size, hop)]
    return xp.concat(parts, -1)


def _mixed(xp: Ops, gains: Tensor, spectra: Tensor) -> Tensor:
    """`Σ_s` of gains [n, R, S, F] times spectra [n, S, frames, F]: [n, R, frames, F]."""
    streams = xp.shape(gains)[2]
    if streams > _MAX_UNROLLED:
        gains = xp.dense(rearrange(gains, "n rx tx bin -> n bin rx tx"))
        spectra = xp.dense(rearrange(spectra, "n tx frame bin -> n bin tx frame"))
        return rearrange(gains @ spectra, "n bin rx frame -> n rx frame bin")
    total = gains[:, :, :1] * spectra[:, :1]
    for s in range(1, streams):
        total = xp.add_product(total, gains[:, :, s : s + 1], spectra[:, s : s + 1])
    return total


def over_filter(context: Context, values: Tensor, plan: Frames, x: Tensor) -> Tensor:
    """`y` [batch, num_rx, N_r, steps] for `x` [batch, S, samples] and the filter at its nodes.

    In a segment the filter is `h(n) = Σ_q w_q(n) g_q`, with `g_q` the filter at node `q`. So
    `y(n) = Σ_q w_q(n) (g_q * x)(n)`: a few fixed filters, each applied by overlap-save, whose
    outputs are weighted. Segments of all examples are rows, which are taken in blocks.
    """
    xp, at, hop, size = context.xp, plan.at, plan.hop, plan.size
    batch, num_rx, rows, *_, lags = xp.shape(values)
    values = _by_antenna(xp, values)
    filters = rearrange(values, "b rx tx (seg node) lag -> (b seg) node rx tx lag", seg=at.count)
    frames = rearrange(_framed(xp, x, plan), "b tx (seg f) bin -> (b seg) tx f bin", seg=at.count)
    weights = context.constant(at.weights.reshape(len(at.nodes), -1, hop), context.complex)

    def block(count: Size, filters: Tensor, frames: Tensor) -> Tensor:
        spectra, y = xp.fft(frames), None
        for node in range(len(at.nodes)):
            gains = xp.fft(_padded(xp, filters[:, node], 0, size - lags))
            out = xp.ifft(_mixed(xp, gains, spectra))[..., size - hop :]
            y = out * weights[node] if y is None else xp.add_product(y, out, weights[node])
        return xp.reshape(y, [count, num_rx * rows, at.length])

    each = num_rx * rows * size * max(at.length // hop, xp.shape(x)[1]) * context.itemsize
    limit = max(_BLOCK_BYTES // each, 1)
    if xp.fuses():  # XLA needs no blocks, and its FFTs can be kept in order only outside loops.
        y = block(batch * at.count, filters, frames)
    else:
        y = xp.map_blocks(block, batch * at.count, limit, context.complex, filters, frames)
    y = rearrange(y, "(b seg) rx step -> b rx (seg step)", seg=at.count)
    return xp.reshape(xp.dense(y[..., : at.steps]), [batch, num_rx, rows, at.steps])


def with_noise(xp: Ops, y: Tensor, normals: Tensor, variance: Tensor) -> Tensor:
    """`y` plus noise from complex `normals` with unit parts. `variance` has the axes of `y`."""
    deviation = xp.sqrt(variance) * math.sqrt(0.5)
    if xp.fuses():
        return y + xp.complex(*(deviation * part for part in xp.parts(normals)))
    return xp.from_pairs(xp.add_product(xp.to_pairs(y), xp.to_pairs(normals), deviation[..., None]))
