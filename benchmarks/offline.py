"""Fitting and sweeps. Needs no framework."""

import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from memory import peak_resident_bytes

import cdp_channel as cdp

Profile = cdp.CorrelationDelayProfile
SIZE = {"num_rx_ant": 4, "num_tx_ant": 4}


def measure(call):
    start = time.perf_counter()
    peak = peak_resident_bytes(call)
    return f"{time.perf_counter() - start:.1f} s, {peak / 1e6:.0f} MB beyond the input"


def fitting():
    profile = Profile.standard("TDL-C", 300e-9, r_tx=0.5, r_rx=cdp.decay(0.9, 0.1j))
    a, tau = cdp.sample_cir(profile, 10_000, **SIZE, seed=0)
    print("fit_cir, 10,000 snapshots of 4×4 with 24 taps:", measure(lambda: cdp.fit_cir(a, tau)))
    frequencies = np.arange(256) * 120e3
    phases = np.exp(-2j * np.pi * np.outer(profile.delays, frequencies)).astype(np.complex64)
    h = a[:, 0, :, 0, :, :, 0] @ phases
    result = measure(lambda: cdp.fit_frequency_response(h, frequencies))
    print("fit_frequency_response, the same on 256 subcarriers:", result)
    result = measure(lambda: cdp.ber_union_bound(np.eye(4), np.eye(4), "qam16", [10, 20, 30]))
    print("ber_union_bound, 4×4 16-QAM at three SNRs:", result)


def sweeps():
    profile = Profile.standard("EVA", r_rx=0.5)

    def run(draws, executor=None):
        start = time.perf_counter()
        cdp.sweep(profile, [30, 35], **SIZE, max_draws=draws, executor=executor)
        return time.perf_counter() - start

    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as one, ProcessPoolExecutor(2, context) as two:
        run(60_000, one), run(60_000, two)  # The workers start.
        ratios = [run(400_000, one) / run(400_000, two) for _ in range(5)]
    print(f"sweep, two workers against one: {statistics.median(ratios):.2f}×")
    for draws in (100_000, 1_000_000):
        print(f"sweep, 2 × {draws:,} draws:", measure(lambda draws=draws: run(draws)))


def scheduling():
    flat = Profile([0], [1])
    for count in (1000, 10_000):
        start = time.perf_counter()
        link = {"num_rx_ant": 1, "num_tx_ant": 1, "modulation": None}
        cdp.sweep(flat, np.linspace(0, 30, count), **link, max_draws=2)
        each = 1e3 * (time.perf_counter() - start) / count
        print(f"sweep, {count:,} points of two draws: {each:.2f} ms for each")


if __name__ == "__main__":
    fitting()
    sweeps()
    scheduling()
