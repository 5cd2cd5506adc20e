"""The data that a fit was given, with its options, after their checks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from .._progress import progress_bar
from .estimate.coefficients import FitTarget


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """One link's impulse responses, which have `delays`, or its frequency responses."""

    values: Array  # [examples, time steps, N_r, N_t, taps or subcarriers]
    has_four_axes: bool  # As the user gave them, and not Sionna's seven.
    delays: Array | None = None  # [examples, N_r or 1, N_t or 1, taps], seconds
    frequencies: Array | None = None  # [subcarriers], hertz
    subcarrier_order: str = "given"
    skipped: Array | None = None  # [taps or subcarriers], true for those to leave out.
    stream_delays: Array  # [N_r or 1, N_t], seconds
    delay_resolution: float | None = None
    noise_power: float | None = None
    target: FitTarget
    align: bool | None
    normalize_snapshots: bool
    refine: bool
    progress: bool

    @property
    def last_axis(self) -> str:
        return "subcarrier" if self.delays is None else "tap"

    @property
    def shape(self) -> dict[str, int]:
        examples, steps, rx, tx, size = self.values.shape
        return {"snapshot": examples * steps, "rx": rx, "tx": tx, self.last_axis: size}

    @property
    def hertz(self) -> Array:
        """The frequency of each subcarrier, in the order of `values`."""
        assert self.frequencies is not None
        if self.subcarrier_order == "given":
            return self.frequencies
        rising = np.sort(self.frequencies)
        # DC is at 0 Hz, or else in the middle of a band that does not reach across 0 Hz.
        before_dc = (
            np.count_nonzero(rising < 0) if rising[0] < 0 <= rising[-1] else rising.size // 2
        )
        return np.roll(rising, -before_dc)

    def progress_bar(self, title: str, total: int) -> Any:
        return progress_bar(total, self.progress, title)


def checked_skipped(indices: Any, size: int) -> Array | None:
    """`skip_subcarriers` as a mask."""
    if indices is None:
        return None
    given = np.atleast_1d(_checks.numeric("skip_subcarriers", indices))
    wrong = (given != np.round(given)) | (given < -size) | (given >= size)
    if given.ndim > 1 or wrong.any():
        raise ValueError(
            f"skip_subcarriers must list indices from 0 to {size - 1}, "
            f"got {_checks.brief(given[wrong] if wrong.any() else given)}."
        )
    return np.isin(np.arange(size), given % size)


def checked_stream_delays(delays: Any, antennas: tuple[int, int], limit: float) -> Array:
    """Seconds [N_r or 1, N_t], each of at most `limit`."""
    num_rx_ant, num_tx_ant = antennas
    seconds = _checks.finite("stream_delays", np.zeros(num_tx_ant) if delays is None else delays)
    if (
        seconds.shape not in ((num_tx_ant,), antennas, (num_rx_ant, 1))
        or abs(seconds).max() > limit
    ):
        raise ValueError(
            f"stream_delays must be seconds for each of the {num_tx_ant} transmit antennas, or a "
            f"table [{num_rx_ant}, {num_tx_ant} or 1] for each receive antenna too, and at most "
            f"{limit:.3g}, got {_checks.brief(delays)}. For 400 ns, pass 400e-9."
        )
    return np.atleast_2d(seconds) + np.zeros(num_tx_ant)
