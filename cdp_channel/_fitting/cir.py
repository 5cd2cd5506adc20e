"""Fitting impulse responses."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._memory import require_memory
from .._model.links import choose_link
from .._model.profile import MAX_TAPS, CorrelationDelayProfile
from .quality import Source, assess, spread_out
from .result import Fit
from .taps import MAPPINGS, describe_tap

MAX_PAIRS = 4096
_DEFAULT_BINS = 128
_MAX_STEPS = 16
_FREQUENCIES = 8


def require_small_array(name: str, shape: tuple[int, ...], rows: int, streams: int) -> None:
    if rows * streams > MAX_PAIRS or max(rows, streams) > 256:
        raise ValueError(
            f"A fit takes at most 256 antennas at an end and {MAX_PAIRS} pairs, got "
            f"{rows}×{streams} from {name} of shape {shape}. Check the order of the axes."
        )


def _one_link(a: Any, tau: Any, rx: int | None, tx: int | None) -> tuple[Array, Array]:
    """Paths [batch, steps, N_r, N_t, paths] and delays [batch, paths]."""
    a, tau = _checks.numeric("a", a, allow_complex=True), _checks.numeric("tau", tau)
    if a.ndim != 7 or not a.size:
        raise ValueError(
            f"a must have axes [batch, num_rx, N_r, num_tx, N_t, paths, steps], got {a.shape}."
        )
    batch, num_rx, rows, num_tx, streams, paths, steps = a.shape
    require_small_array("a", a.shape, rows, streams)
    if tau.shape == a.shape[:6]:
        tau = tau.mean((2, 4))
    if tau.shape not in ((batch, num_rx, num_tx, paths), (1, num_rx, num_tx, paths), (paths,)):
        raise ValueError(
            f"tau must have the shape {(batch, num_rx, num_tx, paths)} to fit a of shape "
            f"{a.shape}, got {tau.shape}."
        )
    (i, j), _ = choose_link(rx, tx, num_rx, num_tx)
    # A few long examples are sampled at many steps, and many examples at a few.
    chosen = spread_out(steps, max(_MAX_STEPS, 4096 // batch))
    link = a[:, i, :, j] if chosen.size == steps else a[:, i, :, j][..., chosen]
    delays = np.broadcast_to(tau, (batch, num_rx, num_tx, paths))[:, i, j]
    link = _checks.finite("a", link, allow_complex=True)
    return np.moveaxis(link, -1, 1), _checks.finite("tau", delays).astype(np.float64)


def _binned(paths: Array, delays: Array, power: Array, width: float | None) -> tuple[Array, Array]:
    """The paths summed in bins of delay, and each bin's mean delay."""
    low, span = delays[power > 0].min(), np.ptp(delays[power > 0])
    if width is None:
        mean = np.average(delays, weights=power)
        spread = math.sqrt(np.average((delays - mean) ** 2, weights=power))
        width = max(spread / 4, span / _DEFAULT_BINS) or 1.0
    if span / width >= MAX_TAPS:
        raise ValueError(
            f"delay_resolution must give at most {MAX_TAPS:,} bins over {span:.3g} s, got {width}."
        )
    index = np.where(power > 0, np.round((delays - low) / width), 0).astype(int)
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


def _source(paths: Array, delays: Array, spread: float, power: float) -> Source:
    batch, steps, rows, streams, _ = paths.shape
    # Far enough apart to fade independently, and uneven so that no grid of delays repeats.
    frequencies = np.arange(_FREQUENCIES) ** 1.3 / (2 * spread) if spread else np.zeros(1)
    chosen = spread_out(batch * steps, min(2**21 // (rows * streams * frequencies.size), 10_000))
    example, step = np.divmod(chosen, steps)
    phases = np.exp(-2j * np.pi * delays[example, :, None] * frequencies)
    picked = paths[example, step].reshape(chosen.size, rows * streams, -1)
    h = np.moveaxis((picked @ phases).reshape(chosen.size, rows, streams, -1), -1, 1)
    return Source(h, frequencies, batch * steps, power)


def fit_cir(
    a: Any,
    tau: Any,
    *,
    rx: int | None = None,
    tx: int | None = None,
    delay_resolution: float | None = None,
    mapping: str = "complex",
    refine: bool = True,
) -> Fit:
    """Fit a profile to the output of any Sionna channel model.

    Each tap gets its power, the mean correlation of neighbouring antennas at each end, and a
    K-factor if the data clearly shows one. A poor fit raises a `FitWarning`.

    Args:
        a: [batch, num_rx, N_r, num_tx, N_t, paths, steps].
        tau: Seconds, [batch, num_rx, num_tx, paths], or [paths] for all examples.
        rx, tx: The link to fit, if there are several.
        delay_resolution: Seconds. Paths are summed in bins this wide. By default that is done
            only if the delays vary between examples, at a quarter of the rms delay spread.
        mapping: "complex", or "paper" for real coefficients that match each tap's determinants.
        refine: If the capacity is clearly off, scale the coefficients until it matches.
    """
    mapping = _checks.choice("mapping", mapping, MAPPINGS)
    if delay_resolution is not None:
        delay_resolution = _checks.positive("delay_resolution", delay_resolution)
    paths, delays = _one_link(a, tau, rx, tx)
    power = _mean_power(paths)
    if not power.any():
        raise ValueError("a must not be all zero on the chosen link.")
    if np.abs(delays[power > 0]).max() >= 1:
        raise ValueError(
            f"tau must be in seconds and below 1, got {np.abs(delays[power > 0]).max()}. "
            "For 30 ns, pass 30e-9."
        )
    taps, centres = paths, delays[0]
    if delay_resolution is not None or (delays != centres).any():
        taps, centres = _binned(paths, delays, power, delay_resolution)
    powers = (power if taps is paths else _mean_power(taps)).mean(0)
    kept = np.flatnonzero(powers)
    groups = len(taps) if len(taps) >= 8 else math.gcd(len(taps) * taps.shape[1], 64)
    shape = (-1, *taps.shape[2:4])
    described = [describe_tap(taps[..., i].reshape(shape), mapping, groups) for i in kept]
    offset = min(float(centres[kept].min()), 0.0)
    columns = (np.array(column) for column in zip(*described, strict=True))
    profile = CorrelationDelayProfile(centres[kept] - offset, powers[kept], *columns)
    source = _source(paths, delays, profile.rms_delay_spread, float(powers.sum()))
    return assess(profile, source, mapping, refine, offset)
