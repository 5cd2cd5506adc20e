"""`cdp.CDL` and the blocks around it, beside Sionna's own. Prints Markdown tables."""

import sys
from pathlib import Path

import harness
import numpy as np
from harness import COLUMNS, compare, print_header, print_row, race
from memory import peak_resident_bytes
from sionna.phy import channel, ofdm
from sionna.phy.channel import tr38901

import cdp_channel as cdp

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import coded_links

CARRIER = 3.5e9
STATIONS = {"8×4": (1, 4), "64×4": (4, 8), "256×4": (8, 16)}  # Rows and columns of crossed pairs.
BATCHES = {"8×4": 64, "64×4": 16}
GRID = ofdm.ResourceGrid(14, 72, 30e3)


def uplink(kind, link):
    station = tr38901.AntennaArray(*STATIONS[link], "dual", "cross", "38.901", CARRIER)
    terminal = tr38901.AntennaArray(1, 2, "dual", "VH", "omni", CARRIER)
    return kind("C", 100e-9, CARRIER, terminal, station, "uplink", min_speed=10.0, max_speed=10.0)


def _race(title, batches, make):
    """`make(library, model, batch_size)` gives a function and its arguments."""
    print_header(title, "antennas", "batch", *COLUMNS)
    for link, batch_size in batches.items():
        sides = (channel, tr38901.CDL), (cdp, cdp.CDL)
        calls = (make(library, uplink(kind, link), batch_size) for library, kind in sides)
        print_row(link, batch_size, *compare(*race(*calls, rounds=3)))


def _ones(*shape):
    return harness.tensor(np.ones(shape, np.complex64))


def draw():
    _race("14 steps", BATCHES, lambda _, model, size: (lambda: model(size, 14, 28e3),))


def in_frequency():
    def make(library, model, size):
        block = library.OFDMChannel(model, GRID, return_channel=True)
        return lambda x: block(x, 0.1), _ones(size, 1, 4, 14, 72)

    _race("OFDMChannel, 14 × 72, with the channel returned", BATCHES, make)


def in_time():
    """Sionna's holds every ray at every sample, so a larger batch would not fit in memory."""

    def make(library, model, size):
        block = library.TimeChannel(model, 7.68e6, 3836)
        return lambda x: block(x, 0.1), _ones(size, 1, 4, 3836)

    _race("TimeChannel, 3836 samples", {"8×4": 4, "64×4": 1}, make)


def tables():
    uplink(cdp.CDL, "8×4")(1, 1, 1e3)
    peak = peak_resident_bytes(lambda: uplink(cdp.CDL, "256×4")(1, 1, 1e3))
    print(f"\nMaking a CDL of 256×4 and drawing once takes {peak / 1e6:.0f} MB.")


def agreement():
    """A downlink, as Sionna 1.2 gives a moving uplink other Doppler frequencies."""
    print_header("A coded 2×1 link at 30 m/s", "SNR dB", "ours", "method", "counted on Sionna's")
    terminal = tr38901.AntennaArray(1, 1, "dual", "VH", "omni", CARRIER)
    station = tr38901.AntennaArray(1, 1, "single", "V", "38.901", CARRIER)
    grid = ofdm.ResourceGrid(4, 12, 60e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    fastest = harness.MODES["eager" if harness.ON_TORCH else "XLA"]
    make_link, snrs_db = coded_links.ofdm_link(grid, 2, "estimated", fastest, 5), [12, 17]
    motion = {"min_speed": 30.0, "max_speed": 30.0}
    ours, theirs = (
        cdp.sweep_link(
            make_link,
            kind("C", 1e-7, CARRIER, terminal, station, "downlink", **motion),
            snrs_db,
            **options,
        )
        for kind, options in (
            (cdp.CDL, {"relative_error": 0.2}),
            (tr38901.CDL, {"batch_size": 512}),
        )
    )
    for index, snr_db in enumerate(snrs_db):
        found, counted = (
            "{:.2e} [{:.2e}, {:.2e}]".format(
                *(x[f"bler{end}"][0, index] for end in ("", "_low", "_high"))
            )
            for x in (ours, theirs)
        )
        print_row(snr_db, found, ours["method"][0, index], counted)


if __name__ == "__main__":
    harness.main(__doc__, tables, draw, in_frequency, in_time, agreement)
