"""How well a fit on panels keeps a channel, with clustered delay lines as its data."""

import harness
import numpy as np
from harness import print_header, print_row
from sionna.phy.channel.tr38901 import AntennaArray

import cdp_channel as cdp

CARRIER, FITTED, FRESH, SNRS_DB = 3.5e9, 4000, 4000, np.arange(0.0, 31, 5)
STATIONS = {"8×4": (1, 4), "32×4": (4, 4)}  # Rows and columns of crossed pairs.


def responses(a, tau):
    """[draws, subcarriers, N_r, N_t] at a mean power of 1, on four subcarriers far apart."""
    waves = np.exp(-2j * np.pi * np.outer(tau[0, 0, 0], 5e6 * np.arange(4)))
    h = np.moveaxis(a[:, 0, :, 0, :, :, 0] @ waves.astype(a.dtype), -1, 1)
    return h / np.sqrt(np.mean(np.abs(h) ** 2))


def receive_covariance(h):
    columns = np.moveaxis(h, 2, 0).reshape(h.shape[2], -1)
    return columns @ columns.conj().T / columns.shape[1]


def errors(h, source):
    """In the ergodic capacity, and in decibels along the source's strongest receive beam."""
    ratios = cdp.ergodic_capacity(h, SNRS_DB) / cdp.ergodic_capacity(source, SNRS_DB)
    gains, beams = np.linalg.eigh(receive_covariance(source))
    gain = (beams[:, -1].conj() @ receive_covariance(h) @ beams[:, -1]).real
    return max(ratios - 1, key=abs), 10 * np.log10(gain / gains[-1])


def fidelity():
    print_header(
        "The largest errors of CDL-A to E", "link", "mapping", "ok", "capacity", "beam, dB"
    )
    terminal = AntennaArray(1, 2, "dual", "VH", "omni", CARRIER)
    for link, layout in STATIONS.items():
        station = AntennaArray(*layout, "dual", "cross", "38.901", CARRIER)
        arrays, found = (
            {"rx_array": station, "tx_array": terminal},
            {"complex": [], "covariance": []},
        )
        for model in "ABCDE":
            cdl = cdp.CDL(model, 100e-9, CARRIER, terminal, station, "uplink", seed=1)
            data, fresh = ([*map(harness.to_numpy, cdl(n, 1, 1e3))] for n in (FITTED, FRESH))
            for mapping, rows in found.items():
                fit = cdp.fit_cir(*data, **arrays, mapping=mapping)
                h = responses(*cdp.sample_cir(fit.profile, FRESH, **arrays, seed=1))
                rows.append((fit.ok, *errors(h, responses(*fresh))))
        for mapping, rows in found.items():
            ok, capacity, beam = zip(*rows, strict=True)
            worst = f"{max(capacity, key=abs):+.1%}", f"{max(beam, key=abs):+.2f}"
            print_row(link, mapping, f"{sum(ok)} of 5", *worst)


if __name__ == "__main__":
    harness.main(__doc__, fidelity)
