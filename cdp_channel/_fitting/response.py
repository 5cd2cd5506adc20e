"""Fitting measured frequency responses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .. import _checks
from .._array import Array, Numbers, Reals, TensorLike
from .._model.panel import AntennaLayout
from .data import axes, shapes
from .data.subcarriers import MAX_SUBCARRIERS, MIN_SUBCARRIERS
from .diagnose import messages
from .estimate.coefficients import FitMapping, checked_target
from .measurement import Measurement, checked_skipped, checked_stream_delays
from .report import fitted
from .result import Fit

ORDERS = ("given", "fft")
_LEAST_GAP = 10  # Hertz. Closer frequencies are taken for indices.


def _checked_frequencies(frequencies: Any, shape: tuple[int, ...]) -> Array:
    hertz = _checks.finite("frequencies", frequencies).astype(np.float64)
    if hertz.shape != shape[-1:] or not MIN_SUBCARRIERS <= hertz.size <= MAX_SUBCARRIERS:
        raise shapes.ShapeError(
            f"h must have {MIN_SUBCARRIERS} to {MAX_SUBCARRIERS} subcarriers on its last axis, and "
            f"frequencies a value for each, got the shapes {shape} and {hertz.shape}."
        )
    gaps = np.diff(np.sort(hertz))
    if not gaps.all():
        raise ValueError(f"frequencies must all differ, got {np.sort(hertz)[gaps.argmin()]} twice.")
    if np.median(gaps) < _LEAST_GAP:
        raise ValueError(
            f"frequencies must be in hertz and at least {_LEAST_GAP} apart, got gaps of "
            f"{np.median(gaps):g}. {messages.FOR_INDICES}"
        )
    return hertz


def fit_frequency_response(
    h: Numbers,
    frequencies: Reals,
    *,
    rx: int | None = None,
    tx: int | None = None,
    rx_array: AntennaLayout | None = None,
    tx_array: AntennaLayout | None = None,
    subcarrier_order: Literal["given", "fft"] = "given",
    skip_subcarriers: int | Sequence[int] | TensorLike | None = None,
    stream_delays: Reals | None = None,
    align: bool | None = None,
    normalize_snapshots: bool = False,
    mapping: FitMapping = "complex",
    refine: bool = True,
    progress: bool = False,
) -> Fit:
    """Fit a profile to measured frequency responses.

    It estimates the delays and the noise floor. Each tap then gets its power, the mean correlation
    of neighbouring antennas at each end, and a K-factor if the data clearly shows one. Subcarriers
    that carry no signal count as gaps.

    Args:
        h: The complex responses: [snapshots, N_r, N_t, subcarriers], or Sionna's seven axes.
            There are 4 to 131,072 subcarriers. More than 4096 are thinned, without aliasing.
        frequencies: The frequency of each subcarrier in hertz, in any order and with any gaps.
        rx: The index of the receiver to fit, if there are several.
        tx: The index of the transmitter to fit, if there are several.
        rx_array: The receiver's layout: a `Panel` or a Sionna `AntennaArray`. The taps then
            also get vertical coefficients and `xpr`. Give a channel the same array.
        tx_array: The same for the transmitter.
        subcarrier_order: "given" if `h` is in the order of `frequencies`. "fft" if `h` has DC
            first, as an FFT leaves it, while `frequencies` rise. DC is at 0 Hz, or in the middle
            of a band that does not reach across 0 Hz.
        skip_subcarriers: Indices along the last axis of `h` to leave out.
        stream_delays: A delay in seconds to take out of each transmit antenna, such as the
            cyclic shifts of 802.11n. A stream that is early has a negative one. A table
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
        Delays and powers are found by maximum likelihood, for up to 96 taps, from an even sample of
        about two million values. Taps that are much closer than the inverse bandwidth merge. Delays
        are known only up to the inverse subcarrier spacing. That period starts an eighth before the
        first strong arrival, or just before the delay 0 if the taps then spread less. If any delay
        is negative, all are shifted by `fit.delay_offset`.

        Subcarriers that hold zeros, NaN, noise, a constant or a spur are left out, but the fades of
        a link at rest are kept. Thinning keeps every k-th, with k only as large as leaves half the
        period free of echoes down to -40 dB. If more than 4096 remain, the middle ones are kept.

        A K-factor is 0 unless it is at least 0.4, and five standard errors clear of 0: a weaker
        wave cannot be told from the 20 rays of a 3GPP cluster. `normalize_snapshots` needs about
        four independent values in a snapshot. `refine` acts on a clear difference of 0.5 to 20 % in
        capacity, and only if the profile then passes.

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> truth = cdp.CorrelationDelayProfile([0, 150e-9], [3, 1], r_rx=[0.8, 0.2])
        >>> a, tau = cdp.sample_cir(truth, 4000, num_rx_ant=4, num_tx_ant=2, seed=0)
        >>> frequencies = np.arange(-28, 28) * 312.5e3
        >>> h = a[:, 0, :, 0, :, :, 0] @ np.exp(-2j * np.pi * np.outer(truth.delays, frequencies))
        >>> fit = cdp.fit_frequency_response(h, frequencies)
        >>> fit.ok, round(fit.profile.delays[-1] * 1e9)
        (True, 150)
    """
    h = _checks.numeric("h", h, allow_complex=True)
    with axes.in_errors(h, "subcarrier", _checks.numeric("frequencies", frequencies).size):
        values = np.moveaxis(shapes.one_link("h", h, "subcarrier", rx, tx), 3, 1)
        hertz = _checked_frequencies(frequencies, h.shape)
    antennas, period = (values.shape[2], values.shape[3]), 1 / np.diff(np.sort(hertz)).min()
    measurement = Measurement(
        values=values,
        has_four_axes=h.ndim == 4,
        frequencies=hertz,
        subcarrier_order=_checks.choice("subcarrier_order", subcarrier_order, ORDERS),
        target=checked_target(mapping, rx_array, tx_array, antennas),
        stream_delays=checked_stream_delays(stream_delays, antennas, period),
        skipped=checked_skipped(skip_subcarriers, hertz.size),
        align=align,
        normalize_snapshots=normalize_snapshots,
        refine=refine,
        progress=progress,
    )
    return fitted(measurement)
