"""What a check has seen, as a code and its numbers, and which of those make a fit fail."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

# In the order in which one can cause the next, so that only the first is reported.
DATA_FAULTS = (
    *("real_values", "constant_offset", "spacing", "delay_span", "phases_alone", "few_values"),
    *("few_for_axes", "few_snapshots", "correlated_taps", "alike_snapshots"),
    *("weak_antennas", "not_circular", "jump", "shifted_antennas", "unlike_antennas"),
    *("floor_or_echoes", "noise_floor", "uneven_power", "weak_snapshots", "steady_power"),
)
# How a profile differs from sound data. These are reported together.
MISMATCHES = (
    *("capacity", "outage", "covariance", "antenna_powers", "selectivity", "delay_spread"),
    *("neighbours", "not_gaussian", "sampling_error", "ripple", "surplus_taps", "uncertain"),
)


class Finding:
    """A fault, a note or a remedy. `messages.py` has the words for each code."""

    def __init__(self, code: str, **numbers: Any) -> None:
        self.code, self.numbers = code, numbers


Findings = list[Finding | None]  # A check that saw nothing gives None.


def faults(findings: Iterable[Finding | None]) -> list[Finding]:
    """Those to report: the gravest fault of the data, or else every mismatch."""
    by_code = {found.code: found for found in [*findings][::-1] if found}
    gravest = [by_code[code] for code in DATA_FAULTS if code in by_code][:1]
    return gravest or [by_code[code] for code in MISMATCHES if code in by_code]
