"""The choice of the estimator that suits the data and the options."""

from __future__ import annotations

import dataclasses

import numpy as np

from .. import _checks
from .data import axes, pulses
from .data.impulses import Impulses
from .data.responses import MAX_SUBCARRIERS, Responses
from .diagnose import band_observations as band_checks
from .diagnose import observations as sample_checks
from .diagnose.findings import Findings
from .diagnose.tap_observations import SAMPLE_SIZE, TapChecks
from .estimate.from_band import aligner_for, fit_band
from .estimate.from_paths import fit_paths
from .estimate.from_taps import fit_taps
from .estimate.path_sources import ListedPaths
from .measurement import Measurement
from .result import Fit

_LEAST_TAPS_TO_ALIGN = 8
_UNIT_HINT = "tau is in seconds, so for microseconds pass tau * 1e-6 (--unit us, --tap-spacing)."


def _check_values(data: Impulses, findings: Findings) -> None:
    sample = data.sample(SAMPLE_SIZE)
    unit = float(np.abs(sample).max())
    delays = (data.delays - data.first_delays[:, None])[data.power > 0]
    findings.known_fault = (
        sample_checks.real_values(sample / unit)
        or sample_checks.constant_offset(sample / unit, unit, findings.notes, may_be_a_ray=False)
        or sample_checks.implausible_delays(delays, _UNIT_HINT)
    )


def _fit_as_responses(data: Impulses, options: Measurement, findings: Findings) -> Fit | None:
    """The fit of the FFT over the taps, if they lie on a grid and are not the paths themselves."""
    skipped = options.skipped
    step, size = data.grid_step(), data.delays.shape[1]
    if step is None or not 4 <= size <= MAX_SUBCARRIERS:
        if skipped is not None:
            raise ValueError(
                f"skip_subcarriers needs 4 to {MAX_SUBCARRIERS} evenly spaced taps that all "
                f"snapshots share, got {size} with the delays {_checks.brief(data.delays[0])}."
            )
        return None
    checks, is_long = TapChecks(data), size >= _LEAST_TAPS_TO_ALIGN
    has_paths = options.target.mapping == "paths"
    is_needed = checks.has_pulse or skipped is not None
    is_needed = is_needed or (has_paths and is_long and checks.has_room_for_noise)
    may_have_offsets = is_long and options.align is not False and not has_paths
    if not is_needed and (not may_have_offsets or checks.looks_like_subcarriers):
        return None
    notes: list[str] = []
    responses, origin = pulses.as_responses(
        data,
        step,
        notes,
        options,
        has_pulse=checks.has_pulse,
    )
    if not is_needed and aligner_for(responses, None) is None:
        return None
    findings.notes += notes
    return fit_band(responses, options, findings, origin, checks.has_pulse and checks.has_weak_ends)


def _fit_paths_or_taps(data: Impulses, options: Measurement, findings: Findings) -> Fit:
    shifted, delay_resolution = (
        data.without_stream_delays(options.stream_delays),
        options.delay_resolution,
    )
    findings.checks.append(lambda _: shifted.delays_differ_by_antenna())
    if delay_resolution is None and (fit := _fit_as_responses(data, options, findings)):
        return fit
    if options.target.mapping != "paths":
        return fit_taps(shifted, delay_resolution, options, findings)
    if delay_resolution is not None:
        shifted = shifted.binned(delay_resolution)
    if shifted.has_shared_delays:
        checks = TapChecks(shifted)
        findings.checks.append(lambda _: checks.unshared_delays(options.target))
    return fit_paths(ListedPaths(shifted), options, findings)


def fitted(options: Measurement) -> Fit:
    findings = Findings(options.shape)
    if options.has_four_axes:
        findings.other_axes = lambda: axes.advice(options.values[:, 0], options.last_axis)
    if options.delays is None:
        hertz = options.hertz
        responses = Responses(options.values, hertz, options, findings.notes)
        responses.check_values(findings)
        findings.known_fault = findings.known_fault or band_checks.spacing_in_kilohertz(
            np.sort(hertz)
        )
        return fit_band(responses, options, findings)
    data = Impulses.of(options.values, options.delays, findings.notes)
    _check_values(data, findings)
    notes: list[str] = []
    aligned, shift = data.aligned(options.align, notes)
    if data.has_shared_delays or aligned.grid_step() is None:
        return _fit_paths_or_taps(data, options, findings)
    # Each snapshot has its own time of flight before the same grid of taps.
    findings.notes, findings.is_aligned = findings.notes + notes, True
    fit = _fit_paths_or_taps(aligned, options, findings)
    all_notes = tuple(dict.fromkeys(fit.notes))
    return dataclasses.replace(fit, delay_offset=fit.delay_offset + shift, notes=all_notes)
