"""Fit a profile to Sionna's CDL channel, and compare capacity and error rate on fresh draws."""

import time

import common
import numpy as np
from sionna.phy import config
from sionna.phy.channel.tr38901 import CDL, PanelArray
from tqdm import tqdm

import cdp_channel as cdp

CARRIER, BATCH, TARGET = 3.5e9, 250, 1e-3
FREQUENCIES = np.arange(16) * 5e6
SNRS = np.arange(0.0, 31, 5)


def make_cdl(model, rows, streams):
    """An uplink between half-wavelength linear arrays."""
    terminal, station = (
        PanelArray(
            num_rows_per_panel=1,
            num_cols_per_panel=size,
            polarization="single",
            polarization_type="V",
            antenna_pattern="omni",
            carrier_frequency=CARRIER,
        )
        for size in (streams, rows)
    )
    return CDL(model, 100e-9, CARRIER, terminal, station, "uplink")


def draw(model, count):
    """Sionna's `(a, tau)` as NumPy arrays, and the seconds that one batch takes."""
    call, batches, seconds = common.graph(lambda: model(BATCH, 1, 1.0)), [], []
    for _ in range(count // BATCH):
        start = time.perf_counter()
        batches.append([common.to_numpy(part) for part in call()])
        seconds.append(time.perf_counter() - start)
    return *map(np.concatenate, zip(*batches, strict=True)), min(seconds)


def responses(a, tau):
    """[draws, subcarriers, N_r, N_t]"""
    phases = np.exp(-2j * np.pi * np.outer(tau[0, 0, 0], FREQUENCIES)).astype(np.complex64)
    return np.ascontiguousarray(np.moveaxis(a[:, 0, :, 0, :, :, 0] @ phases, -1, 1))


def error_curve(h):
    """QPSK error rates in steps of 2 dB until they pass the target, and the SNR where they do."""
    rng, streams = np.random.default_rng(1), h.shape[-1]
    sent = rng.integers(4, size=(*h.shape[:2], streams))
    clean = (h @ cdp.constellation("qpsk").astype(h.dtype)[sent][..., None])[..., 0]
    noise = rng.standard_normal((*clean.shape, 2), np.float32).view(h.dtype)[..., 0]
    snrs, rates = [], []
    while not rates or (rates[-1] > TARGET / 2 and snrs[-1] < 60):
        snrs.append(2.0 * len(snrs) - 4)
        y = clean + (streams / 2 / 10 ** (snrs[-1] / 10)) ** 0.5 * noise
        wrong = cdp.ml_detect(y, h, "qpsk") ^ sent
        rates.append(max(np.mean((wrong & 1) + (wrong >> 1)) / 2, 1e-9))
    return snrs, rates, np.interp(-np.log(TARGET), -np.log(rates), snrs, right=np.nan)


def one_matrix_pair(a):
    h = a[:, 0, :, 0, :, :, 0]
    rx, tx = np.einsum("nitl,njtl->ij", h, h.conj()), np.einsum("nril,nrjl->ij", h.conj(), h)
    return {
        "rx_corr_mat": rx * len(rx) / np.trace(rx).real,
        "tx_corr_mat": tx * len(tx) / np.trace(tx).real,
    }


def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("--model", choices=list("ABCDE"), default="C")
    parser.add_argument("--antennas", type=int, nargs=2, default=[4, 4], metavar=("RX", "TX"))
    options = parser.parse_args()
    config.seed = 1
    count, (rows, streams) = 500 if options.short else 8000, options.antennas
    cdl, size = make_cdl(options.model, rows, streams), {"num_rx_ant": rows, "num_tx_ant": streams}
    a, tau, _ = draw(cdl, count // 2)
    fit = cdp.fit_cir(a, tau)
    print(fit)
    print("For comparison, the paper's real mapping:")
    real = cdp.fit_cir(a, tau, mapping="paper")  # It warns, and rightly so.
    models = {
        f"CDL-{options.model}": cdl,
        "fitted profile": cdp.CDPChannel(fit.profile, **size),
        "paper's real mapping": cdp.CDPChannel(real.profile, **size),
        "one matrix pair": cdp.CDPChannel(real.profile, **size, **one_matrix_pair(a)),
    }

    figure, (left, right) = common.new_figure(2)
    results = {}
    for (name, model), style in zip(
        tqdm(models.items()), ("ko", "C0-", "C1--", "C2:"), strict=True
    ):
        a, tau, seconds = draw(model, count)
        h = responses(a, tau)
        rates, (snrs, errors, needed) = cdp.ergodic_capacity(h, SNRS), error_curve(h)
        results[name] = rates, needed, seconds
        left.plot(SNRS, rates, style, fillstyle="none", label=name)
        right.semilogy(snrs, errors, style, fillstyle="none")

    (_, (cdl_rates, cdl_needed, cdl_seconds)), *others = results.items()
    print(f"{'':22} {'capacity error':>15} {'SNR gap at 1e-3':>16} {'draws faster':>13}")
    for name, (rates, needed, seconds) in others:
        error, gap = max(rates / cdl_rates - 1, key=abs), needed - cdl_needed
        print(f"{name:22} {error:+15.1%} {gap:+13.2f} dB {cdl_seconds / seconds:12.0f}×")
    left.set(xlabel=common.SNR_LABEL, ylabel="Ergodic capacity (bit/s/Hz)")
    right.set(xlabel=common.SNR_LABEL, ylabel="QPSK bit error rate of MLD", ylim=(TARGET / 5, 0.5))
    left.legend()
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
