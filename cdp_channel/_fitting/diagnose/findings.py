"""What reading the data has shown, on its way to the verdict."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from ... import _checks
from ..result import FitWarning

# It gets the effective number of snapshots, and gives the cause of a fault or None.
Check = Callable[[float], "str | None"]


@dataclass
class Findings:
    """The data's shape, its repairs and its faults.

    `symptoms` are checks whose finding is named only if the data has no graver fault.
    `other_axes` is advice on the order of the axes, which may explain any fault.
    """

    shape: dict[str, int]
    notes: list[str] = field(default_factory=list)
    known_fault: str | None = None
    checks: list[Check] = field(default_factory=list)
    symptoms: list[Check] = field(default_factory=list)
    other_axes: Callable[[], str | None] = lambda: None
    is_aligned: bool = False

    def warn(self, problem: str | None) -> tuple[str, ...]:
        """Raise the one warning of a fit that has a problem, and return it as `Fit.warnings`."""
        if problem is None:
            return ()
        if advice := self.other_axes():
            problem = f"{advice} As they are: {problem}"
        _checks.warn(problem, FitWarning)
        return (problem,)
