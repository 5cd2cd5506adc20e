"""The shape of a correlation coefficient over delay."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .. import _checks
from .._array import Array


@dataclass(frozen=True)
class Decay:
    """What `decay` returns."""

    first: complex
    last: complex
    shape: str

    def values_at(self, delays: Array) -> Array:
        span = np.ptp(delays)
        position = (delays - delays.min()) / span if span else np.zeros(delays.shape)
        if self.shape == "linear":
            return self.first * (1 - position) + self.last * position
        return self.first * (self.last / self.first) ** position

    def __repr__(self) -> str:
        return f"decay({self.first}, {self.last}, shape={self.shape!r})"


def checked_coefficients(name: str, value: Any) -> Array:
    """Coefficients with |r| <= 1, in double precision, and real if they all are."""
    given = _checks.finite(name, value, allow_complex=True)
    r = given.astype(np.complex128)
    size = np.abs(r)
    rounding = 4 * np.finfo(given.dtype).eps if given.dtype.kind in "fc" else 0.0
    if (size > 1 + rounding).any():
        place = f" at tap {np.argmax(size)}" if r.ndim else ""
        raise ValueError(
            f"{name} must have a magnitude of at most 1, got {given.flat[np.argmax(size)]}{place}."
        )
    r = np.where(size > 1 + 4 * np.finfo(float).eps, r / np.maximum(size, 1), r)
    return r if r.imag.any() else r.real


def decay(
    first: complex, last: complex, shape: Literal["linear", "exponential"] = "linear"
) -> Decay:
    """A correlation coefficient that changes with delay, to pass as a profile's `r_tx` or `r_rx`.

    Late taps have usually been scattered more often, and are less correlated than early ones.

    Args:
        first: The coefficient of the earliest tap. Real or complex, with a magnitude of at most
            1.
        last: The coefficient of the latest tap.
        shape: With `u` running from 0 to 1 over the delays, "linear" is `first + (last - first)
            u` and "exponential" is `first (last / first)**u`. An exponential shape can neither
            reach zero nor change its sign.

    Returns:
        An object that a profile turns into one coefficient for each tap.

    Examples:
        >>> import cdp_channel as cdp
        >>> cdp.CorrelationDelayProfile([0, 1e-8, 4e-8], [1, 1, 1], r_rx=cdp.decay(0.9, 0.1)).r_rx
        array([0.9, 0.7, 0.1])
    """
    shape = _checks.choice("shape", shape, ("linear", "exponential"))
    ends = []
    for name, value in (("first", first), ("last", last)):
        end = checked_coefficients(name, value)
        if end.ndim:
            raise ValueError(f"{name} must be one number, got {_checks.brief(value)}.")
        ends.append(end.item())
    is_real = all(isinstance(end, float) for end in ends)
    if shape == "exponential" and (0 in ends or (is_real and (ends[0] < 0) != (ends[1] < 0))):
        raise ValueError(
            "first and last of an exponential decay must not be 0 or differ in sign, got "
            f"{ends[0]} and {ends[1]}. Use shape='linear'."
        )
    return Decay(ends[0], ends[1], shape)
