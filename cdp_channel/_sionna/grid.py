"""The numbers that a channel needs of a resource grid."""

from __future__ import annotations

from typing import Any, NamedTuple

from .. import _checks


class Grid(NamedTuple):
    """The number and rate of a resource grid's symbols, and its FFT size and spacing."""

    steps: int
    sampling_frequency: float
    size: int
    spacing: float


def grid_numbers(grid: Any) -> Grid:
    if not hasattr(grid, "ofdm_symbol_duration"):
        raise ValueError(f"resource_grid must be a Sionna ResourceGrid, got {_checks.brief(grid)}.")
    sampling_frequency, spacing = (
        1 / float(grid.ofdm_symbol_duration),
        float(grid.subcarrier_spacing),
    )
    return Grid(int(grid.num_ofdm_symbols), sampling_frequency, int(grid.fft_size), spacing)
