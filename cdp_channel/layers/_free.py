"""Correlation coefficients as free weights.

A coefficient is the shadow of a point on the unit sphere: for a free vector `v`, `|r| = sin |v|`
with the direction of `v`, and the innovation `sqrt(1 - |r|²)` is `cos |v|`. So `|r| <= 1` always,
and the gradient is finite at both 0 and 1.
"""

from __future__ import annotations

import numpy as np

from .._backends import Ops, Tensor
from .._checks import Array
from .._fading.varying import Coefficient

_LEAST_SQUARE = 1e-24  # Keeps the root's gradient finite at `v = 0`.


def to_free(r: Array) -> Array:
    """The free vectors [..., 2] of coefficients."""
    v = r / np.sinc(np.arcsin(np.minimum(np.abs(r), 1)) / np.pi)
    return np.stack([v.real, v.imag], -1)


def from_free(xp: Ops, v: Tensor) -> Coefficient:
    length = xp.sqrt(xp.sum(v * v, -1) + _LEAST_SQUARE)
    return Coefficient(xp.from_pairs(v * (xp.sin(length) / length)[..., None]), xp.cos(length))
