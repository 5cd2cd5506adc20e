"""Fits to Sionna's CDL on panels, judged on fresh draws. Prints Markdown tables."""

import argparse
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

import fit_cdl

FITTED, FRESH, REPEATS = 4000, 8000, 6  # The last are vectors on each subcarrier.
MAPPINGS = ("complex", "covariance")


def source(model, link, cache):
    """Impulse responses to fit, and fresh frequency responses."""
    path = cache and cache / f"{model}{link}.npz"
    if path and path.exists():
        return np.load(path).values()
    config.seed, (cdl, _) = 1, fit_cdl.make_cdl(model, link)
    data = *fit_cdl.draw(cdl, FITTED), fit_cdl.responses(*fit_cdl.draw(cdl, FRESH))
    if path:
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **dict(zip(("a", "tau", "fresh"), data, strict=True)))
    return data


def unit_power(h):
    return h / np.sqrt(np.mean(np.abs(h) ** 2))


def needed(h):
    """The SNR for the target error rate, and its standard error from 16 parts of the draws."""
    rng, ends = np.random.default_rng(0), fit_cdl.error_curve(h[:1000])[2] + np.array([-0.5, 0.5])
    parts = np.array_split(np.linalg.qr(h, "r"), 16)
    rates = np.array(
        [[fit_cdl.error_rate(np.stack([p] * REPEATS), snr, rng) for snr in ends] for p in parts]
    )
    low, high = np.log(rates.mean(0))
    error = (rates / rates.mean(0)).mean(1).std(ddof=1) / np.sqrt(len(parts))
    return ends[0] + (low - np.log(fit_cdl.TARGET)) / (low - high), error / (low - high)


def fidelity(options):
    print_header("Capacity, beam dB, SNR gap dB", "CDL", "link", "panels", "error", "covariance")
    worst = 0
    for link in options.links:
        for model in "ABCDE":
            a, tau, fresh = source(model, link, options.cache)
            arrays, fresh, cells = fit_cdl.make_cdl(model, link)[1], unit_power(fresh), []
            rates, theirs = cdp.ergodic_capacity(fresh, fit_cdl.SNRS), needed(fresh)
            for mapping in MAPPINGS:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", cdp.FitWarning)
                    fit = cdp.fit_cir(a, tau, **arrays, mapping=mapping)
                h = unit_power(
                    fit_cdl.responses(*cdp.sample_cir(fit.profile, FRESH, **arrays, seed=1))
                )
                error = max(cdp.ergodic_capacity(h, fit_cdl.SNRS) / rates - 1, key=abs)
                beam, ours = (
                    fit_cdl.beam_gain(h, fresh) - fit_cdl.beam_gain(fresh, fresh),
                    needed(h),
                )
                worst = max(worst, np.hypot(ours[1], theirs[1]))
                verdict = "" if fit.ok else ", not ok"
                cells.append(f"{error:+.1%}, {beam:+.2f}, {ours[0] - theirs[0]:+.2f}{verdict}")
                cells += [f"{fit.covariance_error:.0%}"] * (mapping == "complex")
            print_row(model, link.replace("x", "×"), *cells)
    print(f"\nThe largest standard error of an SNR gap is {worst:.3f} dB.")


def cost(options):
    print_header("Cost", "mapping", "64×4 fit, s", "MB beyond the input", "32×4 slot, faster")
    large, small = (list(source("A", link, options.cache))[:2] for link in ("64x4", "32x4"))
    cdl, arrays = fit_cdl.make_cdl("A", "32x4", min_speed=10.0)
    for mapping in MAPPINGS:
        given, start = {**fit_cdl.make_cdl("A", "64x4")[1], "mapping": mapping}, time.perf_counter()
        peak = peak_resident_bytes(lambda given=given: cdp.fit_cir(*large, **given))
        seconds = time.perf_counter() - start
        profile = cdp.fit_cir(*small, **arrays, mapping=mapping).profile
        ours = cdp.CDPChannel(profile, **arrays, carrier_frequency=fit_cdl.CARRIER, min_speed=10.0)
        slots = race(*((lambda model=model: model(32, 14, 28e3),) for model in (cdl, ours)))
        ratio = slots[0].seconds / slots[1].seconds
        print_row(mapping, f"{seconds:.0f}", f"{peak / 1e6:.0f}", f"{ratio:.0f}×")


PARTS = {part.__name__: part for part in (fidelity, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--links", nargs="+", choices=fit_cdl.LINKS, default=list(fit_cdl.LINKS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps CDL's draws, about 4 GB")
    chosen = parser.parse_args()
    print(harness.describe_machine())
    for part in chosen.only:
        PARTS[part](chosen)
