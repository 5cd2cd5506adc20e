"""The exact covariances of one link of a channel model, and its coherence bandwidth and time."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from .. import _checks
from .._backends import Tensor
from .._theory import coherence, covariance
from .._theory.space_covariance import space_covariance
from .grid import grid_numbers
from .properties import DescribedChannel

_SIDES = ("rx", "tx", "joint")


class ChannelWithStatistics(DescribedChannel):
    """The closed forms that follow from a channel's links."""

    def cov_mat_freq(
        self, resource_grid: ResourceGrid, *, rx: int | None = None, tx: int | None = None
    ) -> Tensor:
        """The exact covariance `E[h[i] conj(h[j])]` between the subcarriers of a resource grid.

        Args:
            resource_grid: A Sionna `ResourceGrid`. Its guard carriers and a nulled DC are left out.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            A complex tensor [subcarriers, subcarriers], as Sionna's LMMSE estimation takes it.

        Examples:
            >>> from sionna.phy.ofdm import ResourceGrid
            >>> import cdp_channel as cdp
            >>> grid = ResourceGrid(num_ofdm_symbols=14, fft_size=76, subcarrier_spacing=30e3)
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> tuple(cdp.CDPChannel(profile).cov_mat_freq(grid).shape)
            (76, 76)
        """
        links, link = self._current_links(), self._links.link_index(rx, tx)
        grid = grid_numbers(resource_grid)
        links.unit_check.subcarrier_spacing(grid.subcarrier_spacing)
        correlation = partial(covariance.frequency_correlation, links, link)
        matrix = covariance.covariance_matrix(correlation, grid.subcarrier_spacing, grid.fft_size)
        used = _checks.numeric("resource_grid", list(resource_grid.effective_subcarrier_ind))
        return self._tensor(matrix[np.ix_(used, used)])

    def cov_mat_time(
        self, resource_grid: ResourceGrid, *, rx: int | None = None, tx: int | None = None
    ) -> Tensor:
        """The exact covariance `E[h[i] conj(h[j])]` between the symbols of a resource grid.

        Args:
            resource_grid: A Sionna `ResourceGrid`.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            A complex tensor [symbols, symbols], as Sionna's LMMSE estimation takes it.

        Examples:
            >>> from sionna.phy.ofdm import ResourceGrid
            >>> import cdp_channel as cdp
            >>> grid = ResourceGrid(num_ofdm_symbols=14, fft_size=76, subcarrier_spacing=30e3)
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> tuple(cdp.CDPChannel(profile, max_doppler_frequency=50).cov_mat_time(grid).shape)
            (14, 14)
        """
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
        """The exact covariance between antennas, for the channel matrix `H` of any subcarrier.

        Args:
            side: "rx" for `E[H Hᴴ] / N_t`, which Sionna's LMMSE estimation takes. "tx" for `E[Hᴴ H]
                / N_r`. "joint" for the covariance of `H` flattened row by row.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            A complex tensor [N_r, N_r], [N_t, N_t] or [N_r N_t, N_r N_t].

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile([0, 50e-9], [1, 1], r_rx=[0.9, 0.1])
            >>> round(float(abs(cdp.CDPChannel(profile, num_rx_ant=2).cov_mat_space()[0, 1])), 3)
            0.5
        """
        link, end = self._links.link_index(rx, tx), _checks.choice("side", side, _SIDES)
        return self._tensor(space_covariance(self._links, link, end).astype(complex))

    def coherence_bandwidth(
        self, threshold: float = 0.5, *, rx: int | None = None, tx: int | None = None
    ) -> float:
        """The distance in frequency at which the channel's correlation first falls to a level.

        Args:
            threshold: The magnitude of the correlation, between 0 and 1.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            The distance in hertz, or `inf` if the correlation stays above the level.

        Examples:
            Two equal taps 1 µs apart have the correlation `|cos(π f 1e-6)|`:

            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile([0, 1e-6], [1, 1])
            >>> round(cdp.CDPChannel(profile).coherence_bandwidth(0.5) / 1e3)
            333
        """
        link, level = self._links.link_index(rx, tx), _checks.fraction("threshold", threshold)
        return coherence.bandwidth(self._current_links(), link, level)

    def coherence_time(
        self, threshold: float = 0.5, *, rx: int | None = None, tx: int | None = None
    ) -> float:
        """The time after which the channel's autocorrelation first falls to a level.

        Args:
            threshold: The magnitude of the correlation, between 0 and 1.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            The time in seconds, or `inf` if the correlation stays above the level.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> round(cdp.CDPChannel(profile, max_doppler_frequency=100).coherence_time(0.5), 5)
            0.00242
        """
        link, level = self._links.link_index(rx, tx), _checks.fraction("threshold", threshold)
        return coherence.time(self._links, link, level)
