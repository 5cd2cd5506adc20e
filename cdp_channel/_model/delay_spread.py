"""The delay spread of a list of taps."""

from __future__ import annotations

import math

import numpy as np

from .._array import Array


def rms_spread(delays: Array, powers: Array) -> float:
    mean = np.average(delays, weights=powers)
    return math.sqrt(np.average((delays - mean) ** 2, weights=powers))


def squared_spreads(delays: Array, powers: Array) -> Array:
    """The square of the rms spread of each row of taps [n, taps]."""
    shares = powers / powers.sum(1, keepdims=True)
    # Counted from the strongest tap, so that taps of one delay have a spread of exactly 0.
    offsets = delays - np.take_along_axis(delays, shares.argmax(1)[:, None], 1)
    offsets -= np.sum(shares * offsets, 1, keepdims=True)
    return np.sum(shares * offsets**2, 1)
