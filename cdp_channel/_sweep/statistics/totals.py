"""The totals that pieces of plain draws add up to."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..._array import Array

BIN_WIDTH = 5e-4  # Of the histogram, in the natural log of capacity.


@dataclass
class Totals:
    """Sums over channel draws. Their size does not grow with the number of draws.

    Users' checkpoints hold these fields by name.
    """

    draws: int = 0
    capacity: float = 0.0
    capacity_squares: float = 0.0
    errors: int = 0
    error_squares: int = 0
    most_errors: int = 0  # In any one draw.
    histogram: Counter[int] = field(default_factory=Counter)
    over_budget: int = 0  # Vectors.
    bursts: int = 0  # Draws with any error.
    outages: int = 0  # Draws whose capacity is below the sweep's rate.

    @classmethod
    def of_errors(cls, errors: Array, **others: Any) -> Totals:
        """From the number of errors in each draw."""
        return cls(
            draws=len(errors),
            errors=int(errors.sum()),
            error_squares=int((errors**2).sum()),
            most_errors=int(errors.max()),
            bursts=int((errors > 0).sum()),
            **others,
        )

    def add(self, other: Totals) -> None:
        self.draws += other.draws
        self.capacity += other.capacity
        self.capacity_squares += other.capacity_squares
        self.errors += other.errors
        self.error_squares += other.error_squares
        self.most_errors = max(self.most_errors, other.most_errors)
        self.histogram.update(other.histogram)
        self.over_budget += other.over_budget
        self.bursts += other.bursts
        self.outages += other.outages

    def document(self) -> dict[str, Any]:
        fields = {key: value for key, value in vars(self).items() if value or key != "outages"}
        return {**fields, "histogram": sorted(self.histogram.items())}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Totals:
        # Version 1 did not count bursts. There were at least this many.
        least = math.ceil(document["errors"] ** 2 / max(document["error_squares"], 1))
        return cls(
            **{"bursts": least, **document, "histogram": Counter(dict(document["histogram"]))}
        )
