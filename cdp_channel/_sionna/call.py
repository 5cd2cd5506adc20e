"""One call of a user's link: the white numbers that its draws read, and a record of those draws.

A compiled link cannot be handed new arguments, and Python sees its draws only when it is traced. So
the white numbers and the record both stand in variables. Each independent draw, and each start of a
track, takes the next block of the white numbers. Past the last block it takes plain ones.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from .._array import Array
from .._backends import Random, Size, Tensor
from .._fading.projections import FilterLags, ResponseAxis, Subcarriers
from .._fading.realization import Realization
from .._fading.track import ContinuedRealization
from .._fading.white import Extent, WatchedRealization, WhiteNumbers, plain_white_numbers
from .._tensors.arguments import are_static
from .versions import installed_sionna, xp
from .versions.contract import WHITE_KEY

MAX_DRAWS = 32

# The blocks that were taken; the blocks that independent draws and that tracks may take; and the
# blocks in the table, which are used in turn.
_BLOCKS_KEY = "_blocks"
_RECORD_KEY = "_record"  # A row for each draw, with the fields of its `Extent`.
_NUM_FIELDS = len(Extent.__annotations__)
_UNKNOWN = -1.0  # As a block: the draw cannot be steered. In another field it stands for None.


class Call:
    def __init__(self, batch_size: int) -> None:
        self._batch_size, self._store = batch_size, installed_sionna.Store()
        self._width = 1  # The most white numbers that any draw has taken.
        self.begin(0)

    def begin(self, seed: int, white: Array | None = None, gains: Array | None = None) -> None:
        """With `white` [batch, blocks, numbers], or else with plain numbers from the seed.

        The plain ones serve the first draw, so that all links see the same fades there. Scaled by
        `gains` for each example, they serve every draw.
        """
        self._fades = seed, white, gains
        self._fill_table()
        limits = [1, 0, 1] if gains is None else [MAX_DRAWS, MAX_DRAWS, 1]
        limits = limits if white is None else [white.shape[1]] * 3
        self._store.write(_BLOCKS_KEY, xp.constant(np.array([0, *limits], float)))
        self._store.write(_RECORD_KEY, xp.constant(np.zeros((MAX_DRAWS + 1, _NUM_FIELDS))))

    def _fill_table(self) -> None:
        seed, white, gains = self._fades
        if white is None:
            table = plain_white_numbers(seed, self._batch_size, self._width)
            table *= 1 if gains is None else gains[:, None]
        else:
            table = white.swapaxes(0, 1).reshape(-1, white.shape[2])
            table = np.pad(table, ((0, 0), (0, max(self._width - white.shape[2], 0))))
        with installed_sionna.outside_graphs():
            self._store.write(WHITE_KEY, xp.asarray(table))

    def next_block(
        self, plain: Random, like: Tensor, batch_size: Size, is_of_a_track: bool = False
    ) -> tuple[Tensor, Random]:
        """Its number, and the random numbers that read it. A batch of another size gets none."""
        blocks = self._store.read(_BLOCKS_KEY)
        self._store.write(_BLOCKS_KEY, blocks + xp.asarray(np.array([1.0, 0, 0, 0]), like=blocks))
        fits = xp.asarray(batch_size == self._batch_size, like=blocks)
        block = xp.where(fits, blocks[0], _UNKNOWN)
        is_chosen = fits & (blocks[0] < blocks[1 + is_of_a_track])
        if (known := xp.static_value(is_chosen)) is not None:
            if not known:
                return block, plain
            is_chosen = True
        first_row = xp.asarray(blocks[0] % blocks[3] * self._batch_size, "int32", like)
        rows = first_row + xp.arange(batch_size, "int32", like) % self._batch_size

        def columns(start: int, stop: int) -> Tensor:
            if stop > self._width:  # Only now is it known how many numbers a fade takes.
                self._width = stop
                self._fill_table()
            return self._store.read(WHITE_KEY, like)[:, start:stop]

        return block, WhiteNumbers(xp, columns, plain, rows, is_chosen)

    def watched(
        self, realization: Realization, block: Tensor, num_sinusoids: int = 0
    ) -> Realization:
        report = functools.partial(self._record, realization, block, num_sinusoids)
        return WatchedRealization.of(realization, report)

    def _record(
        self,
        realization: Realization,
        block: Tensor,
        num_sinusoids: int,
        steps: Size,
        axis: ResponseAxis | None,
        normalize: bool | None,
    ) -> None:
        hertz, start = realization.sampling_frequency, 0.0
        bandwidth = num_frequencies = _UNKNOWN
        if isinstance(realization, ContinuedRealization):
            start = realization.start
        elif not are_static(steps, hertz):  # Its white numbers then have another meaning.
            block = _UNKNOWN
        if isinstance(axis, Subcarriers):
            num_frequencies = axis.size - axis.num_guards
            bandwidth = xp.asarray(num_frequencies, "float64") * axis.spacing
        elif isinstance(axis, FilterLags):
            bandwidth = axis.bandwidth
        is_normalized = _UNKNOWN if normalize is None else float(normalize)
        fields = (
            block,
            steps,
            hertz,
            bandwidth,
            num_frequencies,
            is_normalized,
            num_sinusoids,
            start,
        )
        record = self._store.read(_RECORD_KEY)
        row = xp.stack([xp.reshape(xp.asarray(x, "float64", record), []) for x in fields], 0)
        self._store.write(_RECORD_KEY, xp.concat([row[None], record[:-1]], 0))

    def extents(self) -> tuple[list[Extent | None], bool]:
        """Of the draws so far, with None for any that cannot be steered, and if that is all."""
        with installed_sionna.outside_graphs():
            record = np.asarray(xp.static_value(self._store.read(_RECORD_KEY)))
        rows = [row for row in record[::-1].tolist() if row[1]]
        return [_extent(*row) for row in rows], len(rows) <= MAX_DRAWS


def _extent(
    block: float,
    steps: float,
    hertz: float,
    bandwidth: float,
    num_frequencies: float,
    is_normalized: float,
    num_sinusoids: float,
    start: float,
) -> Extent | None:
    if block == _UNKNOWN or not math.isfinite(hertz):
        return None
    return Extent(
        block=int(block),
        steps=int(steps),
        sampling_frequency=hertz,
        bandwidth=None if bandwidth == _UNKNOWN else bandwidth,
        num_frequencies=None if num_frequencies == _UNKNOWN else int(num_frequencies),
        is_normalized=None if is_normalized == _UNKNOWN else bool(is_normalized),
        num_sinusoids=int(num_sinusoids),
        start=start,
    )
