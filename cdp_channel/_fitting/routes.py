"""The choice of the estimator that suits the data and the options."""

from __future__ import annotations

import dataclasses

from .. import _checks
from .data import pulses
from .data.impulses import Impulses
from .data.responses import Responses
from .data.subcarriers import MAX_FITTED, MIN_SUBCARRIERS
from .diagnose import band_observations, observations, tap_observations
from .diagnose.findings import Finding, Findings
from .diagnose.tap_observations import SAMPLE_SIZE, TapStatistics
from .estimate.from_band import aligner_for, from_band
from .estimate.from_paths import from_paths
from .estimate.from_taps import from_taps
from .estimate.path_sources import ListedPaths, PathsInBand
from .measurement import Measurement
from .validate.verdict import Estimate

_LEAST_TAPS_TO_ALIGN = 8


def _with(findings: Findings, estimate: Estimate, shift: float = 0.0) -> Estimate:
    """After these findings, and after `shift` seconds were taken off the delays."""
    return dataclasses.replace(
        estimate,
        findings=[*findings, *estimate.findings],
        delay_offset=estimate.delay_offset + shift,
    )


def _from_responses(data: Responses, options: Measurement, is_cut_off: bool = False) -> Estimate:
    findings = [*data.notes, *band_observations.unshared_delays(data)]
    if options.target.mapping == "paths":
        return _with(findings, from_paths(PathsInBand(data), options))
    return _with(findings, from_band(data, options, is_cut_off))


def _from_fft(data: Impulses, options: Measurement) -> Estimate | None:
    """From the FFT over the taps, if they lie on a grid and are not the paths themselves."""
    step, size = data.grid_step(), data.delays.shape[1]
    if step is None or not MIN_SUBCARRIERS <= size <= MAX_FITTED:
        if options.skipped is not None:
            raise ValueError(
                f"skip_subcarriers needs {MIN_SUBCARRIERS} to {MAX_FITTED} evenly spaced taps "
                f"that all snapshots share, got {size} with the delays "
                f"{_checks.brief(data.delays[0])}."
            )
        return None
    taps, is_long = TapStatistics(data), size >= _LEAST_TAPS_TO_ALIGN
    if options.noise_power is not None:
        if taps.has_pulse:
            raise ValueError(
                "noise_power must be None for taps that are samples of a pulse, whose noise is "
                f"found from their FFT, got {options.noise_power}."
            )
        return None
    has_paths = options.target.mapping == "paths"
    is_needed = taps.has_pulse or options.skipped is not None
    is_needed = is_needed or (has_paths and is_long and taps.has_room_for_noise)
    may_have_offsets = is_long and options.align is not False and not has_paths
    if not is_needed and (not may_have_offsets or taps.correlated_taps()):
        return None
    responses, notes = pulses.as_responses(data, step, options, has_pulse=taps.has_pulse)
    if not is_needed and aligner_for(responses, None) is None:
        return None
    return _with(notes, _from_responses(responses, options, taps.has_pulse and taps.has_weak_ends))


def _from_impulses(data: Impulses, options: Measurement) -> Estimate:
    shifted, resolution = (
        data.without_stream_delays(options.stream_delays),
        options.delay_resolution,
    )
    keeps_taps = (
        shifted.has_shared_delays and resolution is None and not options.normalize_snapshots
    )
    if options.noise_power and (options.target.mapping == "paths" or not keeps_taps):
        raise ValueError(
            "noise_power must be 0 or None with mapping='paths', normalize_snapshots, "
            f"delay_resolution or delays that differ between snapshots, got {options.noise_power}."
        )
    findings = [tap_observations.listed_delays_differ(shifted)]
    if resolution is None and (estimate := _from_fft(data, options)):
        return _with(findings, estimate)
    if options.target.mapping != "paths":
        return _with(findings, from_taps(shifted, options))
    if resolution is not None:
        shifted = shifted.binned(resolution)
    if shifted.has_shared_delays:
        findings += TapStatistics(shifted).unshared_delays()
    return _with(findings, from_paths(ListedPaths(shifted), options))


def estimated(options: Measurement) -> Estimate:
    """The samples of a profile's taps, or an ensemble, with all that the data has shown."""
    if options.delays is None:
        responses = Responses(options.values, options.hertz, options)
        sample = responses.stored(responses.spread_over_blocks(1))
        findings = [
            *observations.of_values(sample, may_be_a_ray=True),
            band_observations.spacing_in_kilohertz(options.hertz),
        ]
        return _with(findings, _from_responses(responses, options))
    data = Impulses.of(options.values, options.delays)
    sample = data.sample(SAMPLE_SIZE)
    findings = [
        observations.left_out("empty_snapshots", len(options.values) - len(data.gains)),
        *observations.of_values(sample, may_be_a_ray=False),
        observations.taps_not_circular(sample),
        observations.implausible_delays((data.delays - data.first_delays[:, None])[data.power > 0]),
    ]
    aligned, shift = data.aligned(options.align)
    if data.has_shared_delays or aligned.grid_step() is None:
        return _with(findings, _from_impulses(data, options))
    # Each snapshot has its own time of flight before the same grid of taps.
    return _with([*findings, Finding("aligned")], _from_impulses(aligned, options), shift)
