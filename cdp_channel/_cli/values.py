"""Quantities as they are typed on a command line."""

from __future__ import annotations

import math
import re
import unicodedata
from argparse import ArgumentTypeError
from decimal import Decimal

from .._model.slants import NAMED_SLANTS

_NUMBER = r"[+-]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][+-]?\d{1,2})?"
_SIZE = r"(\d{1,9})\s*[xX×]\s*(\d{1,9})"
_SLANTS = {name.lower(): angles for name, angles in NAMED_SLANTS.items()}
_MAX_SNRS = 10_000


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip()
    return text.replace("\u2212", "-").replace("\u03bc", "u")


def _quantity(text: str, units: dict[str, int], example: str) -> Decimal:
    match = re.fullmatch(rf"({_NUMBER})\s*(\S*)", _tidy(text))
    # mHz and Ms are other units, so they are not taken for MHz and ms.
    if not match or match[2].lower() not in units or match[2] in ("mHz", "Ms"):
        raise ArgumentTypeError(f"must be a number with a unit, such as {example}; got {text!r}")
    return Decimal(match[1]).scaleb(units[match[2].lower()])


def seconds(text: str) -> float:
    return float(_quantity(text, {"": 0, "s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12}, "100ns"))


def hertz(text: str) -> float:
    return float(_quantity(text, {"": 0, "hz": 0, "khz": 3, "mhz": 6, "ghz": 9}, "30kHz"))


def share(text: str) -> float:
    return float(_quantity(text, {"": 0, "%": -2}, "10% or 0.1"))


def error_rates(text: str) -> list[float]:
    rates = [float(_quantity(part, {"": 0, "%": -2}, "1e-6")) for part in text.split(",")]
    if not all(0 < rate < 1 for rate in rates):
        raise ArgumentTypeError(f"must be rates between 0 and 1, such as 1e-3,1e-9; got {text!r}")
    return rates


def whole(text: str) -> int:
    if not re.fullmatch(_NUMBER, _tidy(text)) or (value := Decimal(_tidy(text))) != int(value):
        raise ArgumentTypeError(f"must be a whole number, such as 5000 or 1e6; got {text!r}")
    return int(value)


def _decibels(text: str) -> Decimal:
    return _quantity(text, {"": 0, "db": 0}, "10dB")


def snr_list(text: str) -> list[float]:
    if ":" not in text:
        return [float(_decibels(part)) for part in text.split(",")]
    parts = [_decibels(part) for part in text.split(":")]
    if len(parts) != 3 or not 0 < parts[2] <= parts[1] - parts[0]:
        raise ArgumentTypeError(f"must be START:STOP:STEP, such as 0:30:5, or a list; got {text!r}")
    start, stop, step = parts
    if (stop - start) / step >= _MAX_SNRS:
        raise ArgumentTypeError(f"must give at most {_MAX_SNRS:,} values; got {text!r}")
    return [float(start + i * step) for i in range(int((stop - start) / step) + 1)]


def antennas(text: str) -> tuple[int, int]:
    match = re.fullmatch(_SIZE, text.strip())
    if not match:
        raise ArgumentTypeError(f"must be RECEIVExTRANSMIT, such as 4x2; got {text!r}")
    return int(match[1]), int(match[2])


def coefficient(text: str) -> list[complex]:
    """One coefficient, or the first and last of a decay."""
    try:
        ends = [complex(part.replace("i", "j").replace(" ", "")) for part in _tidy(text).split(":")]
    except ValueError:
        ends = []
    if len(ends) not in (1, 2):
        raise ArgumentTypeError(f"must be like 0.7, 0.3+0.4j or FIRST:LAST; got {text!r}")
    return [value if value.imag else value.real for value in ends]


def ratio(text: str) -> float:
    """A linear ratio, typed in decibels."""
    if not _tidy(text).lower().endswith("db"):
        raise ArgumentTypeError(f"must be in decibels, such as 8dB; got {text!r}")
    return 10 ** (max(min(decibels(text), 300.0), -300.0) / 10)


def decibels(text: str) -> float:
    return float(_decibels(text))


def panel(text: str) -> tuple[int, int, list[float]]:
    """Rows, columns and slants in radians."""
    size, _, slants = _tidy(text).lower().partition(":")
    named = _SLANTS.get(slants or "v")
    in_degrees = re.fullmatch(rf"{_NUMBER}(,{_NUMBER})?", slants)
    if not re.fullmatch(_SIZE, size) or not (named or in_degrees):
        raise ArgumentTypeError(
            "must be ROWSxCOLUMNS, and then optionally :cross, :VH, :H or slants in degrees, "
            f"such as 4x4:45,-45; got {text!r}"
        )
    return *antennas(size), list(named or (math.radians(float(part)) for part in slants.split(",")))


def times(text: str) -> list[float]:
    return [seconds(part) for part in text.split(",")]


def indices(text: str) -> list[int]:
    runs = [
        re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", part.strip()) for part in _tidy(text).split(",")
    ]
    ends = [(int(run[1]), int(run[2] or run[1])) for run in runs if run]
    if len(ends) < len(runs) or any(first > last for first, last in ends):
        raise ArgumentTypeError(f"must be indices from 0, such as 0-3,32,61-63; got {text!r}")
    return sorted({index for first, last in ends for index in range(first, last + 1)})


def link(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d{1,9}),\s*(\d{1,9})", text.strip())):
        raise ArgumentTypeError(f"must be RECEIVER,TRANSMITTER from 0, such as 0,1; got {text!r}")
    return int(match[1]), int(match[2])
