"""Fitting impulse responses."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array, Numbers, Reals
from .._memory import require_memory
from .._model.delay_spread import rms_spread
from .._model.links import choose_link
from .._model.panel import AntennaLayout
from .._model.profile import MAX_TAPS
from . import inputs, sample_checks
from .comparison import Source, evenly_spaced
from .quality import assess
from .result import Fit
from .tap_checks import TapChecks
from .taps import FitMapping, TapSamples, checked_target

_DEFAULT_BINS = 128
_MAX_STEPS = 16
_FREQUENCIES = 8
_NO_POWER = 1e-30


def _link_delays(tau: Any, shape: tuple[int, ...], rx: int | None, tx: int | None) -> Array:
    """[batch, N_r or 1, N_t or 1, paths], for `a` of this shape."""
    tau, has_four_axes = _checks.numeric("tau", tau), len(shape) == 4
    batch, num_rx, num_rx_ant, num_tx, num_tx_ant, paths = (
        (shape[0], 1, shape[1], 1, *shape[2:]) if has_four_axes else shape[:6]
    )
    usual = (batch, paths) if has_four_axes else (batch, num_rx, num_tx, paths)
    if tau.shape == (shape if has_four_axes else shape[:6]):
        tau = tau.reshape(batch, num_rx, num_rx_ant, num_tx, num_tx_ant, paths)
    elif tau.shape in (usual, (1, *usual[1:]), (paths,)):
        tau = np.broadcast_to(tau, usual).reshape(batch, num_rx, 1, num_tx, 1, paths)
    else:
        raise inputs.ShapeError(
            f"tau must have the shape {usual} or {(paths,)} to fit a of shape {shape}, "
            f"got {tau.shape}."
        )
    (i, j), _ = choose_link(rx, tx, num_rx, num_tx)
    return tau[:, i, :, j].astype(np.float64)


def _delays_differ_by_antenna(delays: Array, power: Array) -> str | None:
    """For delays [batch, N_r, N_t, paths] that differ between antennas by more than their size."""
    apart = math.sqrt(np.average(delays.var((1, 2)), weights=power))
    if apart <= max(rms_spread(delays.mean((1, 2)).ravel(), power.ravel()) / 10, 5e-9):
        return None
    return (
        f"The antennas do not share their delays: tau differs between them by {apart * 1e9:.3g} ns "
        "rms. Fit distant antennas apart."
    )


def _binned(
    paths: Array, delays: Array, power: Array, bin_width: float | None
) -> tuple[Array, Array]:
    """The paths summed in bins of delay, and each bin's mean delay."""
    low, span = delays[power > 0].min(), np.ptp(delays[power > 0])
    if bin_width is None:
        bin_width = max(rms_spread(delays, power) / 4, span / _DEFAULT_BINS) or 1.0
    if span / bin_width >= MAX_TAPS:
        raise ValueError(
            f"delay_resolution must give at most {MAX_TAPS:,} bins over {span:.3g} s, "
            f"got {bin_width}."
        )
    index = np.where(power > 0, np.round((delays - low) / bin_width), 0).astype(int)
    used, index = np.unique(index, return_inverse=True)
    index = index.reshape(delays.shape)
    require_memory(16 * paths[..., 0].size * used.size, "Binning", "Raise delay_resolution.")
    taps = np.zeros(
        (len(paths), used.size, *paths.shape[1:-1]), np.result_type(paths, np.complex64)
    )
    for path in range(paths.shape[-1]):
        taps[np.arange(len(paths)), index[:, path]] += paths[..., path]
    weight = np.bincount(index.ravel(), power.ravel())
    centres = np.bincount(index.ravel(), (power * delays).ravel()) / np.maximum(weight, 1e-300)
    return np.moveaxis(taps, 1, -1), centres


def _mean_power(paths: Array) -> Array:
    """[batch, paths], in double precision, since path loss can underflow single."""
    powers = [np.mean(np.abs(p).astype(float) ** 2, (1, 2, 3)) for p in np.moveaxis(paths, -1, 0)]
    return np.stack(powers, 1)


def _source(paths: Array, delays: Array, samples: TapSamples, passband: Array | None) -> Source:
    """A sample of the paths as frequency responses, with which to compare a profile."""
    batch, steps, num_rx_ant, num_tx_ant, _ = paths.shape
    spread, power = rms_spread(samples.delays, samples.powers), float(samples.powers.sum())
    # Far enough apart to fade independently, and uneven so that no grid of delays repeats.
    usual = np.arange(_FREQUENCIES) ** 1.3 / (2 * spread) if np.ptp(samples.delays) else np.zeros(1)
    frequencies = usual if passband is None else passband
    chosen = evenly_spaced(
        batch * steps, min(2**21 // (num_rx_ant * num_tx_ant * frequencies.size), 10_000)
    )
    example, step = np.divmod(chosen, steps)
    phases = np.exp(-2j * np.pi * delays[example, :, None] * frequencies)
    picked = paths[example, step].reshape(chosen.size, num_rx_ant * num_tx_ant, -1)
    h = np.moveaxis((picked @ phases).reshape(chosen.size, num_rx_ant, num_tx_ant, -1), -1, 1)
    # The model's draws are scaled to their own power too, which takes out most of the noise.
    levels = np.mean(np.abs(h) ** 2, None if passband is None else (0, 2, 3), keepdims=True)
    h = h * np.sqrt(power / np.maximum(levels, 1e-300))
    return Source(h, frequencies, batch * steps, power, is_band_limited=passband is not None)


def fit_cir(
    a: Numbers,
    tau: Reals,
    *,
    rx: int | None = None,
    tx: int | None = None,
    rx_array: AntennaLayout | None = None,
    tx_array: AntennaLayout | None = None,
    delay_resolution: float | None = None,
    mapping: FitMapping = "complex",
    refine: bool = True,
) -> Fit:
    """Fit a profile to impulse responses, such as the output of any Sionna channel model.

    Each tap gets its power, the mean correlation of neighbouring antennas at each end, and a
    K-factor if the data clearly shows one.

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
        mapping: What each tap holds. "complex" gives two coefficients and a K-factor.
            "covariance" gives its own matrices, which suit any array. "paper" gives real
            coefficients that match its determinants.
        refine: If the capacity is clearly off, scale the coefficients until it matches.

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
    a, notes = _checks.numeric("a", a, allow_complex=True), list[str]()
    link = inputs.one_link("a", a, "tap", rx, tx)
    batch, num_rx_ant, num_tx_ant, count, steps = link.shape
    target = checked_target(mapping, rx_array, tx_array, (num_rx_ant, num_tx_ant))
    antenna_delays = _link_delays(tau, a.shape, rx, tx)
    # A few long examples are sampled at many steps, and many examples at a few.
    chosen = evenly_spaced(steps, max(_MAX_STEPS, 4096 // batch))
    paths = np.moveaxis(link if chosen.size == steps else link[..., chosen], -1, 1)
    examples, used = inputs.with_data("a", paths, notes)
    if not used.any():
        raise ValueError("a must not be all zero on the chosen link.")
    if not examples.all():
        paths, antenna_delays = paths[examples], antenna_delays[examples]
    if not np.isfinite(paths[..., ~used]).all():
        paths = np.where(used, paths, 0)
    power = _mean_power(paths)
    antenna_delays = _checks.finite(
        "tau", np.where(power[:, None, None] > 0, antenna_delays, np.nan_to_num(antenna_delays))
    )
    delays = antenna_delays.mean((1, 2))
    if np.abs(delays[power > 0]).max() >= 1:
        raise ValueError(
            f"tau must be in seconds and below 1, got {np.abs(delays[power > 0]).max()}. "
            "For 30 ns, pass 30e-9."
        )
    taps, centres = paths, delays[0]
    if delay_resolution is not None or (delays != centres).any():
        taps, centres = _binned(paths, delays, power, delay_resolution)
    powers = (power if taps is paths else _mean_power(taps)).mean(0)
    kept = np.flatnonzero(powers > _NO_POWER * powers.max())
    offset = min(float(centres[kept].min()), 0.0)
    samples = TapSamples(taps, kept, centres[kept] - offset, powers[kept])
    checks = TapChecks(samples, centres)
    hint = "tau is in seconds, so for microseconds pass tau * 1e-6."
    return assess(
        samples,
        target,
        _source(paths, delays, samples, checks.passband(_FREQUENCIES)),
        refine=refine,
        known_fault=sample_checks.real_values(paths[evenly_spaced(len(paths), 16)])
        or sample_checks.implausible_delays(samples.delays, hint),
        checks=[
            lambda _: _delays_differ_by_antenna(antenna_delays, power),
            checks.correlated_taps,
            lambda _: checks.unshared_delays(target),
        ],
        shape={"snapshot": batch * steps, "rx": num_rx_ant, "tx": num_tx_ant, "tap": count},
        notes=notes,
        offset=offset,
    )
