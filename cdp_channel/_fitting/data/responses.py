"""Frequency responses as the fits read them: in blocks, without what carries no signal."""

from __future__ import annotations

import math

import numpy as np

from ... import _checks
from ..._array import Array
from ..diagnose.findings import Finding, Findings
from ..diagnose.observations import left_out
from ..measurement import Measurement
from .band import Band
from .path_loss import at_unit_power
from .shapes import evenly_spaced, with_data
from .subcarriers import MAX_FITTED, carrying_subcarriers, thinned

_BLOCK = 2**20  # Complex numbers handled at a time.


def _require_subcarriers(used: Array) -> None:
    _checks.whole_number(
        "The number of subcarriers of h that are not zero or skipped", used.size, 4
    )


class Responses:
    """The snapshots and subcarriers that carry signal, scaled to about 1.

    `h` is [examples, symbols, N_r, N_t, subcarriers] at these `hertz`, and `gains` [subcarriers]
    multiply it. Its delay 0 is at `origin` seconds. `used` says where each subcarrier of `band`
    stands in `h`.
    """

    def __init__(
        self,
        h: Array,
        hertz: Array,
        options: Measurement,
        gains: Array | float = 1.0,
        origin: float = 0.0,
    ) -> None:
        turns = np.exp(2j * np.pi * options.stream_delays[..., None] * hertz)
        self._h, self._gains = h, (gains * turns).astype(np.complex64)
        self._normalize, self.origin = options.normalize_snapshots, origin
        self.num_symbols = h.shape[1]
        self.antennas: tuple[int, int] = h.shape[2], h.shape[3]
        self.block_size = max(_BLOCK // h[0, 0].size, 1)
        is_skipped = False if options.skipped is None else options.skipped
        wanted = np.flatnonzero(np.broadcast_to((gains != 0) & ~np.array(is_skipped), hertz.shape))
        _require_subcarriers(wanted)
        examples, used = with_data("h", h, wanted)
        self.notes: Findings = [left_out("empty_snapshots", int(np.sum(~examples)))]
        self._snapshots = np.flatnonzero(np.repeat(examples, h.shape[1]))
        self.count, self.used = self._snapshots.size, wanted[used]
        self.used = self.used[np.argsort(hertz[self.used])]
        _require_subcarriers(self.used)
        self.unit = float(np.abs(self.stored(self.spread_over_blocks(2))).max())
        if not 0 < self.unit**2 < math.inf:
            raise ValueError(f"h must have a power that double precision holds, got {self.unit}.")
        self.used = self.used[carrying_subcarriers(self[self.spread_over_blocks(2)])]
        if (dead := np.setdiff1d(wanted, self.used)).size:
            self.notes.append(Finding("empty_subcarriers", indices=dead))
        if (count := self.used.size) > MAX_FITTED:
            kept, step, first = thinned(self[self.spread_over_blocks(1)], hertz[self.used])
            self.used, self.origin = self.used[kept], origin + first
            self._gains *= np.exp(2j * np.pi * first * hertz)  # It may lie beyond the new period.
            width = np.ptp(hertz[self.used]) / 1e6
            self.notes.append(Finding("thinned", kept=kept.size, count=count, step=step, mhz=width))
        self.band = Band(hertz[self.used])

    def spread_over_blocks(self, blocks: int) -> Array:
        """Evenly spaced snapshots that fill so many blocks."""
        return evenly_spaced(self.count, max(blocks * self.block_size, 16))

    def stored(self, which: Array | slice) -> Array:
        """[snapshots, N_r, N_t, subcarriers], with the values that the user gave."""
        return self._h[np.divmod(self._snapshots[which], self.num_symbols)][..., self.used]

    def as_measured(self, which: Array | slice) -> Array:
        """[snapshots, antenna pairs, subcarriers], by rising frequency and in units of `unit`."""
        block = (self.stored(which) / self.unit).astype(np.complex64, order="C")
        block *= self._gains[..., self.used]
        return block.reshape(len(block), -1, self.used.size)

    def __getitem__(self, which: Array | slice) -> Array:
        """The same, and each snapshot at unit power if path loss is to be taken out."""
        block = self.as_measured(which)
        return at_unit_power(block) if self._normalize else block
