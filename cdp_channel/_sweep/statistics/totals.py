"""Totals that add up, so that their size does not grow with the number of draws.

Users' checkpoints hold their fields by name.
"""

from __future__ import annotations

import dataclasses
import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._array import Array

BIN_WIDTH = 5e-4  # Of a histogram, in the natural log of its values.


def joined_by(join: Callable[[Any, Any], Any]) -> dict[str, Any]:
    """The metadata of a field whose totals are not found by `+`."""
    return {"join": join}


def each_added(these: list[Any], others: list[Any]) -> list[Any]:
    """Joins two lists of totals place by place. The first may be empty."""
    return [a + b for a, b in zip(these, others, strict=True)] if these else others


@dataclass
class Totals:
    """A base for dataclasses that add field by field."""

    def __add__(self, other: Any) -> Any:
        joins = {f.name: f.metadata.get("join", operator.add) for f in dataclasses.fields(self)}
        return type(self)(
            **{
                name: join(getattr(self, name), getattr(other, name))
                for name, join in joins.items()
            }
        )


def _same_size(size: int, other: int) -> int:
    if size and other and size != other:
        raise ValueError(
            "The link must return the same number of blocks and bits for an example in each call "
            f"at one SNR, got {size} and {other}."
        )
    return size or other


@dataclass
class ErrorTotals(Totals):
    """The errors in draws, each of which has `size` chances of one."""

    draws: int = 0
    size: int = field(default=0, metadata=joined_by(_same_size))
    errors: int = 0
    squares: int = 0
    most: int = field(default=0, metadata=joined_by(max))  # In any one draw.
    bursts: int = 0  # Draws with any error.

    @classmethod
    def of(cls, errors: Array, size: int) -> ErrorTotals:
        """From the number of errors in each draw."""
        sums = errors.sum(), (errors**2).sum(), errors.max(initial=0), np.count_nonzero(errors)
        return cls(len(errors), size, *map(int, sums))


def _merged(histogram: dict[int, int], other: dict[int, int]) -> dict[int, int]:
    merged = Counter(histogram)
    merged.update(other)
    return merged


@dataclass
class ValueTotals(Totals):
    """A positive value of each draw."""

    draws: int = 0
    total: float = 0.0
    squares: float = 0.0
    histogram: dict[int, int] = field(default_factory=dict, metadata=joined_by(_merged))
    below: int = 0  # The draws whose value is below a limit.

    @classmethod
    def of(cls, values: Array, limit: float) -> ValueTotals:
        bins = np.rint(np.log(np.maximum(values, 1e-300)) / BIN_WIDTH).astype(int)
        sums = float(values.sum()), float((values**2).sum())
        below = int(np.count_nonzero(values < limit))
        return cls(len(values), *sums, dict(Counter(bins.tolist())), below)
