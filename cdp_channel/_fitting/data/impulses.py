"""Impulse responses as lists of paths, with their timing repaired and summed into taps."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ... import _checks
from ..._array import Array
from ..._memory import require_memory
from ..._model.delay_spread import rms_spread, squared_spreads
from ..._model.links import choose_link
from ..._model.taps import MAX_TAPS
from ..diagnose import messages
from . import shapes as inputs
from .shapes import evenly_spaced
from .timing import narrows

_DEFAULT_BINS = 128
_MAX_STEPS = 16
_ACROSS_AN_ARRAY = 5e-9  # Seconds by which the size of an array alone may change a delay.
_SAME_DELAY = 1e-4  # Of the span. It allows for delays that were stored in single precision.
_UNEVEN = 0.01  # Of a step, by which the gaps of an even grid may differ.
_NOTABLE_OFFSET = 0.1  # Of the delay spread, between antennas.
_BETTER_ORDER = 0.25  # Paths are put in another order if that leaves this share of the mismatch.


def link_delays(tau: Any, shape: tuple[int, ...], rx: int | None, tx: int | None) -> Array:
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


def _in_one_order(gains: Array, delays: Array) -> tuple[Array, Array]:
    """For a list of paths for each pair of antennas, as a ray tracer gives them.

    Each list is matched by delay to the longest one, if that fits far better than its own order.
    A place without gain is unused, and gets the delay that the longest list has there.
    """
    batch, steps, *antennas, size = gains.shape
    gains = gains.reshape(batch, steps, -1, size).copy()
    delays, is_used = delays.reshape(batch, -1, size).copy(), np.asarray(gains.any(1))
    longest = np.arange(batch), is_used.sum(2).argmax(1), None
    references, is_listed = delays[longest], is_used[longest]
    is_off = is_used & ~(is_listed & (np.abs(delays - references) < _ACROSS_AN_ARRAY))
    for example, pair in np.argwhere(is_off.any(2)):
        squares = (delays[example, pair] - references[example].T) ** 2
        # A path pays a second where the longest list has none, and an unused place pays nothing.
        costs = np.where(is_used[example, pair], np.where(is_listed[example].T, squares, 1), 0)
        places, order = linear_sum_assignment(costs)
        if costs[places, order].sum() < _BETTER_ORDER * costs.trace():
            gains[example, :, pair] = gains[example, :, pair][:, order]
            delays[example, pair] = delays[example, pair, order]
    delays = np.where(gains.any(1), delays, references)
    return gains.reshape(batch, steps, *antennas, size), delays.reshape(batch, *antennas, size)


def mean_power(gains: Array) -> Array:
    """[batch, paths], in double precision, since path loss can underflow single."""
    powers = [np.mean(np.abs(p).astype(float) ** 2, (1, 2, 3)) for p in np.moveaxis(gains, -1, 0)]
    return np.stack(powers, 1)


@dataclass(frozen=True)
class Impulses:
    """The paths of one link."""

    gains: Array  # [batch, steps, N_r, N_t, paths]
    antenna_delays: Array  # [batch, N_r or 1, N_t or 1, paths], seconds
    power: Array  # [batch, paths]

    @classmethod
    def of(cls, values: Array, antenna_delays: Array) -> Impulses:
        """From gains [batch, steps, N_r, N_t, paths], without the examples that are empty."""
        batch, steps = values.shape[:2]
        # A few long examples are sampled at many steps, and many examples at a few.
        chosen = evenly_spaced(steps, max(_MAX_STEPS, 4096 // batch))
        gains = values if chosen.size == steps else values[:, chosen]
        gains = gains.astype(np.result_type(gains, np.float32), copy=False)
        examples, used = inputs.with_data("a", gains)
        if not used.any():
            raise ValueError("a must not be all zero on the chosen link.")
        if not examples.all():
            gains, antenna_delays = gains[examples], antenna_delays[examples]
        if not np.isfinite(gains[..., ~used]).all():
            gains = np.where(used, gains, 0)
        if antenna_delays[0, ..., 0].size > 1:
            _checks.finite("tau", antenna_delays[gains.any(1)])
            gains, antenna_delays = _in_one_order(gains, antenna_delays)
        power = mean_power(gains)
        is_used = power[:, None, None] > 0
        delays = _checks.finite(
            "tau", np.where(is_used, antenna_delays, np.nan_to_num(antenna_delays))
        )
        if (longest := np.max(np.abs(delays), where=is_used, initial=0)) >= 1:
            raise ValueError(
                f"tau must be in seconds and below 1, got {longest}. {messages.FOR_NANOSECONDS}"
            )
        return cls(gains, delays, power)

    @functools.cached_property
    def delays(self) -> Array:
        """[batch, paths], as a mean over the antennas."""
        return self.antenna_delays.mean((1, 2))

    @functools.cached_property
    def first_delays(self) -> Array:
        """[batch], of the first path that has any power."""
        return np.min(self.delays, 1, where=self.power > 0, initial=np.inf)

    @functools.cached_property
    def _shares(self) -> Array:
        return self.power / self.power.sum(1, keepdims=True)

    @functools.cached_property
    def has_shared_delays(self) -> bool:
        """Whether all examples have the same delays."""
        return bool(np.ptp(self.delays, axis=0).max() <= _SAME_DELAY * np.ptp(self.delays[0]))

    def grid_step(self) -> float | None:
        """The seconds between the taps, if all examples have them on one even grid."""
        gaps = np.diff(np.sort(self.delays[0]))
        is_even = gaps.size and gaps.min() > 0 and np.ptp(gaps) < _UNEVEN * gaps.min()
        return float(gaps.mean()) if is_even and self.has_shared_delays else None

    @functools.cached_property
    def typical_spread(self) -> float:
        """The median of the examples' own rms delay spreads."""
        return float(np.sqrt(np.median(squared_spreads(self.delays, self.power))))

    def independent_frequencies(self, count: int) -> Array:
        """Far enough apart to fade independently, and uneven so that no grid of delays repeats."""
        spread = self.typical_spread
        return np.arange(count) ** 1.3 / (2 * spread) if spread else np.zeros(1)

    def antenna_offsets(self) -> Array | None:
        """Seconds [N_r or 1, N_t or 1] by which the pairs' delays differ, if that matters."""
        apart = math.sqrt(np.average(self.antenna_delays.var((1, 2)), weights=self._shares))
        if apart <= max(_NOTABLE_OFFSET * self.typical_spread, _ACROSS_AN_ARRAY):
            return None
        offsets = self.antenna_delays - self.antenna_delays[:, :1, :1]
        return np.sum(offsets * self._shares[:, None, None], -1).mean(0)

    def without_stream_delays(self, seconds: Array) -> Impulses:
        """For `seconds` [N_r or 1, N_t]. Antennas whose delays then differ get their own paths."""
        shifted = Impulses(self.gains, self.antenna_delays - seconds[..., None], self.power)
        if not seconds.any() or shifted.antenna_offsets() is None:
            return shifted if seconds.any() else self
        shifts = np.unique(seconds)
        require_memory(2 * self.gains.nbytes * shifts.size, "Shifting", "Use fewer snapshots.")
        gains = np.concatenate([self.gains * (seconds == x)[..., None] for x in shifts], -1)
        delays = np.concatenate([self.antenna_delays - x for x in shifts], -1)
        split = Impulses(gains, delays, mean_power(gains))
        return split.binned(self.grid_step() or np.ptp(split.delays) / 1000)

    def aligned(self, align: bool | None) -> tuple[Impulses, float]:
        """Each example from its first path on, if that is wanted, and the median shift."""
        starts = self.first_delays
        if not (align or (align is None and narrows(self.delays, starts, self.power))):
            return self, 0.0
        delays = self.antenna_delays - starts[:, None, None, None]
        return Impulses(self.gains, delays, self.power), float(np.median(starts))

    def binned(self, bin_width: float | None) -> Impulses:
        """The paths summed in bins of delay. Each bin has the mean delay of its paths."""
        gains, delays, shares = self.gains, self.delays, self._shares
        low, span = delays[shares > 0].min(), np.ptp(delays[shares > 0])
        if bin_width is None:
            bin_width = max(rms_spread(delays, shares) / 4, span / _DEFAULT_BINS) or 1.0
        if span / bin_width >= MAX_TAPS:
            raise ValueError(
                f"delay_resolution must give at most {MAX_TAPS:,} bins over {span:.3g} s, "
                f"got {bin_width}."
            )
        index = np.where(shares > 0, np.round((delays - low) / bin_width), 0).astype(int)
        used, index = np.unique(index, return_inverse=True)
        index = index.reshape(delays.shape)
        require_memory(16 * gains[..., 0].size * used.size, "Binning", messages.FOR_FEWER_BINS)
        taps = np.zeros(
            (len(gains), used.size, *gains.shape[1:-1]), np.result_type(gains, np.complex64)
        )
        for path in range(gains.shape[-1]):
            taps[np.arange(len(gains)), index[:, path]] += gains[..., path]
        weight = np.bincount(index.ravel(), shares.ravel())
        centres = np.bincount(index.ravel(), (shares * delays).ravel()) / np.maximum(weight, 1e-300)
        taps = np.moveaxis(taps, 1, -1)
        return Impulses(
            taps, np.broadcast_to(centres, (len(taps), 1, 1, used.size)), mean_power(taps)
        )

    def sample(self, size: int) -> Array:
        """Evenly spaced snapshots [n, N_r, N_t, paths], of about `size` numbers in all."""
        batch, steps = self.gains.shape[:2]
        chosen = evenly_spaced(batch * steps, max(size // self.gains[0, 0].size, 100))
        return self.gains[np.divmod(chosen, steps)]
