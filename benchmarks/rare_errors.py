"""Importance sampling in `sweep`: speed beside counting, and coverage. Needs no framework."""

import argparse
import os
import statistics
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import cdp_channel as cdp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import reference

Profile = cdp.CorrelationDelayProfile
THREE_TAPS = Profile([0, 1e-7, 2e-7], [0.6, 0.3, 0.1], [0.7, 0.4, 0.2], [0.9, 0.5, 0.1])
LINK = {"num_rx_ant": 4, "num_tx_ant": 4, "modulation": "qam16"}


def timed(**job):
    start = time.perf_counter()
    result = cdp.sweep(**job)
    return time.perf_counter() - start, result


def half_width(result):
    return ((result["ber_high"] - result["ber_low"]) / result["ber"]).item() / 2


def speed(_):
    """The seconds to ±5 % on 4×4 16-QAM. Counting is run until its interval is as narrow."""
    curve = cdp.sweep(THREE_TAPS, np.arange(18, 52, 3), **LINK, relative_error=0.05)
    print("| rate | SNR dB | importance sampling | counting | faster |\n" + "| --- " * 5 + "|")
    for rate in (1e-3, 1e-4, 1e-6, 1e-12):
        job = {"profiles": THREE_TAPS, "snr_db": curve.snr_at(rate).item(), **LINK}
        runs = [timed(**job, relative_error=0.05, seed=seed) for seed in range(5)]
        assert all(result["ber_converged"] for _, result in runs)
        aimed, cells = statistics.median(seconds for seconds, _ in runs), "out of reach |"
        if rate >= 1e-4:
            _, trial = timed(**job, target_errors=3000, max_draws=10**9, seed=1)
            errors = int(trial["bit_errors"].item() * (half_width(trial) / 0.05) ** 2)
            counted, result = timed(**job, target_errors=errors, max_draws=10**9)
            cells = f"{counted:.1f} s to ±{half_width(result):.1%} | {counted / aimed:.0f}×"
        print(f"| {rate:g} | {job['snr_db']:.1f} | {aimed:.2f} s | {cells} |", flush=True)


def against_counting(_):
    """Several streams from 1e-2 to 1e-5. The last column is in standard errors."""
    panels = {"rx_array": cdp.Panel(1, 2, reference.CROSS), "tx_array": cdp.Panel(slants=(0, 1.5))}
    rician = THREE_TAPS.replace(k_factor=[10, 2, 0], r_rx=[0.9j, 0.5, -0.1], xpr=8)
    mix = cdp.Ensemble([THREE_TAPS, THREE_TAPS.replace(r_tx=0.99)], [99, 1])
    cases = {
        "4×4 16-QAM": {"profiles": THREE_TAPS, **LINK},
        "4×2 64-QAM, panels, two rays": {"profiles": rician, **panels, "modulation": "qam64"},
        "2×2 QPSK, a rare bad member": {"profiles": mix, "num_rx_ant": 2, "num_tx_ant": 2},
    }
    print("| case | counted | importance sampling | apart |\n" + "| --- " * 4 + "|")
    for name, job in cases.items():
        curve = cdp.sweep(**job, snr_db=np.arange(5, 50, 4), relative_error=0.1)
        for rate in (1e-2, 1e-3, 1e-4, 1e-5):
            point = {**job, "snr_db": curve.snr_at(rate).item()}
            counted = cdp.sweep(**point, target_errors=4000, max_draws=10**7, min_draws=10**5)
            # Counting could not meet this target, so the point takes importance sampling.
            aimed = cdp.sweep(**point, relative_error=0.01, max_draws=10**5)
            assert aimed["ber_method"] == "importance sampling"
            margins = [half_width(x) * x["ber"].item() for x in (counted, aimed)]
            apart = 1.96 * (aimed["ber"] - counted["ber"]).item() / np.hypot(*margins)
            cells = [f"{x['ber'].item():.3e} ±{half_width(x):.1%}" for x in (counted, aimed)]
            print(f"| {name} | {' | '.join(cells)} | {apart:+.1f} |", flush=True)


def random_profile(rng, num_rays):
    """One to four taps, whose correlation reaches from none to nearly full."""
    taps = int(rng.integers(max(num_rays, 1), 5))
    r_tx, r_rx = (1 - 10 ** rng.uniform(-2, 0, (2, taps))) * np.exp(6.3j * rng.random((2, taps)))
    k_factor = np.r_[10 ** rng.uniform(-0.5, 2, num_rays), np.zeros(taps - num_rays)]
    return Profile(np.arange(taps) * 1e-7, rng.uniform(0.05, 1, taps), r_tx, r_rx, k_factor)


def one_stream(rng):
    """Up to three members with up to one ray, from BPSK to 1024-QAM. The rate is a closed form."""
    rows = int(rng.choice([1, 2, 3, 4, 8]))
    modulation = str(rng.choice(["bpsk", "qpsk", "qam16", "qam64", "qam256", "qam1024"]))
    members = [random_profile(rng, int(rng.integers(2))) for _ in range(rng.integers(1, 4))]
    mix = cdp.Ensemble(members, 10 ** rng.uniform(-5, 0, len(members)))
    points = cdp.constellation(modulation)

    def rate(snr_db):
        branches = (reference.branches(member, rows) for member in members)
        return mix.weights @ [reference.one_stream_ber(points, *b, snr_db) for b in branches]

    wanted = 10 ** rng.uniform(-12, -1.5)
    snr_db = brentq(lambda snr_db: rate(snr_db) - wanted, -20, 160, xtol=0.1)
    link = {"num_rx_ant": rows, "num_tx_ant": 1, "modulation": modulation}
    return {"profiles": mix, "snr_db": snr_db, **link}, rate(snr_db), 0.0


def at_a_random_rate(rng, job):
    """The job at a rate from 1e-12 to 1e-3, with that rate and its margin from a long run."""
    curve = cdp.sweep(**job, snr_db=np.arange(0, 161, 10), relative_error=0.9, max_draws=500)
    rates = curve["ber"][0]
    decades = np.log10(np.minimum.accumulate(np.maximum(rates, 1e-30)))
    job = {**job, "snr_db": float(np.interp(rng.uniform(3, 12), -decades, curve.snr_db))}
    long_run = cdp.sweep(**job, relative_error=0.005, max_draws=1_000_000, seed=2**30)
    rate = long_run["ber"].item()
    return job, rate, rate - long_run["ber_low"].item()


def several_streams(rng):
    """Two to four streams with up to two rays. The rate is a long run's."""
    streams = int(rng.integers(2, 5))
    link = {"num_rx_ant": streams + int(rng.integers(3)), "num_tx_ant": streams}
    modulation = str(rng.choice(["qpsk", "qam16", "qam64"]))
    profile = random_profile(rng, int(rng.integers(3)))
    return at_a_random_rate(rng, {"profiles": profile, **link, "modulation": modulation})


def pure_rays(rng):
    """Two to twenty rays and no scatter, the hardest kind. The rate is a long run's."""
    streams, rays = int(rng.integers(1, 4)), int(rng.integers(2, 21))
    r_tx, r_rx = np.exp(6.3j * rng.random((2, rays)))
    profile = Profile(np.arange(rays) * 1e-8, rng.exponential(size=rays), r_tx, r_rx, np.inf)
    link = {"num_rx_ant": streams + int(rng.integers(2)), "num_tx_ant": streams}
    modulation = str(rng.choice(["qpsk", "qam16"]))
    return at_a_random_rate(rng, {"profiles": profile, **link, "modulation": modulation})


def coverage(options):
    """How often the 95 % interval of a point at ±5 % holds the rate, on random channels."""
    print("| channels | runs | converged | covered, of those | covered, of the others |")
    print("| --- " * 5 + "|")
    for make, cases, runs in ((one_stream, 300, 2), (several_streams, 30, 10), (pure_rays, 25, 6)):
        rng, tally = np.random.default_rng(options.seed), Counter()
        for case in range(cases):
            job, rate, margin = make(rng)
            for run in range(runs):
                result = cdp.sweep(**job, relative_error=0.05, seed=case * runs + run)
                limit = result["ber_high" if rate > result["ber"] else "ber_low"]
                # A long run's own error adds to that of the short one.
                is_covered = abs(rate - result["ber"]) <= np.hypot(limit - result["ber"], margin)
                tally[result["ber_converged"].item(), is_covered.item()] += 1
        totals = [tally[converged, True] + tally[converged, False] for converged in (True, False)]
        covered = f"{tally[True, True] / totals[0]:.1%} | {tally[False, True]} of {totals[1]}"
        print(f"| {make.__name__} | {sum(totals)} | {totals[0]} | {covered} |", flush=True)


def correlated(options):
    """Taps up to plane waves, against a reference that enumerates every difference."""
    os.environ.setdefault("KERAS_BACKEND", "")  # The tests' helpers ask for it, and need none here.
    import enumerated

    seeds = range(1000 * options.seed, 1000 * options.seed + 300)
    converged, held, ratios = enumerated.summary(enumerated.random_runs(seeds))
    print(
        "\n| runs | converged | held, of those | lowest estimate / truth |\n" + "| --- " * 4 + "|"
    )
    cells = len(seeds), converged.sum(), f"{held[converged].mean():.1%}"
    print("|", " | ".join(map(str, cells)), f"| {ratios[converged].min():.3f} |")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, against_counting, coverage, correlated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=7, help="of the random channels")
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments)
