"""Ensembles of paths: their fidelity on snapshots that were not fitted, and their cost."""

import argparse
import functools
import json
import sys
import time
import warnings
from pathlib import Path

import harness
import numpy as np
from harness import print_header, print_row, race
from memory import peak_resident_bytes
from sionna.phy import config

import cdp_channel as cdp

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

import stand_in_for_umi

SNRS, TARGET = np.arange(0.0, 21, 5), 1e-3
PANELS = {
    "rx_array": cdp.Panel(2, 2, (-np.pi / 4, np.pi / 4)),
    "tx_array": cdp.Panel(1, 1, (0, np.pi / 2)),
}
COLUMNS = "verdict", "mean capacity", "10 % outage capacity", "SNR gap dB at 1e-3", "compact fit"


def responses(a, tau, hertz):
    """[snapshots, N_r, N_t, subcarriers]"""
    phases = np.exp(-2j * np.pi * tau[:, 0, 0, :, None] * hertz).astype(np.complex64)
    return a[:, 0, :, 0, :, :, 0] @ phases[:, None]


def matrices(h):
    """[matrices, N_r, N_t], with each snapshot at unit power."""
    h = h / np.sqrt(np.mean(np.abs(h) ** 2, (1, 2, 3), keepdims=True))
    return np.moveaxis(h, -1, 1).reshape(-1, *h.shape[1:3])


def needed_snr(h):
    """For the target bit error rate of QPSK, from the same 300,000 noise vectors at every SNR."""
    rng, points = np.random.default_rng(0), cdp.constellation("qpsk")
    h = h[rng.integers(len(h), size=300_000)]
    sent = rng.integers(4, size=(len(h), h.shape[2]))
    noise = rng.standard_normal((*h.shape[:2], 2)) @ [1, 1j] * np.sqrt(h.shape[2] / 2)
    clean, rates = np.einsum("nrt,nt->nr", h, points[sent]), [0.5]
    while rates[-1] > TARGET:
        wrong = sent ^ cdp.ml_detect(clean + noise / 10 ** (len(rates) / 10), h, "qpsk")
        rates.append(np.mean((wrong & 1) + (wrong >> 1)) / 2)
    return 2 * (len(rates) - 2 + np.log(rates[-2] / TARGET) / np.log(rates[-2] / rates[-1]))


def compare(name, fit_with, fresh, hertz):
    """The largest errors from 0 to 20 dB, of the ensemble and of a compact fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cdp.FitWarning)
        fit, compact = fit_with("paths"), fit_with("covariance")
    ours, theirs = (
        matrices(responses(*cdp.sample_cir(x.profile, 10_000, seed=0), hertz))
        for x in (fit, compact)
    )
    fresh = matrices(fresh)

    def worst(figure, h):
        return f"{max(figure(h, SNRS) / figure(fresh, SNRS) - 1, key=abs):+.1%}"

    print_row(
        name,
        "ok" if fit.ok else "flagged",
        *(worst(figure, ours) for figure in (cdp.ergodic_capacity, cdp.outage_capacity)),
        f"{needed_snr(ours) - needed_snr(fresh):+.1f}",
        f"{worst(cdp.ergodic_capacity, theirs)}, {'ok' if compact.ok else 'flagged'}",
    )


def fidelity(options):
    print_header("On snapshots that were not fitted", "source", *COLUMNS)
    config.seed, umi, hertz = 1, stand_in_for_umi.ManyPlaces(), np.arange(32) * 600e3
    cir, fresh = (stand_in_for_umi.draw(umi, 200, batches) for batches in (20, 50))
    compare(
        "UMi, 8×2",
        lambda mapping: cdp.fit_cir(*cir, mapping=mapping, normalize_snapshots=True, **PANELS),
        responses(*fresh, hertz),
        hertz,
    )
    listed = json.loads((options.data / "metadata.json").read_text()) if options.data else {}
    for name, about in listed.items():
        h = np.load(options.data / name)
        hertz = np.array(about["subcarrier_indices"]) * about["subcarrier_spacing_hz"]

        def fit_with(mapping, h=h, hertz=hertz):
            return cdp.fit_frequency_response(h[::2], hertz, mapping=mapping)

        compare(name, fit_with, h[1::2], hertz)


def cost(_):
    """10,000 places of 4×4 on 256 subcarriers at an SNR of 30 dB, and draws beside UMi's."""
    profile = cdp.CorrelationDelayProfile.standard("TDL-C", 300e-9, r_rx=0.7, r_tx=0.5j)
    spreads = {"min_delay_spread": 30e-9, "max_delay_spread": 500e-9}
    hertz, rng = np.arange(256) * 120e3, np.random.default_rng(0)
    h = responses(
        *cdp.sample_cir(profile, 10_000, num_rx_ant=4, num_tx_ant=4, **spreads, seed=0), hertz
    )
    h += rng.standard_normal((*h.shape, 2), np.float32).view(np.complex64)[..., 0] * 0.022
    fits, start = [], time.perf_counter()
    peak = peak_resident_bytes(
        lambda: fits.append(cdp.fit_frequency_response(h, hertz, mapping="paths", progress=True))
    )
    print(
        f"\n{fits[0]!r}: {time.perf_counter() - start:.0f} s, {peak / 1e6:.0f} MB beyond the input"
    )

    umi = stand_in_for_umi.ManyPlaces()
    ensemble = cdp.fit_cir(*stand_in_for_umi.draw(umi, 64, 16), mapping="paths").profile
    moving = {"carrier_frequency": stand_in_for_umi.CARRIER, "min_speed": stand_in_for_umi.SPEED}
    models = umi, cdp.CDPChannel(ensemble, **moving)
    print_header(
        "64 slots of 14 symbols, with a new topology for each batch", "case", *harness.COLUMNS
    )
    theirs, ours = (functools.partial(model, 64, 14, 28e3) for model in models)
    if not harness.ON_TORCH:  # UMi's graph needs AutoGraph, which the harness's modes leave out.
        theirs = harness.tf.function(theirs)
    # UMi is not compiled further, by XLA or torch.compile.
    timings = race((theirs,), (ours,), skip=["compile" if harness.ON_TORCH else "XLA", None])
    print_row("UMi, 8×2", *harness.compare(*timings))


PARTS = {part.__name__: part for part in (fidelity, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder of .npy responses, whose metadata.json gives the subcarrier_indices and "
        "subcarrier_spacing_hz of each",
    )
    chosen = parser.parse_args()
    print(harness.describe_machine())
    for part in chosen.only:
        PARTS[part](chosen)
