"""The delay spread of a list of taps."""

from __future__ import annotations

import math

import numpy as np

from .._array import Array


def rms_spread(delays: Array, powers: Array) -> float:
    mean = np.average(delays, weights=powers)
    return math.sqrt(np.average((delays - mean) ** 2, weights=powers))
