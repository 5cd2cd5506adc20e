"""Fit profiles to a dual-polarised CDL link, check them on fresh draws, and run an OFDM link."""

import time
import warnings

import common
import numpy as np
from sionna.phy import config
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.ofdm import ResourceGrid

import cdp_channel as cdp

CARRIER, BATCH, TARGET = 3.5e9, 50, 1e-3
GRID = ResourceGrid(1, 16, 5e6)  # Subcarriers so far apart that each fades on its own.
SNRS = np.arange(0.0, 31, 5)
# Rows, columns and polarisation of the base station, and of the terminal.
LINKS = {
    "8x4": ((1, 4, "dual", "cross"), (1, 2, "dual", "VH")),
    "16x4": ((4, 4, "single", "V"), (2, 2, "single", "V")),
    "32x4": ((4, 4, "dual", "cross"), (1, 2, "dual", "VH")),
    "64x4": ((4, 8, "dual", "cross"), (1, 2, "dual", "VH")),
}


def make_cdl(model, link, **motion):
    """An uplink, and its arrays as keywords."""
    station, terminal = (
        AntennaArray(*layout, pattern, CARRIER)
        for layout, pattern in zip(LINKS[link], ("38.901", "omni"), strict=True)
    )
    cdl = CDL(model, 100e-9, CARRIER, terminal, station, "uplink", **motion)
    return cdl, {"rx_array": station, "tx_array": terminal}


def draw(model, count):
    """Sionna's `(a, tau)` as NumPy arrays."""
    call = common.graph(lambda: model(BATCH, 1, 1.0))
    batches = [[common.to_numpy(part) for part in call()] for _ in range(count // BATCH)]
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def responses(a, tau, power=1.0):
    """[draws, subcarriers, N_r, N_t]"""
    hertz = (np.arange(GRID.fft_size) - GRID.fft_size // 2) * GRID.subcarrier_spacing
    phases = np.exp(-2j * np.pi * np.outer(tau[0, 0, 0], hertz)) / np.sqrt(power)
    h = a.reshape(-1, len(phases)) @ phases.astype(a.dtype)
    return np.ascontiguousarray(np.moveaxis(h.reshape(len(a), a.shape[2], a.shape[4], -1), -1, 1))


def beam_gain(h, source):
    """The power in dB that `h` has along the source's strongest receive beam."""

    def covariance(h):
        columns = np.moveaxis(h, 2, 0).reshape(h.shape[2], -1)
        return columns @ columns.conj().T / columns.shape[1]

    beam = np.linalg.eigh(covariance(source))[1][:, -1]
    return 10 * np.log10((beam.conj() @ covariance(h) @ beam).real)


def error_rate(h, snr_db, rng):
    """Of QPSK, with one vector on each matrix."""
    streams = h.shape[-1]
    sent = rng.integers(4, size=(*h.shape[:-2], streams))
    y = np.einsum("...rt,...t->...r", h, cdp.constellation("qpsk").astype(h.dtype)[sent])
    noise = rng.standard_normal((*y.shape, 2), np.float32).view(h.dtype)[..., 0]
    y += noise * float(streams / 2 / 10 ** (snr_db / 10)) ** 0.5
    wrong = cdp.ml_detect(y, h, "qpsk") ^ sent
    return max(np.mean((wrong & 1) + (wrong >> 1)) / 2, 1e-9)


def error_curve(h):
    """Error rates in steps of 1 dB until they pass the target, and the SNR where they do."""
    h = np.linalg.qr(h, "r")  # The same detection problem, with fewer numbers.
    rng, snrs, rates = np.random.default_rng(0), [], []
    while not rates or (rates[-1] > TARGET / 2 and snrs[-1] < 40):
        snrs.append(len(snrs) - 6.0)
        rates.append(error_rate(h, snrs[-1], rng))
    return snrs, rates, np.interp(-np.log(TARGET), -np.log(rates), snrs, right=np.nan)


def slot_seconds(model):
    """For 8 slots of 14 symbols through an OFDM link with noise."""
    link = cdp.OFDMChannel(model, ResourceGrid(14, 48, 30e3))
    x = common.tensor(np.ones((8, 1, 4, 14, 48), np.complex64))
    call, seconds = common.graph(lambda: link(x, 0.1)), []
    for _ in range(4):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("--model", choices=list("ABCDE"), default="A")
    parser.add_argument("--link", choices=LINKS, default="32x4")
    options = parser.parse_args()
    config.seed, count = 1, 200 if options.short else 4000
    cdl, arrays = make_cdl(options.model, options.link, min_speed=10.0)
    a, tau = draw(cdl, count)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cdp.FitWarning)  # The reports below show them.
        fits = {
            "panels": cdp.fit_cir(a, tau, **arrays),
            "covariance": cdp.fit_cir(a, tau, mapping="covariance"),
            "linear arrays": cdp.fit_cir(a, tau),
        }
    source = responses(*draw(cdl, count), fits["panels"].power)
    rates, (snrs, errors, needed) = cdp.ergodic_capacity(source, SNRS), error_curve(source)
    figure, (left, right) = common.new_figure(2)
    left.plot(SNRS, rates, "ko", fillstyle="none", label=f"Sionna's CDL-{options.model}")
    right.semilogy(snrs, errors, "ko", fillstyle="none")

    rows = [f"{'On fresh draws':32} capacity  beam dB  SNR gap dB  OFDM link faster"]
    seconds, gain = slot_seconds(cdl), beam_gain(source, source)
    for (name, fit), style in zip(fits.items(), ("C0-", "C2--", "C3:"), strict=True):
        print(f"\n{name}: {fit}")
        size = arrays if name == "panels" else {"num_rx_ant": a.shape[2], "num_tx_ant": a.shape[4]}
        model = cdp.CDPChannel(fit.profile, **size, carrier_frequency=CARRIER, min_speed=10.0)
        h = responses(*draw(model, count))
        found, (snrs, errors, snr_db) = cdp.ergodic_capacity(h, SNRS), error_curve(h)
        label = f"fit with {name}{'' if fit.ok else ' (not ok)'}"
        left.plot(SNRS, found, style, label=label)
        right.semilogy(snrs, errors, style)
        rows.append(
            f"{label:32} {max(found / rates - 1, key=abs):+8.1%} "
            f"{beam_gain(h, source) - gain:+8.2f} {snr_db - needed:+11.2f} "
            f"{seconds / slot_seconds(model):15.0f}×"
        )
    print("", *rows, sep="\n")
    (height, width, kind, _), _ = LINKS[options.link]
    figure.suptitle(f"An uplink from 4 antennas to a {height}×{width} {kind}-polarised panel")
    left.set(xlabel=common.SNR_LABEL, ylabel="Ergodic capacity (bit/s/Hz)")
    right.set(xlabel=common.SNR_LABEL, ylabel="QPSK bit error rate of MLD", ylim=(TARGET / 5, 0.5))
    left.legend()
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
