"""Fading from chosen random numbers.

Each example's fading is a function of its "white numbers", which are independent and standard
normal. Uniform numbers, such as the phase of a ray or the choice of a speed, are white numbers
passed through the normal distribution function. So whoever chooses the white numbers chooses the
fade, whatever the kind of channel, and gets the same fade in any library.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .._array import Array
from .._backends import Ops, Random, Size, Tensor
from .._backends.contract import Axis
from .._tensors.arguments import are_static
from .projections import ResponseAxis
from .realization import Project, Realization
from .segments import Segments

MAX_WHITE_NUMBERS = 2**17  # For one example. Any more come from the plain stream.


def plain_white_numbers(seed: int, num_examples: int, width: int) -> Array:
    """[examples, width]. A wider table from the same seed starts with the same columns."""
    by_column = np.random.default_rng([seed, 1]).standard_normal((width, num_examples), np.float32)
    return np.ascontiguousarray(by_column.T)


class WhiteNumbers:
    """A `Random` that reads the fading from a table with one row for each example.

    `columns(start, stop)` gives that part of the table, and `rows` picks among its examples. Noise
    comes from the `plain` stream. So does everything if `is_chosen` turns out to be false.
    """

    def __init__(
        self,
        xp: Ops,
        columns: Callable[[int, int], Tensor],
        plain: Random,
        rows: Tensor = None,
        is_chosen: Any = True,
        start: int = 0,
    ) -> None:
        self._xp, self._columns, self._plain = xp, columns, plain
        self._rows, self._is_chosen, self._next = rows, is_chosen, start

    def for_block(self, index: Tensor) -> WhiteNumbers:
        rows = index if self._rows is None else self._xp.take(self._rows, index)
        plain = self._plain.for_block(index)
        return WhiteNumbers(self._xp, self._columns, plain, rows, self._is_chosen, self._next)

    def normal(self, shape: Sequence[Size], dtype: str, example_axis: Axis = None) -> Tensor:
        return self._draw(self._plain.normal, lambda white: white, shape, dtype, example_axis)

    def uniform(self, shape: Sequence[Size], dtype: str, example_axis: Axis = None) -> Tensor:
        def distribution_function(white: Tensor) -> Tensor:
            share = self._xp.erfc(self._xp.asarray(white, "float64") * -math.sqrt(0.5)) / 2
            return self._xp.clip(share, 0.0, 1 - 2**-53)

        return self._draw(self._plain.uniform, distribution_function, shape, dtype, example_axis)

    def _draw(
        self, plain: Any, convert: Any, shape: Sequence[Size], dtype: str, example_axis: Axis
    ) -> Tensor:
        if example_axis is None:
            return plain(shape, dtype)
        xp, before, after = self._xp, shape[:example_axis], shape[example_axis + 1 :]
        if not are_static(*before, *after):
            return plain(shape, dtype)
        start, self._next = self._next, self._next + math.prod([*before, *after])
        if self._next > MAX_WHITE_NUMBERS:
            return plain(shape, dtype)
        white = self._columns(start, self._next)
        if self._rows is not None:
            white = xp.take(white, self._rows)
        white = xp.reshape(white, [shape[example_axis], math.prod(before), math.prod(after)])
        chosen = xp.asarray(convert(xp.reshape(xp.transpose(white, [1, 0, 2]), shape)), dtype)
        if self._is_chosen is True:
            return chosen
        return xp.where(self._is_chosen, chosen, plain(shape, dtype))


class Extent(NamedTuple):
    """The stretch of time and frequency that one draw of a link takes from its channel.

    The draws of one call take their white numbers from blocks of a table. The draws of one track
    share a block. Users' checkpoints hold these fields in this order.
    """

    block: int
    steps: int
    sampling_frequency: float
    bandwidth: float | None  # None if the link takes impulse responses, which hides it.
    num_frequencies: int | None  # The subcarriers, if there are any.
    is_normalized: bool | None = None  # None if the link takes impulse responses.
    num_sinusoids: int = 0  # Of its track. It is 0 for an independent draw.
    start: float = 0.0  # The step of its track at which it starts.

    def over(self, bandwidth: float | None) -> Extent:
        return self._replace(bandwidth=bandwidth)


@dataclass(frozen=True, kw_only=True)
class WatchedRealization(Realization):
    """Another realization, which reports `(steps, axis, normalize)` as it is taken."""

    inner: Realization
    report: Callable[[Size, ResponseAxis | None, bool | None], None]

    @classmethod
    def of(cls, inner: Realization, report: Any) -> WatchedRealization:
        shared = {each.name: getattr(inner, each.name) for each in fields(Realization)}
        return cls(**shared, inner=inner, report=report)

    def _draw_window(self, steps: Size, segments: Segments | None, project: Project) -> Tensor:
        return self.inner._draw_window(steps, segments, project)

    def taps(self, steps: Size) -> Tensor:
        self.report(steps, None, None)
        return super().taps(steps)

    def response(
        self,
        steps: Size,
        axis: ResponseAxis,
        segments: Segments | None = None,
        normalize: bool = False,
    ) -> Tensor:
        self.report(steps, axis, normalize)
        return super().response(steps, axis, segments, normalize)
