"""The two kinds of data from which the members of an ensemble take their paths.

Both have the same attributes. `usable` are the snapshots that may become members, out of
`num_snapshots`, and `which` are some of those. The data is compared with the ensemble at
`frequencies` and `frequency_pairs`. Delays that differ by `resolution` seconds can be told apart.
"""

from __future__ import annotations

import math

import numpy as np

from ..._array import Array
from ..data.band import frequency_responses
from ..data.impulses import Impulses
from ..data.path_loss import at_unit_power
from ..data.responses import Responses
from ..data.shapes import evenly_spaced, in_blocks, unevenly_spaced
from ..diagnose import band_observations
from ..diagnose.findings import Findings
from ..diagnose.observations import left_out
from ..validate.figures import DelayProfile, FrequencyPairs
from .members import MAX_MEMBERS, MAX_PATHS, Paths, scaled, thinned
from .pursuit import Pursuit

_COMPARED = 2**19  # Complex numbers.
_LEAST_FREQUENCIES = 16
_ENOUGH_EXAMPLES = 200  # With fewer, their later time steps count as snapshots too.
_BLOCK = 2**20  # Complex numbers in the largest array of a block.


def _candidates(num_examples: int, num_steps: int) -> tuple[Array, int]:
    """Snapshots to choose from, and how many there were. One example's steps are all one place."""
    steps = evenly_spaced(num_steps, math.ceil(_ENOUGH_EXAMPLES / num_examples))
    snapshots = (np.arange(num_examples)[:, None] * num_steps + steps).ravel()
    return snapshots[evenly_spaced(snapshots.size, 2 * MAX_MEMBERS)], snapshots.size


class ListedPaths:
    """Impulse responses that list their paths, with exact delays."""

    resolution = 0.0

    def __init__(self, data: Impulses) -> None:
        self.findings: Findings = []
        batch, self._num_steps, num_rx_ant, num_tx_ant, self.most_paths = data.gains.shape
        self._data, self.antennas = data, (num_rx_ant, num_tx_ant)
        self.usable, self.num_snapshots = _candidates(batch, self._num_steps)
        self.frequencies = data.independent_frequencies(_LEAST_FREQUENCIES)
        self.frequency_pairs = FrequencyPairs.for_spread(data.typical_spread)
        size = max(num_rx_ant * num_tx_ant, self.most_paths) * self.frequency_pairs.frequencies.size
        self.block_size = max(_BLOCK // size, 1)

    def _all_paths(self, which: Array) -> Paths:
        examples, steps = np.divmod(which, self._num_steps)
        gains = self._data.gains[examples, steps].astype(complex)
        gains = gains.reshape(which.size, -1, self.most_paths).swapaxes(1, 2)
        levels = np.mean(np.abs(gains) ** 2, 2).sum(1)
        return scaled(gains, self._data.delays[examples], np.zeros(which.size), levels)

    def paths(self, which: Array) -> Paths:
        found = self._all_paths(which)
        return scaled(*thinned(found.gains, found.delays), found.noise, found.levels)

    def responses(self, which: Array) -> tuple[Array, Array]:
        """[n, antenna pairs, frequencies] at unit power, on both sets of frequencies."""
        paths = self._all_paths(which)
        spread, paired = (
            frequency_responses(paths.gains.swapaxes(1, 2), paths.delays, hertz)
            for hertz in (self.frequencies, self.frequency_pairs.frequencies)
        )
        return spread, paired

    def delay_profile(self, which: Array, shifts: Array) -> None:
        """Listed delays need no check."""


class PathsInBand:
    """Frequency responses, in which paths are searched for."""

    most_paths = MAX_PATHS

    def __init__(self, data: Responses) -> None:
        band, num_pairs = data.band, data.antennas[0] * data.antennas[1]
        self._data, self._pursuit = data, Pursuit(band, num_pairs)
        self.antennas, self.resolution = data.antennas, 1 / band.bandwidth
        self.block_size = max(_BLOCK // max(num_pairs * band.size, MAX_PATHS * data.used.size), 1)
        # Few snapshots, which may all be of one place, are compared on more of their subcarriers.
        compared = int(np.clip(_COMPARED // (data.count * num_pairs), _LEAST_FREQUENCIES, 128))
        self._spread = unevenly_spaced(data.used.size, compared)
        self.frequencies = band.frequencies[self._spread] * band.bandwidth
        self.frequency_pairs, self._paired = FrequencyPairs.in_band(band, compared // 2)
        candidates, self.num_snapshots = _candidates(
            data.count // data.num_symbols, data.num_symbols
        )
        blocks = in_blocks(candidates, self.block_size)
        has_signal = np.concatenate([self._pursuit.has_signal(self._read(x)) for x in blocks])
        # If most have none, these are no lost packets, and the noise floor will be flagged.
        self.usable = candidates[has_signal] if has_signal.mean() >= 0.5 else candidates
        sample = self._read(self.usable[evenly_spaced(self.usable.size, self.block_size)])
        self.findings = [
            left_out("noisy_snapshots", candidates.size - self.usable.size),
            band_observations.phases_alone(sample),
            band_observations.jump_in_misfit(self._pursuit.misfit(sample), sample, data),
        ]

    def _read(self, which: Array) -> Array:
        return at_unit_power(self._data.as_measured(which))

    def paths(self, which: Array) -> Paths:
        block = self._data.as_measured(which)
        levels = np.mean(np.abs(block).astype(float) ** 2, (1, 2)) * self._data.unit**2
        gains, delays, noise = self._pursuit(at_unit_power(block))
        return scaled(
            gains, self._data.origin + delays * self.resolution, noise.astype(float), levels
        )

    def responses(self, which: Array) -> tuple[Array, Array]:
        """[n, antenna pairs, frequencies] at unit power, on both sets of frequencies."""
        h = self._read(which)
        return h[..., self._spread], h[..., self._paired]

    def delay_profile(self, which: Array, shifts: Array) -> DelayProfile:
        """Of the snapshots at unit power, each moved earlier by its shift in seconds."""
        band, power = self._data.band, np.zeros(self._data.band.size)
        for block in in_blocks(evenly_spaced(which.size, 32 * self.block_size), self.block_size):
            h = band.shifted(
                self._read(which[block]), (shifts[block] - self._data.origin) / self.resolution
            )
            power += band.tapered_power(h).sum(0)
        return DelayProfile(band, power, 0.0)
