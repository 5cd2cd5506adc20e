"""A channel as pools and steering know it."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._array import Array

_CHUNK_ENTRIES = 2**18  # Of the matrices that are made at once, so that they stay in the cache.


def _as_it_is(white: Array) -> Array:
    return white


@dataclass(frozen=True, eq=False)
class Fades:
    """Each fade is a function of white numbers, which are independent and standard normal.

    `matrices` gives [examples, rows, columns, times, frequencies], with a mean power near 1. The
    rows are the antennas of all receivers, and the columns those of all users. The times and
    frequencies are a few probes, from which `times` and `band` interpolate the link's own grid.
    """

    matrices: Callable[[Array], Array]
    is_gaussian: Array  # [width]: the matrices are linear in these, for any values of the rest.
    is_choice: Array  # [width]: these pick the member of an ensemble.
    times: Array  # [times, steps]
    band: Array  # [frequencies, subcarriers]
    num_receivers: int = 1
    num_users: int = 1
    draws: tuple[int, ...] = ()  # For a link that draws several times: the steps of each.
    has_subcarriers: bool = True  # Otherwise the columns of `band` are only places in it.
    rarest_member: float = 1.0  # The least probability of a member of an ensemble.
    cost: float = 1.0  # Of working out one fade. Dearer ones get smaller pools.
    is_normalized: bool | None = False  # Whether the link scales each fade. None if not known.
    for_link: Callable[[Array], Array] = _as_it_is  # White numbers as `Link.send` takes them.
    # [width]: if given, the matrices are linear only once the white numbers are multiplied by this.
    # That makes up fades which the channel never draws. No pool moves the numbers that it changes.
    to_linear: Array | None = None

    @property
    def width(self) -> int:
        return len(self.is_gaussian)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """Of one example's matrices."""
        return self.matrices(np.zeros((1, self.width), np.float32)).shape[1:]

    def plain(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((count, self.width), np.float32)

    def linear(self, white: Array) -> Array:
        """Fades like those, which are linear in their Gaussian numbers."""
        return white if self.to_linear is None else white * self.to_linear

    def apply(self, function: Callable[[Array], Array], white: Array) -> Array:
        """`function(matrices)` for each example."""
        entries = len(white) * max(math.prod(self.shape), self.width // 2)
        chunks = np.array_split(white, min(math.ceil(entries / _CHUNK_ENTRIES), len(white)))
        return np.concatenate([function(self.matrices(chunk)) for chunk in chunks])


def power(z: Array) -> Array:
    return z.real**2 + z.imag**2


def examples_last(h: Array) -> Array:
    """A view of [examples, ...] as [..., examples]."""
    return h.transpose(*range(1, h.ndim), 0)


def examples_first(h: Array) -> Array:
    """The reverse."""
    return h.transpose(-1, *range(h.ndim - 1))


class Batch:
    """The matrices `h` of some examples, and the SNR of each.

    The examples are the first axis of `h`, but the innermost in memory. NumPy keeps that order in
    its results, so all its loops are long, however few the antennas and probes.
    """

    def __init__(self, fades: Fades, h: Array, snr_db: Array) -> None:
        self.fades, self.snr_db = fades, snr_db
        self.h = examples_first(np.ascontiguousarray(examples_last(h)))
        # The values of the features that are still in use.
        self.values: weakref.WeakKeyDictionary[object, Array] = weakref.WeakKeyDictionary()

    @classmethod
    def at(cls, fades: Fades, h: Array, snr_db: float) -> Batch:
        return cls(fades, h, np.full(len(h), snr_db))

    def __getitem__(self, examples: Array) -> Batch:
        h = examples_first(examples_last(self.h).take(examples, -1))
        return Batch(self.fades, h, self.snr_db[examples])

    @functools.cached_property
    def normalized(self) -> Array:
        """As by `normalize_channel`: each link of each draw has a mean power of 1."""
        fades, (count, rows, columns, times, _) = self.fades, self.h.shape
        draws = len(fades.draws) if fades.draws and not times % len(fades.draws) else 1
        ends = fades.num_receivers, rows // fades.num_receivers, fades.num_users
        h = self.h.reshape(count, *ends, columns // fades.num_users, draws, -1)
        mean = power(h).mean((2, 4, 6), keepdims=True)
        return (h * np.maximum(mean, 1e-35) ** -0.5).reshape(self.h.shape)
