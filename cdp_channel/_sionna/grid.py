"""The numbers that a channel needs of a resource grid."""

from __future__ import annotations

from typing import NamedTuple

from sionna.phy.ofdm import ResourceGrid

from .. import _checks


class Grid(NamedTuple):
    """The size of a resource grid, and its steps in time and frequency."""

    num_symbols: int
    symbol_rate: float  # OFDM symbols per second, with their cyclic prefix.
    fft_size: int
    subcarrier_spacing: float  # Hertz.
    num_guards: int


def grid_numbers(resource_grid: ResourceGrid, name: str = "resource_grid") -> Grid:
    if not hasattr(resource_grid, "ofdm_symbol_duration"):
        raise ValueError(
            f"{name} must be a Sionna ResourceGrid, got {_checks.brief(resource_grid)}."
        )
    return Grid(
        int(resource_grid.num_ofdm_symbols),
        1 / float(resource_grid.ofdm_symbol_duration),
        int(resource_grid.fft_size),
        float(resource_grid.subcarrier_spacing),
        int(sum(getattr(resource_grid, "num_guard_carriers", ()))),
    )
