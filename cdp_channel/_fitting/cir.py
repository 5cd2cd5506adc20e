"""Fitting impulse responses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import _checks
from .._array import Numbers, Reals, TensorLike
from .._model.panel import AntennaLayout
from .data import axes, shapes
from .data.impulses import link_delays
from .estimate.coefficients import FitMapping, checked_target
from .measurement import Measurement, checked_skipped, checked_stream_delays
from .report import fitted
from .result import Fit

_MAX_STREAM_DELAY = 0.01


def fit_cir(
    a: Numbers,
    tau: Reals,
    *,
    rx: int | None = None,
    tx: int | None = None,
    rx_array: AntennaLayout | None = None,
    tx_array: AntennaLayout | None = None,
    delay_resolution: float | None = None,
    noise_power: float | None = None,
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
            paths], or [paths] for all. With the antennas' axes too, as from a ray tracer, each
            pair of antennas may list its paths in its own order.
        rx: The index of the receiver to fit, if there are several.
        tx: The index of the transmitter to fit, if there are several.
        rx_array: The receiver's layout: a `Panel` or a Sionna `AntennaArray`. The taps then
            also get vertical coefficients and `xpr`. Give a channel the same array.
        tx_array: The same for the transmitter.
        delay_resolution: Paths are summed in bins of this many seconds. By default that is done
            only if the delays vary between examples, at a quarter of the rms delay spread.
        noise_power: The noise in one snapshot of one pair of antennas, summed over its taps, as in
            `Fit.noise_power`. 0 keeps every tap. By default, many taps of one low power are taken
            for noise.
        skip_subcarriers: For evenly spaced taps, the bins of `numpy.fft.fft(a)` to leave out.
            It excludes `delay_resolution` and `noise_power`.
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
        progress: Show a bar on standard error, if that is a terminal or a notebook.

    Returns:
        A `Fit`, which holds the profile and a verdict on it. A poor fit also raises a `FitWarning`.

    Notes:
        Time steps count as snapshots, and of a long window at least 16 are used. The delays decide
        the method:

        - If they differ in each snapshot, the paths are summed in bins of a quarter of the rms
          delay spread, or 1/128 of the span if that is more. Lists for each pair of antennas are
          matched by delay, but paths less than 5 ns apart keep their order.
        - If they are the same and the taps are independent, the taps are kept. A floor of noise
          among 16 or more on an even grid is taken out. If it holds over a tenth of the power and
          does not show before the first arrival, it may be echoes, and the fit is flagged until you
          state `noise_power`.
        - On an even grid of 4 to 4096 with a pulse or timing offsets, their FFT is fitted as by
          `fit_frequency_response`. The pulse's roll-off is divided out, and a tenth of the band at
          each edge is left out.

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
    if (
        noise_power is not None
        and (noise_power := _checks.real_number("noise_power", noise_power)) < 0
    ):
        raise ValueError(f"noise_power must be 0 or more, got {noise_power}.")
    if skip_subcarriers is not None and (delay_resolution, noise_power) != (None, None):
        raise ValueError(
            "delay_resolution and noise_power act on the taps, and skip_subcarriers fits their FFT "
            f"instead. Leave them out, got {delay_resolution} and {noise_power}."
        )
    a = _checks.numeric("a", a, allow_complex=True)
    with axes.in_errors(a, "tap", _checks.numeric("tau", tau).size):
        values = np.moveaxis(shapes.one_link("a", a, "tap", rx, tx), -1, 1)
        delays = link_delays(tau, a.shape, rx, tx)
    antennas = values.shape[2], values.shape[3]
    measurement = Measurement(
        values=values,
        has_four_axes=a.ndim == 4,
        delays=delays,
        target=checked_target(mapping, rx_array, tx_array, antennas),
        skipped=checked_skipped(skip_subcarriers, values.shape[-1]),
        stream_delays=checked_stream_delays(stream_delays, antennas, _MAX_STREAM_DELAY),
        delay_resolution=delay_resolution,
        noise_power=noise_power,
        align=align,
        normalize_snapshots=normalize_snapshots,
        refine=refine,
        progress=progress,
    )
    return fitted(measurement)
