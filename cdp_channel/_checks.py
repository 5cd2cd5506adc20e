"""Argument checks whose messages name the argument, the rule and the value."""

from __future__ import annotations

import math
import numbers
import reprlib
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._array import Array

MAX_SNR_DB = 200.0
MAX_SEED = 2**31 - 1
ROUNDING = 1e-6  # A number that went through single precision is still the same number.
_LIBRARIES = ("cdp_channel", "sionna", "keras", "torch", "tensorflow")


def brief(value: Any) -> str:
    """A value as it appears in a message: short, on one line, control characters escaped."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size > 8:
            return f"an array of shape {value.shape}"
        value = value.tolist()
    short = reprlib.Repr()
    short.maxstring = short.maxother = 60
    return " ".join(short.repr(value).splitlines())


def _held(value: Any) -> Any:
    """The tensor in a Keras variable, which NumPy 2 does not read without a warning."""
    return value.value if hasattr(value, "assign") and hasattr(value, "path") else value


def _plain(value: Any) -> Any:
    """The Python number in an array or tensor of one entry; anything else as it is."""
    value = _held(value)
    if isinstance(value, int | float) or getattr(value, "shape", None) not in ((), (1,)):
        return value
    return value.item() if hasattr(value, "item") else value.numpy().item()


def whole_number(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """A whole number within limits."""
    value = _plain(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number, got {brief(value)}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {brief(value)}.")
    return int(value)


def seed(value: Any) -> int | None:
    """None, or a seed that both frameworks take."""
    return None if value is None else whole_number("seed", value, 0, MAX_SEED)


def real_number(name: str, value: Any) -> float:
    """A finite real number."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite real number, got {brief(value)}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    number = real_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be above 0, got {number}.")
    return number


def seconds(name: str, value: Any) -> Array:
    """Delays or delay spreads. One of a second or more was likely given in nanoseconds."""
    array = finite(name, value).astype(np.float64)
    if ((array < 0) | (array >= 1)).any():
        raise ValueError(
            f"{name} must be in seconds, at least 0 and below 1, got {brief(value)}. "
            "For 100 ns, pass 100e-9."
        )
    return array


def one_delay(name: str, value: Any) -> float:
    """`seconds` that are a single number."""
    return float(seconds(name, real_number(name, value)))


def fraction(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    number = real_number(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {number}. For 10 %, pass 0.1.")
    return number


def choice(name: str, value: Any, options: Iterable[str]) -> Any:
    """The option that `value` spells, in any letter case."""
    spelled = {option.lower(): option for option in options}
    if not isinstance(value, str) or value.strip().lower() not in spelled:
        raise ValueError(
            f"{name} must be one of {', '.join(spelled.values())}; got {brief(value)}."
        )
    return spelled[value.strip().lower()]


def _refuse_jax(name: str, value: Any) -> None:
    """NumPy can read a JAX array, but not one that is being traced."""
    if type(value).__module__.startswith("jax") and type(value).__name__.endswith("Tracer"):
        raise ValueError(
            f"{name} must come from NumPy, TensorFlow or PyTorch, got a JAX array. JAX is not "
            "supported: outside jit and grad its arrays count as NumPy's, with no gradient."
        ) from None


def numeric(name: str, value: Any, *, allow_complex: bool = False) -> Array:
    """Numbers, lists or eager tensors as a NumPy array, without a copy where possible."""
    value = _held(value)
    if hasattr(value, "detach"):
        value = value.detach().cpu().resolve_conj()
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        _refuse_jax(name, value)
        array = np.asarray(None)
    if array.dtype.kind not in ("iufc" if allow_complex else "iuf"):
        kind = "numbers" if allow_complex else "real numbers"
        raise ValueError(f"{name} must hold {kind} in a regular shape, got {brief(value)}.")
    return array


def finite(name: str, value: Any, *, allow_complex: bool = False) -> Array:
    """Like `numeric`, and without NaN or infinity."""
    array = numeric(name, value, allow_complex=allow_complex)
    good = np.isfinite(array)
    if not good.all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(good), good.shape))
        place = f" at index {index}" if index else ""
        raise ValueError(f"{name} must be finite, got {array[index]}{place}.")
    return array


def decibels(name: str, value: Any) -> Array:
    """Finite decibel values, small enough to be linear in single precision."""
    array = finite(name, value).astype(np.float64)
    if array.size and np.abs(array).max() > MAX_SNR_DB:
        raise ValueError(
            f"{name} must be in decibels, from {-MAX_SNR_DB:g} to {MAX_SNR_DB:g}, "
            f"got {brief(array)}."
        )
    return array


def one_snr(value: Any) -> float:
    """An `snr_db` that is a single number."""
    return float(decibels("snr_db", real_number("snr_db", value)))


def frozen(array: Array) -> Array:
    """A read-only copy. Hand out a new one each time: torch.compile leaves arrays writable."""
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def printable(text: Any) -> str:
    """Text on one line, with control characters spelled out so that no terminal obeys them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's program, past this package and the frameworks."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
