"""The bit error rate of maximum-likelihood detection on given channels: simulated and bounded."""

from __future__ import annotations

import math
from typing import Any

from .._backends import Ops, Tensor
from .._tensors import arguments, columns, gram
from .._tensors.blocks import block_size
from . import enumeration
from .detect import detect
from .detector import Detector
from .differences import DifferenceHalf, real_differences
from .points import Points

_MAX_SQUARE = 600.0  # Beyond this the error function is a denormal number, which is slow.


def transmit(xp: Ops, h: Tensor, x: columns.SplitMatrices, noise: Tensor, snr: Tensor) -> Tensor:
    """`H x` plus noise of variance `N_t / snr`, from the parts of `x` and normals [2, ..., N_r]."""
    (re, im), (a, b) = xp.real_and_imag(h), (part[..., None, :] for part in x)
    deviation = xp.sqrt(xp.shape(h)[-1] / (2 * snr))[..., None]
    return xp.complex(
        xp.sum(re * a - im * b, -1) + deviation * noise[0],
        xp.sum(re * b + im * a, -1) + deviation * noise[1],
    )


def draw_traffic(
    random: Any, shape: list[Any], num_symbols: int, real_dtype: str
) -> tuple[Tensor, Tensor]:
    """Uniform numbers that choose the symbols, and the noise, for channels of `shape`."""
    *batch, num_rx_ant, num_streams = shape
    return (
        random.uniform([*batch, num_symbols, num_streams], real_dtype),
        random.normal([2, *batch, num_symbols, num_rx_ant], real_dtype),
    )


def simulated_error_rate(
    xp: Ops,
    h: Tensor,
    snr: Tensor,
    points: Points,
    detector: Detector,
    uniform: Tensor,
    noise: Tensor,
) -> Tensor:
    """The share of wrong bits for each matrix of `h` [..., N_r, N_t], from `draw_traffic`."""
    real_dtype, alphabet = xp.dtype(noise), points.alphabet
    sent = xp.asarray(uniform * alphabet.size, "int32")
    a, b = (xp.take(xp.asarray(part, real_dtype, h), sent) for part in points.real_and_imag(xp, h))
    h = h[..., None, :, :]
    y = transmit(xp, h, (a, b), noise, snr[..., None])
    bits = detect(xp, detector, points, y, h, no=xp.shape(h)[-1] / snr[..., None])
    return xp.mean(
        xp.abs(bits - xp.take(xp.asarray(alphabet.labels(), real_dtype, h), sent)), (-3, -2, -1)
    )


def union_bound(
    xp: Ops,
    h: Tensor,
    snr: Tensor,
    halves: tuple[DifferenceHalf, DifferenceHalf],
    points: Points,
    real_dtype: str,
) -> Tensor:
    """`Σ weight(d) Q(‖H d‖ / sqrt(2 no))` over the difference vectors `d`, for each matrix."""
    batch = arguments.common_batch(xp, h=(h, 2), snr_db=(snr, 0))

    def real_vectors(half: DifferenceHalf) -> Tensor:
        if points.tensor is None or not half.num_streams:
            return xp.constant(half.real_vectors, "float64", h)
        pairs = real_differences(
            xp, points.real_and_imag(xp, h), xp.constant(half.ends, "int32", h)
        )
        return xp.reshape(xp.transpose(pairs, [0, 2, 1]), [2 * half.num_streams, half.count])

    # The quadratic form cancels, and needs double precision. The error function does not.
    dtype = real_dtype if xp.is_accelerator(h) else "float64"
    left, right = (xp.constant(half.weights, dtype, h) for half in halves)

    def block(_: Any, h: Tensor, snr: Tensor, first: Tensor, second: Tensor) -> Tensor:
        re, im, is_finite = gram.gram(xp, gram.as_pairs(xp, h))
        gain = xp.asarray(snr, "float64") / (4 * xp.shape(h)[-1])
        form = gram.real_form(xp, re, im) * gain[:, None, None]
        squares = xp.asarray(enumeration.quadratic_form(xp, form, first, second), dtype)
        errors = xp.erfc(xp.sqrt(xp.clip(squares, columns.TINY, _MAX_SQUARE))) / 2
        by_first = errors @ xp.transpose(right, [1, 0])
        total = xp.sum(by_first[..., 0] * left[1] + by_first[..., 1] * left[0], -1)
        return xp.asarray(
            xp.where(
                is_finite, total + xp.asarray(columns.nan_unless_finite(gain), dtype), math.nan
            ),
            real_dtype,
        )

    work = halves[0].count * halves[1].count
    size = block_size(xp, h, bytes_each=8 * work, for_cache=enumeration.BLOCK_CANDIDATES // work)
    inputs = arguments.flatten_batch(xp, h, batch, 2), arguments.flatten_batch(xp, snr, batch, 0)
    shared = [real_vectors(half) for half in halves]
    bounds = xp.map_blocks(block, math.prod(batch), size, real_dtype, *inputs, shared=shared)
    return xp.reshape(bounds, batch)
