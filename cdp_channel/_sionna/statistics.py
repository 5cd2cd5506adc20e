"""The exact covariances of a channel model, and its coherence bandwidth and time."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from .. import _checks
from .._backends import Tensor
from .._theory import covariance
from .grid import grid_numbers
from .properties import ChannelProperties


class ChannelStatistics(ChannelProperties):
    """Closed forms for one link of a channel model. They draw nothing."""

    def cov_mat_freq(
        self, resource_grid: ResourceGrid, *, rx: int | None = None, tx: int | None = None
    ) -> Tensor:
        link, grid = self._links.link_index(rx, tx), grid_numbers(resource_grid)
        self._links.unit_check.subcarrier_spacing(grid.subcarrier_spacing)
        correlation = partial(covariance.frequency_correlation, self._current_links(), link)
        matrix = covariance.covariance_matrix(correlation, grid.subcarrier_spacing, grid.fft_size)
        used = _checks.numeric("resource_grid", list(resource_grid.effective_subcarrier_ind))
        return self._tensor(matrix[np.ix_(used, used)])

    def cov_mat_time(
        self, resource_grid: ResourceGrid, *, rx: int | None = None, tx: int | None = None
    ) -> Tensor:
        link, grid = self._links.link_index(rx, tx), grid_numbers(resource_grid)
        correlation = partial(covariance.time_correlation, self._links, link)
        matrix = covariance.covariance_matrix(correlation, 1 / grid.symbol_rate, grid.num_symbols)
        return self._tensor(matrix)

    def cov_mat_space(
        self,
        side: Literal["rx", "tx", "joint"] = "rx",
        *,
        rx: int | None = None,
        tx: int | None = None,
    ) -> Tensor:
        """The covariance over antennas on any one subcarrier.

        "rx" is `E[H Hᴴ] / N_t`, which LMMSE channel estimation takes. "tx" is `E[Hᴴ H] / N_r`.
        "joint" is the covariance of `H` flattened row by row.
        """
        side = _checks.choice("side", side, ("rx", "tx", "joint"))
        matrix = covariance.space_covariance(self._links, self._links.link_index(rx, tx), side)
        return self._tensor(matrix.astype(complex))

    def coherence_bandwidth(
        self, threshold: float = 0.5, *, rx: int | None = None, tx: int | None = None
    ) -> float:
        """Hertz until the correlation's magnitude first falls to `threshold`, or `inf`."""
        level = _checks.fraction("threshold", threshold)
        return covariance.coherence_bandwidth(
            self._current_links(), self._links.link_index(rx, tx), level
        )

    def coherence_time(
        self, threshold: float = 0.5, *, rx: int | None = None, tx: int | None = None
    ) -> float:
        """Seconds until the correlation's magnitude first falls to `threshold`, or `inf`."""
        level = _checks.fraction("threshold", threshold)
        return covariance.coherence_time(self._links, self._links.link_index(rx, tx), level)
