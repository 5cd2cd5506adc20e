"""Counting: plain draws, and what was seen in them."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..statistics.totals import ErrorTotals, Totals, ValueTotals, joined_by


def either_normalized(first: bool | None, second: bool | None) -> bool | None:
    """None stands for not known."""
    return second if first is None else bool(first or second)


@dataclass
class Counted(Totals):
    """Sums over plain draws. A problem leaves empty what it does not measure."""

    bits: ErrorTotals = field(default_factory=ErrorTotals)
    blocks: ErrorTotals = field(default_factory=ErrorTotals)
    capacity: ValueTotals = field(default_factory=ValueTotals)
    over_budget: int = 0  # Vectors whose search was cut short.
    is_normalized: bool | None = field(default=None, metadata=joined_by(either_normalized))
    is_inherited: bool = field(default=False, metadata=joined_by(max))  # From an older release.

    @property
    def draws(self) -> int:
        return self.bits.draws
