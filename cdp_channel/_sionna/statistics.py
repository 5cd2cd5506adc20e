"""The exact covariances of one link of a channel model, and its coherence bandwidth and time."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from .._model.links import Links
from .._theory import covariance
from .grid import grid_numbers


class LinkStatistics:
    """Closed forms for the link from the transmitter `tx` to the receiver `rx`."""

    def __init__(self, links: Links, rx: int | None, tx: int | None) -> None:
        self._links, self._link = links, links.link_index(rx, tx)

    def over_subcarriers(self, resource_grid: Any) -> Array:
        grid = grid_numbers(resource_grid)
        self._links.unit_check.subcarrier_spacing(grid.subcarrier_spacing)
        correlation = partial(covariance.frequency_correlation, self._links, self._link)
        matrix = covariance.covariance_matrix(correlation, grid.subcarrier_spacing, grid.fft_size)
        used = _checks.numeric("resource_grid", list(resource_grid.effective_subcarrier_ind))
        return matrix[np.ix_(used, used)]

    def over_symbols(self, resource_grid: Any) -> Array:
        grid = grid_numbers(resource_grid)
        correlation = partial(covariance.time_correlation, self._links, self._link)
        return covariance.covariance_matrix(correlation, 1 / grid.symbol_rate, grid.num_symbols)

    def over_antennas(self, side: str) -> Array:
        side = _checks.choice("side", side, ("rx", "tx", "joint"))
        return covariance.space_covariance(self._links, self._link, side).astype(complex)

    def coherence_bandwidth(self, threshold: float) -> float:
        level = _checks.fraction("threshold", threshold)
        return covariance.coherence_bandwidth(self._links, self._link, level)

    def coherence_time(self, threshold: float) -> float:
        level = _checks.fraction("threshold", threshold)
        return covariance.coherence_time(self._links, self._link, level)
