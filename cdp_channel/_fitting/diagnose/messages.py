"""The words for each finding. No other part of a fit knows the flags of the command line."""

from __future__ import annotations

import string
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..._array import Array
from ..._model.panel import Panel
from ..._model.slants import NAMED_SLANTS
from .findings import Finding

_NORMALIZE = "normalize_snapshots=True (--normalize-snapshots)"
_SUBTRACT = "the mean of all values subtracted (--remove-offset)"

# What was observed. None of these names a cause.
FAULTS = {
    "real_values": "The values are real and have no phase, like {kind}. A fit needs the complex "
    "channel. If an axis holds its real and its imaginary part, name that axis part (--axes).",
    "constant_offset": "Every value holds the same constant, {value:.3g}.",
    "spacing": "The subcarriers are {gap:g} Hz apart. Check the unit: for {gap:g} kHz, pass "
    "{gap:g}e3 (--subcarrier-spacing {gap:g}kHz, or --unit kHz).",
    "delay_span": "The delays span {span:.3g} seconds, which no radio channel does. Check the "
    "unit: frequencies are in hertz and tau in seconds, so for microseconds pass tau * 1e-6 "
    "(--unit, --tap-spacing, --subcarrier-spacing).",
    "phases_alone": "All subcarriers have one magnitude, so the values are phases alone. A fit "
    "needs the complex channel.",
    "few_values": "A snapshot holds only about {count:.0f} independent value(s), so path loss "
    "cannot be told from fading. Fit without normalize_snapshots (--normalize-snapshots).",
    "few_for_axes": "There are only {count} snapshots, and another axis looks more like them.",
    "few_snapshots": "Too few snapshots: {count}, where a fit needs {least} independent ones.",
    "correlated_taps": "The taps are not independent: they correlate by about {correlation:.2f}.",
    "alike_snapshots": "The snapshots are too alike: {count:,} count as about {effective:.0f}, "
    "where a fit needs {least} independent ones.",
    "weak_antennas": "Next to no signal is on {end} antenna {weak:ranges} of {count}, counting "
    "from 0.",
    "not_circular": "The values are not circular: their real and imaginary parts differ in power "
    "or are related.",
    "jump": "The response jumps between the subcarriers {low} and {high}, counting from 0.",
    "shifted_antennas": "The {end} antennas do not share their delays: they are up to "
    "{apart:nanoseconds} apart.",
    "unlike_antennas": "The {end} antennas do not share their delays: antenna {antenna} has its "
    "power on other taps than the rest.",
    "floor_or_echoes": "Many taps have one low power, and {share:.0%} of the whole. They were left "
    "out as noise, but may be weak echoes. Say which: noise_power=0 (--noise-power 0) keeps them, "
    "and noise_power={noise:.4g} leaves them out.",
    "noise_floor": "The noise floor is at {level_db:.1f} dB of the signal, so the comparison says "
    "little.",
    "uneven_power": "The power varies by {deviation_db:.1f} dB between snapshots, which is more "
    "than the model fades.",
    "weak_snapshots": "About {share:.0%} of the snapshots carry little or no signal.",
    "steady_power": "The power varies by only {source:.1f} dB between snapshots, where the model "
    "fades by {model:.1f} dB.",
    "capacity": "The model's capacity differs from the source's by {error:+.1%} at {snr_db:g} dB.",
    "outage": "The model's 10% outage capacity differs from the source's by {error:+.1%} at "
    "{snr_db:g} dB.",
    "covariance": "The model's covariance over antennas differs from the source's by {error:.0%}.",
    "antenna_powers": "The antennas' powers differ from the model's by {error_db:.1f} dB.",
    "selectivity": "The model's frequency correlation over {megahertz:.3g} MHz is {model:.2f}, "
    "where the source's is {source:.2f}.",
    "delay_spread": "The model's rms delay spread is {model:nanoseconds}, where the source's "
    "tapered power delay profile has {source:nanoseconds}.",
    "neighbours": "Within a snapshot, neighbouring {end} antennas correlate by {source:.2f}, where "
    "the model's do by {model:.2f}.",
    "not_gaussian": "The snapshots are not draws of one stationary Gaussian channel.",
    "sampling_error": "That is mostly sampling error: {count:,.0f} snapshots are too few for a "
    "covariance of {pairs} antenna pairs.",
    "ripple": "The mean power changes by {range_db:.1f} dB across the band, so the taps are not "
    "independent.",
    "surplus_taps": "The fit needs {count} taps for data of rank {rank}, so they trace an edge or "
    "a step in the band and are not independent.",
    "uncertain": "Too few snapshots for how much they differ: their mean capacity has a standard "
    "error of {error:.1%}, so the ensemble cannot be judged.",
}
NOTES = {
    "empty_snapshots": "Left out {count:,} snapshots that hold only zeros or NaN",
    "noisy_snapshots": "Left out {count:,} snapshots that hold only noise",
    "empty_subcarriers": "Left out subcarriers that carry no signal: {indices:ranges}",
    "thinned": "Kept {kept:,} of {count:,} subcarriers: one in {step}, over {mhz:.4g} MHz. "
    "No echo aliases that is clear of the noise and within 40 dB of the strongest",
    "noisy_taps": "Left out {count:,} taps that hold only noise",
    "fft": "Fitted the FFT over the taps, in which a path need not lie on a tap",
    "motion": "Took the {steps:,} time steps as snapshots. Motion was neither fitted nor checked",
    "roll_off": "Divided the pulse's roll-off out",
    "aligned": "Took a timing offset out of each snapshot",
    "normalized": "Scaled each snapshot to the same large-scale power",
    "ray_or_offset": "Every value holds the same constant, {value:.3g}. It was taken for a line of "
    f"sight; if it is an offset, fit with {_SUBTRACT}",
    "rising_power": "The power rises with delay. The data may be conjugated, or its subcarriers "
    "reversed",
    "real_coefficients": "Real coefficients hold no directions, so the covariance is not judged",
    "fewer_members": "Kept {members:,} of {count:,} snapshots as members",
    "member_powers": "The members keep their powers, which vary by {deviation_db:.1f} dB. "
    f"{_NORMALIZE} gives all the same",
    "one_place": "The snapshots show one place at rest. The ensemble describes that place alone",
    "one_snapshot": "The ensemble is judged on its only snapshot",
}
# Each completes "A trial fit passed with".
REMEDIES = {
    "transpose": "the axes transposed by {order} (--axes {names})",
    "as_subcarriers": "the taps read as subcarriers, by fit_frequency_response "
    "(--subcarrier-spacing)",
    "subtract_mean": _SUBTRACT,
    "polar": "the values read as h.real * exp(1j * h.imag)",
    "reorder": "subcarrier_order='{order}' (--subcarrier-order {order})",
    "skip": "skip_subcarriers={indices:ranges_in_python} (--skip-subcarriers {indices:ranges})",
    "shift": "stream_delays={seconds:delays} ({seconds:delay_flags}), for which exact values are "
    "better",
    "equalize": "all antennas scaled to one power (--equalize-antennas)",
    "leave_out": "the other {end} antennas alone (--{side}-antennas {kept:ranges})",
    "normalize": _NORMALIZE,
    "drop_weak": "the snapshots below {limit_db:.0f} dB of the median left out "
    "(--min-power {limit_db:.0f}dB)",
    "align": "align=True (--align)",
    "panels": "rx_array={rx:panel}, tx_array={tx:panel} (--rx-array {rx:panel_flag} --tx-array "
    "{tx:panel_flag})",
    "mapping": "mapping='{mapping}' (--mapping {mapping})",
}
# For a fault and the one remedy that was seen to mend it. "any" stands for every fault.
_CAUSES = {
    ("any", "as_subcarriers"): "the data holds frequency responses",
    ("any", "subtract_mean"): "a DC offset, or unsigned numbers",
    ("any", "polar"): "magnitude and phase were stored as the real and the imaginary part",
    ("any", "reorder"): "the subcarriers are in another order. FFT order has DC first",
    ("any", "shift"): "cyclic shifts, or cables of unequal length",
    ("any", "equalize"): "the antennas' gains are not calibrated",
    ("any", "align"): "the snapshots differ in their timing",
    ("uneven_power", "normalize"): "path loss or shadowing",
    ("steady_power", "normalize"): "gain control on each snapshot",
    ("weak_snapshots", "drop_weak"): "lost packets",
}

OTHER_AXES = "The axes look to be in another order than [snapshots, N_r, N_t, {last}s]."
FOR_NANOSECONDS = "For 30 ns, pass 30e-9 (--unit ns)."
FOR_INDICES = "For subcarrier indices, multiply by the spacing (--subcarrier-indices, or --unit)."
FOR_FEWER_BINS = "Raise delay_resolution (--delay-resolution)."
FOR_TWO_MATRICES = (
    "The matrices are far from exponential. With mapping='covariance' (--mapping covariance) the "
    "tap keeps tx_corr_mat and rx_corr_mat as they are."
)

_SLANTS = {"cross": "(-pi / 4, pi / 4)", "VH": "(0, pi / 2)"}


def _runs(indices: Array) -> list[tuple[int, int]]:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return [(int(run[0]), int(run[-1])) for run in runs]


def _joined(texts: list[str], separator: str, most: int = 64) -> str:
    return separator.join([*texts[:most], "..."] if len(texts) > most else texts)


def _delays(seconds: Array) -> str:
    """A table [N_r or 1, N_t] as the shortest list that `stream_delays` takes for it."""
    table = seconds if np.ptp(seconds, 1).any() else seconds[:, :1]
    rows = [", ".join(f"{x * 1e9:.4g}e-9" if x else "0" for x in row) for row in table]
    return f"[{rows[0]}]" if len(rows) == 1 else f"[[{'], ['.join(rows)}]]"


def _delay_flags(seconds: Array) -> str:
    by_flag = {"--stream-delays": seconds[0], "--rx-delays": seconds[:, 0] - seconds[0, 0]}
    return " ".join(
        f"{flag} {','.join(f'{x * 1e9:.4g}ns' if x else '0' for x in row)}"
        for flag, row in by_flag.items()
        if row.any()
    )


def _slants(panel: Panel, template: str) -> str:
    names = (name for name in _SLANTS if NAMED_SLANTS[name] == panel.slants)
    return next((template.format(name=name, radians=_SLANTS[name]) for name in names), "")


_FORMATS: dict[str, Callable[[Any], str]] = {
    "ranges": lambda x: _joined([f"{a}-{b}" if b > a else f"{a}" for a, b in _runs(x)], ","),
    "ranges_in_python": lambda x: f"np.r_[{_joined([f'{a}:{b + 1}' for a, b in _runs(x)], ', ')}]",
    "nanoseconds": lambda seconds: f"{float(f'{seconds * 1e9:.3g}'):g} ns",
    "delays": _delays,
    "delay_flags": _delay_flags,
    "panel": lambda x: f"Panel({x.num_rows}, {x.num_cols}{_slants(x, ', slants={radians}')})",
    "panel_flag": lambda x: f"{x.num_rows}x{x.num_cols}{_slants(x, ':{name}')}",
}


class _Formatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return (
            _FORMATS[format_spec](value) if format_spec in _FORMATS else format(value, format_spec)
        )


def text(finding: Finding) -> str:
    return _Formatter().format((FAULTS | NOTES | REMEDIES)[finding.code], **finding.numbers)


def notes(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text(found) for found in findings if found.code in NOTES))


def warning(faults: list[Finding], steps: list[list[Finding]] | None, last_axis: str) -> str:
    """`steps` of remedies made a trial fit pass. Within a step, any one of them did.

    They are None if there was nothing to try.
    """
    observed = " ".join(map(text, faults))
    if not steps:
        return observed if steps is None else f"{observed} No option that was tried mends that."
    first = steps[0][0].code
    cause = _CAUSES.get((faults[0].code, first)) or _CAUSES.get(("any", first))
    if first == "transpose":  # All else was observed on the wrong axes.
        observed = OTHER_AXES.format(last=last_axis)
    elif cause and len(steps[0]) == 1:
        observed += f" Likely cause: {cause}."
    options = " and ".join(", or with ".join(map(text, step)) for step in steps)
    return f"{observed} A trial fit passed with {options}."
