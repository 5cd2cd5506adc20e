"""Signals sent through a channel that is on Sionna's axes, and their noise.

R counts the antennas of all receivers, and S those of all transmitters: the streams.
"""

from __future__ import annotations

import math

from einops import rearrange

from .._backends import Ops, Size, Tensor
from .._tensors import blocks
from .._tensors.context import Context
from .._tensors.products import LeftFactor
from .plans import FilterPlan
from .segments import Segments

_MAX_UNROLLED = 8  # Transmit antennas, or groups of them, that are added one by one.
_BLOCK_BYTES = 2**19  # The received spectra of one block, which should stay in the cache.


def interpolate(context: Context, values: Tensor, segments: Segments) -> Tensor:
    """Values at the nodes [..., nodes, C] as those at every step [..., steps, C]."""
    xp = context.xp
    *leading, _, columns = xp.shape(values)
    weights = segments.weights[:, : segments.steps].T
    h = LeftFactor(context, weights)(xp.reshape(values, [-1, len(segments.nodes), columns]))
    h = xp.reshape(h, [-1, segments.count * len(weights), columns])[:, : segments.steps]
    return xp.reshape(xp.contiguous(h), [*leading, segments.steps, columns])


def _merge_users(xp: Ops, h: Tensor) -> Tensor:
    """All receivers as one array, and all transmitters too: [batch, R, S, ., .]."""
    batch_size, num_rx, num_rx_ant, num_tx, num_streams, *last = xp.shape(h)
    return xp.reshape(h, [batch_size, num_rx * num_rx_ant, num_tx * num_streams, *last])


def _sum_over_streams(context: Context, h: Tensor, segments: Segments | None, x: Tensor) -> Tensor:
    """`y[:, r] = Σ_s h[:, r, s] x[:, s]`, taking a few streams at a time.

    With `segments`, `h` holds their nodes, and only those few streams exist at every step.
    """
    xp = context.xp
    num_streams = xp.shape(h)[2]
    group_size = -(-num_streams // _MAX_UNROLLED)

    def added(y: Tensor | None, group: int | slice) -> Tensor:
        gains, sent = h[:, :, group], x[:, None, group]
        if segments is not None:
            gains = interpolate(context, gains, segments)
        if group_size == 1:
            return gains * sent if y is None else xp.add_product(y, gains, sent)
        return xp.sum(gains * sent, 2) if y is None else y + xp.sum(gains * sent, 2)

    y = None
    for first in range(0, num_streams, group_size):
        y = added(y, first if group_size == 1 else slice(first, first + group_size))
    return y


def apply_ofdm_channel(context: Context, h: Tensor, segments: Segments | None, x: Tensor) -> Tensor:
    """`y` [batch, num_rx, N_r, ..., symbols, subcarriers] for `x` [batch, S, ..., the same].

    With `segments`, `h` holds its nodes.
    """
    xp, head = context.xp, context.xp.shape(h)[:3]
    h = _merge_users(xp, h)

    def adjoint(upstream: Tensor) -> Tensor:
        backward = rearrange(h, "batch rx tx ... -> batch tx rx ...")
        return xp.conj(_sum_over_streams(context, backward, segments, xp.conj(upstream)))

    y = xp.linear(lambda x: _sum_over_streams(context, h, segments, x), adjoint, x, h)
    return xp.reshape(y, [*head, *xp.shape(y)[2:]])


def _padded(xp: Ops, x: Tensor, before: int, after: int) -> Tensor:
    ends = [xp.zeros([*xp.shape(x)[:-1], n], x) for n in (before, after)]
    return xp.concat([ends[0], x, ends[1]], -1)


def _frames(xp: Ops, x: Tensor, plan: FilterPlan) -> Tensor:
    """[batch, S, frames, size]. Frame `i` ends before the sample `(i + 1) hop`."""
    batch_size, num_streams, samples = xp.shape(x)
    hop, size, total = plan.hop, plan.size, plan.segments.count * plan.segments.length
    x = _padded(xp, x, size - hop, total - samples + hop)
    shape = [batch_size, num_streams, total // hop, hop]
    parts = [xp.reshape(x[..., i : i + total], shape)[..., : size - i] for i in range(0, size, hop)]
    return xp.concat(parts, -1)


def _mix_streams(xp: Ops, gains: Tensor, spectra: Tensor) -> Tensor:
    """`Σ_s` of gains [n, R, S, F] times spectra [n, S, frames, F]: [n, R, frames, F]."""
    num_streams = xp.shape(gains)[2]
    if num_streams > _MAX_UNROLLED:
        gains = xp.contiguous(rearrange(gains, "n rx tx bin -> n bin rx tx"))
        spectra = xp.contiguous(rearrange(spectra, "n tx frame bin -> n bin tx frame"))
        return rearrange(gains @ spectra, "n bin rx frame -> n rx frame bin")
    total = gains[:, :, :1] * spectra[:, :1]
    for s in range(1, num_streams):
        total = xp.add_product(total, gains[:, :, s : s + 1], spectra[:, s : s + 1])
    return total


def apply_time_channel(context: Context, values: Tensor, plan: FilterPlan, x: Tensor) -> Tensor:
    """`y` [batch, num_rx, N_r, steps] for `x` [batch, S, samples] and the filter at its nodes.

    In a segment the filter is `h(n) = Σ_q w_q(n) g_q`, with `g_q` the filter at node `q`. So
    `y(n) = Σ_q w_q(n) (g_q * x)(n)`: a few fixed filters, each applied by overlap-save, whose
    outputs are weighted. Segments of all examples are rows, which are taken in blocks.
    """
    xp, segments, hop, size = context.xp, plan.segments, plan.hop, plan.size
    batch_size, num_rx, num_rx_ant, *_, num_lags = xp.shape(values)
    values = _merge_users(xp, values)
    filters = rearrange(
        values, "b rx tx (seg node) lag -> (b seg) node rx tx lag", seg=segments.count
    )
    frames = rearrange(
        _frames(xp, x, plan), "b tx (seg f) bin -> (b seg) tx f bin", seg=segments.count
    )
    weights = context.constant(
        segments.weights.reshape(len(segments.nodes), -1, hop), context.complex_dtype
    )

    def block(count: Size, filters: Tensor, frames: Tensor) -> Tensor:
        spectra, y = xp.fft(frames), None
        for node in range(len(segments.nodes)):
            gains = xp.fft(_padded(xp, filters[:, node], 0, size - num_lags))
            out = xp.ifft(_mix_streams(xp, gains, spectra))[..., size - hop :]
            y = out * weights[node] if y is None else xp.add_product(y, out, weights[node])
        return xp.reshape(y, [count, num_rx * num_rx_ant, segments.length])

    bytes_per_segment = (
        num_rx * num_rx_ant * size * max(segments.length // hop, xp.shape(x)[1]) * context.itemsize
    )
    for_cache = _BLOCK_BYTES // bytes_per_segment
    block_size = blocks.block_size(xp, x, bytes_each=bytes_per_segment, for_cache=for_cache)
    if xp.is_fusing():  # XLA needs no blocks, and its FFTs can be kept in order only outside loops.
        y = block(batch_size * segments.count, filters, frames)
    else:
        y = xp.map_blocks(
            block, batch_size * segments.count, block_size, context.complex_dtype, filters, frames
        )
    y = rearrange(y, "(b seg) rx step -> b rx (seg step)", seg=segments.count)
    return xp.reshape(
        xp.contiguous(y[..., : segments.steps]), [batch_size, num_rx, num_rx_ant, segments.steps]
    )


def with_noise(xp: Ops, y: Tensor, normals: Tensor, variance: Tensor) -> Tensor:
    """`y` plus noise from complex `normals` with unit parts. `variance` has the axes of `y`."""
    deviation = xp.sqrt(variance) * math.sqrt(0.5)
    if xp.is_fusing():
        return y + xp.complex(*(deviation * part for part in xp.real_and_imag(normals)))
    return xp.from_pairs(xp.add_product(xp.to_pairs(y), xp.to_pairs(normals), deviation[..., None]))
