"""Block fading that is differentiable in its correlation coefficients.

A coefficient is the shadow of a point on the unit sphere: for a free vector `v`, `|r| = sin |v|`
with the direction of `v`, and the innovation `sqrt(1 - |r|²)` is `cos |v|`. So `|r| <= 1` always,
and the gradient is finite at both 0 and 1. Complex tensors are pairs of real and imaginary parts.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backends import Ops, Tensor
from .._checks import Array
from .._tensors.columns import Columns


def to_free(r: Array) -> Array:
    """The free vectors [..., 2] of coefficients."""
    v = r / np.sinc(np.arcsin(np.minimum(np.abs(r), 1)) / np.pi)
    return np.stack([v.real, v.imag], -1)


def from_free(v: Array) -> Array:
    z = v[..., 0] + 1j * v[..., 1]
    return z * np.sinc(np.abs(z) / np.pi)


def _times(a: Columns, b: Columns) -> Columns:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _matmul(a: Columns, b: Columns) -> Columns:
    return a[0] @ b[0] - a[1] @ b[1], a[0] @ b[1] + a[1] @ b[0]


def _powers(xp: Ops, r: Columns, size: int) -> Columns:
    """`r**0` to `r**(size - 1)`: [size, taps]."""
    result = (0 * r[0] + 1)[None], (0 * r[0])[None]
    while xp.shape(result[0])[0] < size:
        higher = _times(result, r)
        result = xp.concat([result[0], higher[0]], 0), xp.concat([result[1], higher[1]], 0)
        r = _times(r, r)
    return result[0][:size], result[1][:size]


def _factor_and_wave(xp: Ops, free: Tensor, size: int) -> tuple[Columns, Columns]:
    """The triangular factors [taps, size, size] and plane waves [size, taps] of one end."""
    square = xp.sum(free * free, -1)
    length = xp.sqrt(square + 1e-24)
    shrink = xp.sin(length) / length
    r = free[:, 0] * shrink, free[:, 1] * shrink
    index = xp.arange(size, "int32", free)
    lag = index[:, None] - index
    first = xp.asarray(index == 0, xp.dtype(free))
    scale = xp.asarray(lag >= 0, xp.dtype(free)) * (
        first + (1 - first) * xp.cos(length)[:, None, None]
    )
    re, im = (
        xp.transpose(xp.take(p, xp.abs(lag)), [2, 0, 1]) * scale for p in _powers(xp, r, size)
    )
    magnitude = xp.abs(xp.sin(length))
    clear = magnitude > 1e-9
    magnitude = xp.where(clear, magnitude, 1.0)
    direction = xp.where(clear, r[0] / magnitude, 1.0), xp.where(clear, r[1] / magnitude, 0.0)
    return (re, im), _powers(xp, direction, size)


def draw_white(
    random: Any, taps: int, count: Any, rows: int, streams: int, real: str
) -> tuple[Tensor, Tensor]:
    """The normals, and the phases of the plane waves, for `count` channels."""
    return (
        random.normal([2, taps, rows, count, streams], real),
        random.uniform([taps, 1, count, 1], real),
    )


def frequency_responses(
    xp: Ops,
    white: tuple[Tensor, Tensor],
    free: tuple[Tensor, Tensor],
    amplitudes: tuple[Tensor, Tensor | None],
    cycles: Tensor,
) -> Tensor:
    """Channels [count, F, N_r, N_t].

    `free` is (rx, tx), `amplitudes` is (scattered, plane wave) per tap, and `cycles` [F, taps] is
    frequency times delay.
    """
    normals, phases = white
    _, taps, rows, count, streams = xp.shape(normals)
    rx, rx_wave = _factor_and_wave(xp, free[0], rows)
    tx, tx_wave = _factor_and_wave(xp, free[1], streams)

    def reshaped(z: Columns, *shape: Any) -> Columns:
        return xp.reshape(z[0], shape), xp.reshape(z[1], shape)

    gain = amplitudes[0][:, None, None] * math.sqrt(0.5)
    h = _matmul(rx, reshaped((normals[0], normals[1]), taps, rows, count * streams))
    adjoint = xp.transpose(tx[0], [0, 2, 1]) * gain, xp.transpose(tx[1], [0, 2, 1]) * -gain
    h = _matmul(reshaped(h, taps, rows * count, streams), adjoint)
    h = reshaped(h, taps, rows, count, streams)
    if amplitudes[1] is not None:
        a, b, c, d = (xp.transpose(part, [1, 0]) for part in (*rx_wave, *tx_wave))
        wave = _times(reshaped((a, b), taps, rows, 1, 1), reshaped((c, -d), taps, 1, 1, streams))
        size, angle = amplitudes[1][:, None, None, None], 2 * math.pi * phases
        ray = _times(wave, (size * xp.cos(angle), size * xp.sin(angle)))
        h = h[0] + ray[0], h[1] + ray[1]
    angle = xp.asarray(cycles - xp.round(cycles), xp.dtype(normals)) * (-2 * math.pi)
    h = _matmul((xp.cos(angle), xp.sin(angle)), reshaped(h, taps, rows * count * streams))
    h = reshaped(h, xp.shape(cycles)[0], rows, count, streams)
    return xp.complex(*(xp.dense(xp.transpose(part, [2, 0, 1, 3])) for part in h))
