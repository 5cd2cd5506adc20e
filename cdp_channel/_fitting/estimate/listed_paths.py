"""Impulse responses that list their paths, as a source of those."""

from __future__ import annotations

import numpy as np

from ..._array import Array
from ..data.impulses import Impulses
from ..validate.figures import FrequencyPairs
from ..validate.path_verdict import Probe, responses
from .members import Paths, scaled, thinned
from .split import useful_steps

_COMPARED_FREQUENCIES = 16
_BLOCK = 2**20  # Complex numbers in the largest array of a block.


class ImpulseSnapshots:
    """See `Snapshots`."""

    resolution = 0.0

    def __init__(self, data: Impulses) -> None:
        self._data = data
        batch, self._num_steps, num_rx_ant, num_tx_ant, self.most_paths = data.gains.shape
        steps = useful_steps(batch, self._num_steps)
        self.usable = np.arange(batch * self._num_steps).reshape(batch, -1)[:, steps].ravel()
        self.num_snapshots = self.usable.size
        self.probe = Probe(
            data.independent_frequencies(_COMPARED_FREQUENCIES),
            FrequencyPairs.for_spread(data.typical_spread),
            (num_rx_ant, num_tx_ant),
        )
        size = max(num_rx_ant * num_tx_ant, self.most_paths) * self.probe.frequencies.size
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

    def responses(self, which: Array) -> Array:
        return responses(self._all_paths(which), self.probe.frequencies)
