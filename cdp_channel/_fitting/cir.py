"""Fitting impulse responses."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array, Numbers, Reals, TensorLike
from .._model.panel import AntennaLayout
from .data import axes, pulses
from .data import shapes as inputs
from .data.impulses import Impulses, link_delays
from .data.responses import MAX_SUBCARRIERS
from .diagnose import observations as sample_checks
from .diagnose.findings import Findings
from .diagnose.tap_observations import SAMPLE_SIZE, TapChecks
from .estimate.coefficients import FitMapping, checked_target
from .estimate.from_band import aligner_for, fit_band
from .estimate.from_paths import fit_paths
from .estimate.from_taps import fit_taps
from .estimate.listed_paths import ImpulseSnapshots
from .request import FitOptions, checked_stream_delays
from .result import Fit

_LEAST_TAPS_TO_ALIGN = 8
_MAX_STREAM_DELAY = 0.01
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


def _fit_as_responses(
    data: Impulses, stream_delays: Array, skipped: Any, options: FitOptions, findings: Findings
) -> Fit | None:
    """The fit of the FFT over the taps, if they lie on a grid and are not the paths themselves."""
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
        stream_delays,
        skipped,
        notes,
        options,
        has_pulse=checks.has_pulse,
    )
    if not is_needed and aligner_for(responses, None) is None:
        return None
    findings.notes += notes
    return fit_band(responses, options, findings, origin, checks.has_pulse and checks.has_weak_ends)


def _fit(
    data: Impulses,
    seconds: Array,
    skip_subcarriers: Any,
    delay_resolution: float | None,
    options: FitOptions,
    findings: Findings,
) -> Fit:
    """Choose the way that suits the data. `seconds` are the stream delays."""
    shifted = data.without_stream_delays(seconds)
    findings.checks.append(lambda _: shifted.delays_differ_by_antenna())
    keeps_taps = delay_resolution is not None and skip_subcarriers is None
    if not keeps_taps and (
        fit := _fit_as_responses(data, seconds, skip_subcarriers, options, findings)
    ):
        return fit
    if options.target.mapping != "paths":
        return fit_taps(shifted, delay_resolution, options, findings)
    if delay_resolution is not None:
        shifted = shifted.binned(delay_resolution)
    if shifted.has_shared_delays:
        checks = TapChecks(shifted)
        findings.checks.append(lambda _: checks.unshared_delays(options.target))
    return fit_paths(ImpulseSnapshots(shifted), options, findings)


def fit_cir(
    a: Numbers,
    tau: Reals,
    *,
    rx: int | None = None,
    tx: int | None = None,
    rx_array: AntennaLayout | None = None,
    tx_array: AntennaLayout | None = None,
    delay_resolution: float | None = None,
    skip_subcarriers: int | Sequence[int] | TensorLike | None = None,
    stream_delays: Reals | None = None,
    align: bool | None = None,
    normalize_snapshots: bool = False,
    mapping: FitMapping = "complex",
    refine: bool = True,
    progress: bool = False,
) -> Fit:
    """Fit a profile to impulse responses, such as the output of any Sionna channel model.

    Each tap gets its power, the mean correlation of neighbouring antennas at each end, and a
    K-factor if the data clearly shows one. Evenly spaced taps lose their noise floor. If a pulse
    has spread each path over several of them, their FFT is fitted as a frequency response.

    Args:
        a: The complex gain of each path: Sionna's [batch, num_rx, N_r, num_tx, N_t, paths,
            steps], or [snapshots, N_r, N_t, paths].
        tau: The delay of each path in seconds: [batch, num_rx, num_tx, paths], or [snapshots,
            paths], or [paths] for all.
        rx: The index of the receiver to fit, if there are several.
        tx: The index of the transmitter to fit, if there are several.
        rx_array: The receiver's layout: a `Panel` or a Sionna `AntennaArray`. The taps then
            also get vertical coefficients and `xpr`. Give a channel the same array.
        tx_array: The same for the transmitter.
        delay_resolution: Paths are summed in bins of this many seconds. By default that is done
            only if the delays vary between examples, at a quarter of the rms delay spread.
        skip_subcarriers: For evenly spaced taps, the bins of `numpy.fft.fft(a)` to leave out.
        stream_delays: A delay in seconds to take out of each transmit antenna. A table
            [N_r, N_t] or [N_r, 1] also takes delays out of the receive antennas.
        align: Remove a timing offset from each snapshot, and start the delays at 0. By default
            that is done if the data shows such offsets.
        normalize_snapshots: Take path loss and shadowing out, by scaling each snapshot to the
            same large-scale power.
        mapping: What each tap holds. "complex" gives two coefficients and a K-factor.
            "covariance" gives its own matrices, which suit any array. "paper" gives real
            coefficients that match its determinants. "paths" is for data that pools many places,
            or holds one at rest. It gives an `Ensemble`, in which each snapshot keeps its paths.
        refine: If the capacity is clearly off because a large array's correlation is not
            exponential, scale the coefficients until it matches.
        progress: Show a bar on standard error, if that is a terminal.

    Returns:
        A `Fit`, which holds the profile and a verdict on it. A poor fit also raises a `FitWarning`.

    Examples:
        >>> import cdp_channel as cdp
        >>> truth = cdp.CorrelationDelayProfile([0, 150e-9], [3, 1], r_rx=[0.8, 0.2])
        >>> a, tau = cdp.sample_cir(truth, 4000, num_rx_ant=4, num_tx_ant=2, seed=0)
        >>> fit = cdp.fit_cir(a, tau)
        >>> fit.ok, abs(fit.profile.r_rx).round(1)
        (True, array([0.8, 0.2]))
    """
    if delay_resolution is not None:
        delay_resolution = _checks.positive("delay_resolution", delay_resolution)
    a = _checks.numeric("a", a, allow_complex=True)
    with axes.in_errors(a, "tap", _checks.numeric("tau", tau).size):
        link = inputs.one_link("a", a, "tap", rx, tx)
        antenna_delays = link_delays(tau, a.shape, rx, tx)
    batch, num_rx_ant, num_tx_ant, size, steps = link.shape
    antennas = num_rx_ant, num_tx_ant
    options = FitOptions(
        target=checked_target(mapping, rx_array, tx_array, antennas),
        align=align,
        normalize_snapshots=normalize_snapshots,
        refine=refine,
        progress=progress,
    )
    seconds = checked_stream_delays(stream_delays, antennas, _MAX_STREAM_DELAY)
    findings = Findings(
        {"snapshot": batch * steps, "rx": num_rx_ant, "tx": num_tx_ant, "tap": size},
        other_axes=lambda: axes.advice(a, "tap"),
    )
    data = Impulses.of(link, antenna_delays, findings.notes)
    _check_values(data, findings)
    notes: list[str] = []
    aligned, shift = data.aligned(align, notes)
    if data.has_shared_delays or aligned.grid_step() is None:
        return _fit(data, seconds, skip_subcarriers, delay_resolution, options, findings)
    # Each snapshot has its own time of flight before the same grid of taps.
    findings.notes, findings.is_aligned = findings.notes + notes, True
    fit = _fit(aligned, seconds, skip_subcarriers, delay_resolution, options, findings)
    all_notes = tuple(dict.fromkeys(fit.notes))
    return dataclasses.replace(fit, delay_offset=fit.delay_offset + shift, notes=all_notes)
