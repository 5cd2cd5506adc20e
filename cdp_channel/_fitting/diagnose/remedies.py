"""Finding what mends a failed fit, by fitting a sample of the data again with each remedy.

Remedies come in tiers: first repairs of what was observed, then ways round it. A repair that only
uncovers the next fault is kept, and the search goes on from there.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..data import axes, repairs
from ..data.shapes import evenly_spaced, one_link
from ..estimate.coefficients import FitTarget, TapSamples, checked_target
from ..estimate.panels import likely_panels
from ..measurement import Measurement
from ..routes import estimated
from ..validate.verdict import Attempt, judged
from .findings import DATA_FAULTS, MISMATCHES, Finding
from .observations import MIN_SNAPSHOTS

_SAMPLE_SIZE = 2**23  # Complex numbers.
_SNAPSHOTS = 300, 1000  # The least and the most in a sample. Paths get the least.
_MAX_STEPS = 3
_LAYOUTS_TRIED = 4

# No trial can tell whether these are mended, or none is needed.
_PLAIN = {"real_values", "spacing", "delay_span", "phases_alone", "few_values", "floor_or_echoes"}
_OF_THE_MODEL = {"unlike_antennas", *MISMATCHES}  # Another compact profile may be free of these.
_OF_ONE_CHANNEL = {
    "few_snapshots",
    "alike_snapshots",
    "uneven_power",
    "weak_snapshots",
    "steady_power",
}
_PATHS = Finding("mapping", mapping="paths")


def _sample(data: Measurement) -> Measurement:
    least, most = _SNAPSHOTS
    most = least if data.target.mapping == "paths" else most
    count = int(np.clip(_SAMPLE_SIZE // data.values[0, 0].size, least, most))
    examples = evenly_spaced(len(data.values), count)
    steps = evenly_spaced(data.values.shape[1], math.ceil(count / examples.size))
    if examples.size * steps.size == data.shape["snapshot"]:
        return data
    delays = None if data.delays is None else data.delays[examples]
    return dataclasses.replace(data, values=data.values[np.ix_(examples, steps)], delays=delays)


def _rearranged(data: Measurement, values: Any, has_taps: bool) -> dict[str, Any]:
    """Other values on an even grid, without the options that were meant for the old shape."""
    one_link("values", values[:, 0], "tap", None, None)  # It refuses too many antennas.
    grid = np.arange(values.shape[-1])
    return {
        "values": values,
        "delays": np.broadcast_to(grid * 1e-8, (len(values), 1, 1, grid.size))
        if has_taps
        else None,
        "frequencies": None if has_taps else grid * 1e6,
        "target": checked_target(data.target.mapping, None, None, values.shape[2:4]),
        "stream_delays": np.zeros((1, values.shape[3])),
        "skipped": None,
        "delay_resolution": None,
        "noise_power": None,
    }


def _changes(data: Measurement, remedy: Finding) -> dict[str, Any]:
    """The fields of the measurement that a remedy changes."""
    values, numbers, target = data.values, remedy.numbers, data.target
    match remedy.code:
        case "transpose":
            values = values[:, 0].transpose(numbers["order"])[:, None]
            return _rearranged(data, values, data.delays is not None)
        case "as_subcarriers":
            return _rearranged(data, values, has_taps=False)
        case "subtract_mean":
            return {"values": repairs.without_offset(values)}
        case "polar":
            return {"values": values.real * np.exp(1j * values.imag)}
        case "equalize":
            return {"values": repairs.equalized(values, (2, 3))}
        case "drop_weak":
            return {"values": repairs.without_weak_snapshots(values, round(numbers["limit_db"]))}
        case "leave_out":
            end = ("rx", "tx").index(numbers["side"])

            def kept(x: Any, axis: int) -> Any:
                return x if x is None or x.shape[axis] == 1 else x.take(numbers["kept"], axis)

            values = kept(values, 2 + end)
            return {
                "values": values,
                "delays": kept(data.delays, 1 + end),
                "stream_delays": kept(data.stream_delays, end),
                "target": checked_target(target.mapping, None, None, values.shape[2:4]),
            }
        case "reorder":
            return {"subcarrier_order": numbers["order"]}
        case "skip":
            return {"skipped": np.isin(np.arange(values.shape[-1]), numbers["indices"])}
        case "shift":
            return {"stream_delays": numbers["seconds"]}
        case "normalize":
            return {"normalize_snapshots": True}
        case "align":
            return {"align": True}
        case "panels":
            return {"target": FitTarget("complex", **numbers)}
    return {"target": checked_target(numbers["mapping"], target.rx, target.tx, values.shape[2:4])}


def _attempt(data: Measurement) -> Attempt:
    return judged(estimated(data), data)


def _trial(failed: Attempt, remedy: Finding, **options: Any) -> Attempt | None:
    """None if the fit refuses the remedy. Compact profiles share the samples of their taps."""
    try:
        changes = _changes(failed.measurement, remedy)
        data = dataclasses.replace(failed.measurement, **changes, **options, progress=False)
        mappings = data.target.mapping, failed.measurement.target.mapping
        if set(changes) == {"target"} and "paths" not in mappings:
            return judged(failed.estimate, data)
        return _attempt(_sample(data) if remedy.code == "transpose" or remedy is _PATHS else data)
    except ValueError:
        return None


def _polar(data: Measurement) -> list[Finding]:
    """Only if the real parts can be magnitudes, as a trial may also pass on nonsense."""
    return [] if (data.values.real < 0).any() else [Finding("polar")]


def _repairs(fault: Finding, data: Measurement) -> list[Finding]:
    """Those that suit an observation."""
    numbers = fault.numbers
    match fault.code:
        case "constant_offset":  # Magnitudes have a mean too, and so do phases from 0 to 2π.
            may_be_a_phase = abs(numbers["value"].imag) < 2 * math.pi
            return [Finding("subtract_mean"), *(_polar(data) if may_be_a_phase else [])]
        case "not_circular":
            return _polar(data)
        case "correlated_taps":
            return [Finding("as_subcarriers")]
        case "jump" | "surplus_taps" if data.delays is None:
            return [Finding("reorder", order="given" if data.subcarrier_order == "fft" else "fft")]
        case "shifted_antennas":
            return [Finding("shift", seconds=data.stream_delays + numbers["seconds"])]
        case "weak_antennas":
            return [Finding("equalize"), Finding("leave_out", **numbers)]
        case "antenna_powers":
            return [Finding("equalize")]
        case "steady_power" if data.target.mapping == "paper":  # It has no line of sight.
            return [Finding("normalize"), Finding("mapping", mapping="complex")]
        case "uneven_power" | "steady_power":
            return [Finding("normalize")]
        case "weak_snapshots":
            return [Finding("drop_weak", **numbers), Finding("normalize")]
        case "selectivity" if not data.align:
            return [Finding("align")]
    return []


def _other_profiles(failed: Attempt) -> list[Finding]:
    """Other compact mappings, and the panels that suit the data best."""
    target, samples = failed.measurement.target, failed.estimate.model
    others = [
        Finding("mapping", mapping="covariance" if target.mapping == "complex" else "complex")
    ]
    if not isinstance(samples, TapSamples) or target.mapping != "complex":
        return others
    guesses = [x for x in likely_panels(samples) if x != target and not x.has_linear_arrays]
    panels = [Finding("panels", rx=x.rx, tx=x.tx) for x in guesses[:_LAYOUTS_TRIED]]
    trials = (_trial(failed, remedy, refine=False) for remedy in panels)
    errors = [trial.fit.covariance_error if trial else math.inf for trial in trials]
    return [panels[int(np.argmin(errors))], *others] if panels else others


def _tiers(failed: Attempt) -> Iterator[list[Finding]]:
    data, codes = failed.measurement, {fault.code for fault in failed.faults}
    if data.has_four_axes and (other := axes.transposition(data.values[:, 0], data.last_axis)):
        yield [other]
    yield [remedy for fault in failed.faults for remedy in _repairs(fault, data)]
    skipped = np.flatnonzero(False if data.skipped is None else data.skipped)
    for fault in failed.faults:
        for indices in fault.numbers.get("to_skip", ()):
            yield [Finding("skip", indices=np.union1d(skipped, indices))]
    if codes <= _OF_THE_MODEL:
        yield _other_profiles(failed)
    if codes <= _OF_THE_MODEL | _OF_ONE_CHANNEL and data.target.mapping != "paths":
        yield [_PATHS]


def _search(failed: Attempt, steps_left: int) -> list[list[Finding]]:
    fault = failed.faults[0]
    for tier in _tiers(failed):
        trials = [(remedy, trial) for remedy in tier if (trial := _trial(failed, remedy))]
        if passing := [remedy for remedy, trial in trials if not trial.faults]:
            return [passing]
        # The fault is gone if another shows, or the same one at the link's other end.
        helping = [
            (remedy, trial)
            for remedy, trial in trials
            if (trial.faults[0].code, trial.faults[0].numbers.get("end"))
            != (fault.code, fault.numbers.get("end"))
            and (fault.code in DATA_FAULTS or remedy.code == "transpose")
        ]
        if helping and steps_left > 1 and (rest := _search(helping[0][1], steps_left - 1)):
            if rest[-1][0] is _PATHS and (alone := _trial(failed, _PATHS)) and not alone.faults:
                return [[_PATHS]]
            # A second shift or skip includes the first.
            is_included = helping[0][0].code == rest[0][0].code in ("shift", "skip")
            return rest if is_included else [[helping[0][0]], *rest]
    return []


def mending(failed: Attempt) -> list[list[Finding]] | None:
    """The steps with which a trial fit passes, each with its alternatives, if any is tried."""
    data = failed.measurement
    # No layout of so few values has the snapshots by which a trial could be judged.
    if failed.faults[0].code in _PLAIN or max(data.shape.values()) < MIN_SNAPSHOTS:
        return None
    with data.progress_bar("Trying remedies", 1):
        if (sample := _sample(data)) is not data:
            # A remedy shows nothing unless the sample fails as the data does.
            control = _attempt(dataclasses.replace(sample, progress=False))
            is_alike = control.faults and control.faults[0].code == failed.faults[0].code
            failed = control if is_alike else failed
        return _search(failed, _MAX_STEPS)
