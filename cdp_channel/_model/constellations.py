"""Constellations with Sionna's points and bit labels."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from .. import _checks
from .._array import Array, TensorLike
from .lattice import Lattice, find_lattice

ModulationName: TypeAlias = Literal[
    "bpsk", "qpsk", "qam16", "qam64", "qam256", "qam1024", "qam4096"
]
Modulation: TypeAlias = ModulationName | Sequence[complex] | TensorLike  # A name, or the points.

MAX_POINTS = 4096


@dataclass(frozen=True)
class Alphabet:
    """The points of a constellation in plain Python, which every compiler can trace.

    A point's index in binary is its bit label. `lattice` is set for any square QAM or PAM.
    `is_standard` marks those that have Sionna's own points and labels.
    """

    points: tuple[complex, ...]
    re: tuple[float, ...]
    im: tuple[float, ...]
    lattice: Lattice | None = None
    is_standard: bool = False

    @property
    def standard_lattice(self) -> Lattice | None:
        """The lattice, if it is centred on 0, parallel to the axes and labelled as in Sionna."""
        return self.lattice if self.is_standard else None

    @property
    def size(self) -> int:
        return len(self.re)

    @property
    def num_bits(self) -> int:
        if self.size & (self.size - 1):
            raise ValueError(
                f"modulation must have a power of 2 as its size to carry bits, got {self.size}."
            )
        return self.size.bit_length() - 1

    def labels(self) -> list[list[int]]:
        """The bits of each point, most significant first."""
        shifts = range(self.num_bits - 1, -1, -1)
        return [[index >> shift & 1 for shift in shifts] for index in range(self.size)]


def _alphabet(points: list[complex], **structure: Any) -> Alphabet:
    re, im = tuple(p.real for p in points), tuple(p.imag for p in points)
    return Alphabet(tuple(points), re, im, **structure)


def _gray_amplitude(bits: str) -> int:
    """The odd whole number that has this Gray label, as in 3GPP TS 38.211, 5.1."""
    amplitude = 0
    for depth, bit in enumerate(reversed(bits)):
        amplitude = (2**depth - amplitude) * (-1 if bit == "1" else 1)
    return amplitude


@functools.cache
def regular(num_bits: int, real_dimensions: int) -> Alphabet:
    """Sionna's PAM or square QAM. The bits of a label go to the real dimensions in turn."""
    labels = [f"{index:0{num_bits}b}" for index in range(2**num_bits)]
    scale = math.sqrt(3 / real_dimensions / (4 ** (num_bits // real_dimensions) - 1))
    points = [
        scale * complex(*(_gray_amplitude(b[i::real_dimensions]) for i in range(real_dimensions)))
        for b in labels
    ]
    grid = sorted(range(len(points)), key=lambda i: (points[i].imag, points[i].real))
    lattice = Lattice(centre=0j, step=2 * scale, grid=tuple(grid), real_dimensions=real_dimensions)
    return _alphabet(points, lattice=lattice, is_standard=True)


def _regular_alphabets(size: int) -> list[Alphabet]:
    bits = size.bit_length() - 1
    return [
        regular(bits, real_dimensions)
        for real_dimensions in (2, 1)
        if size == 2**bits and bits % real_dimensions == 0
    ]


NAMED = {
    "bpsk": regular(1, 1),
    "qpsk": regular(2, 2),
    **{f"qam{2**bits}": regular(bits, 2) for bits in (4, 6, 8, 10, 12)},
}
_SPELLINGS: dict[str, Any] = {
    **{name: name for name in NAMED},
    **{f"{name[3:]}qam": name for name in NAMED if name.startswith("qam")},
    "qam4": "qpsk",
    "4qam": "qpsk",
}


def modulation_name(modulation: str) -> ModulationName:
    """The name in `NAMED` that `modulation` spells, as "16-QAM" spells "qam16"."""
    spelled = _SPELLINGS.get(modulation.lower().replace("-", ""))
    return spelled or _checks.choice("modulation", modulation, NAMED)


def as_alphabet(modulation: Any) -> Alphabet:
    """The alphabet for a name or for a list of points, which are used as they are."""
    if isinstance(modulation, Alphabet):
        return modulation
    if isinstance(modulation, str):
        return NAMED[modulation_name(modulation)]
    given = _checks.finite("modulation", modulation, allow_complex=True)
    if given.ndim != 1 or not 2 <= given.size <= MAX_POINTS:
        raise ValueError(
            f"modulation must be one of {', '.join(NAMED)}, or a list of 2 to {MAX_POINTS} "
            f"points; got {_checks.brief(given)}."
        )
    return _alphabet_of_points(given.astype(np.complex128).tobytes())


@functools.lru_cache(maxsize=16)
def _alphabet_of_points(data: bytes) -> Alphabet:
    points = np.frombuffer(data, np.complex128)
    with np.errstate(over="ignore"):
        was_single = (points == points.astype(np.complex64)).all()
    rounding = 4 * float(np.finfo(np.float32 if was_single else np.float64).eps)
    for named in _regular_alphabets(points.size):
        if np.abs(points - named.points).max() <= rounding:
            return named
    return _alphabet(points.tolist(), lattice=find_lattice(points, rounding))


def constellation(modulation: ModulationName) -> Array:
    """The points of a modulation, with a mean energy of 1.

    They are Sionna's points in Sionna's order, so a point's index in binary is its Gray label.

    Args:
        modulation: "bpsk", "qpsk", "qam16", "qam64", "qam256", "qam1024" or "qam4096".

    Returns:
        A complex array [points].

    Examples:
        >>> import cdp_channel as cdp
        >>> cdp.constellation("qpsk") * 2**0.5
        array([ 1.+1.j,  1.-1.j, -1.+1.j, -1.-1.j])
    """
    return np.array(as_alphabet(modulation).points)
