"""`sweep_link` beside Sionna's `sim_ber`, and its intervals on links with known rates.

Prints Markdown tables. The links are those of the tests and of the examples.
"""

import functools
import sys
import time
from pathlib import Path
from unittest import mock

import harness
import numpy as np
from harness import print_header, print_row
from memory import peak_resident_bytes
from sionna.phy import config
from sionna.phy.utils import sim_ber

import cdp_channel as cdp
from cdp_channel._sweep.problems.link import pieces

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "examples")]

import coded_links
import known_links
import ofdm_link

RELATIVE_ERROR, BATCH_SIZE = 0.2, 32
# PyTorch's compiler takes many minutes over LDPC codes, and XLA has no tree search.
FASTEST = harness.MODES["eager" if harness.ON_TORCH else "XLA"]
WITH_TREE_SEARCH = harness.MODES["eager" if harness.ON_TORCH else "graph"]


def warmed_up(make_link, seconds):
    """A `make_link` whose link is compiled at once. The time for that is added to `seconds`."""

    def make(channel):
        start = time.perf_counter()
        link = make_link(channel)
        link(BATCH_SIZE, harness.tensor(np.float32(10)))
        seconds.append(time.perf_counter() - start)
        return link

    return make


def timing(function, seconds):
    def timed(*arguments):
        start = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - start)
        return result

    return timed


def run_sim_ber(link, snr_db, **limits):
    """Its seconds and its examples."""
    calls = []

    def mc_fun(batch_size, ebno_db):
        calls.append(ebno_db)
        return link(BATCH_SIZE, ebno_db)

    start = time.perf_counter()
    sim_ber(mc_fun, [snr_db], BATCH_SIZE, verbose=False, **limits)
    return time.perf_counter() - start, len(calls) * BATCH_SIZE


def compare(title, case, snrs_db):
    """Each SNR is swept by itself, so that each pays for a whole pilot."""
    make_link, channel = case
    print_header(
        f"{title}: seconds to ±{RELATIVE_ERROR:.0%}, without compiling",
        *(
            "SNR dB",
            "block error rate",
            "method",
            "examples",
            "ours",
            "in pools",
            "sim_ber",
            "faster",
        ),
    )
    plain_link = warmed_up(make_link, [])(channel)
    for snr_db in snrs_db:
        compiling, pools, start = [], [], time.perf_counter()
        with mock.patch.object(pieces, "fill_pool", timing(pieces.fill_pool, pools)):
            options = {"relative_error": RELATIVE_ERROR, "batch_size": BATCH_SIZE}
            result = cdp.sweep_link(warmed_up(make_link, compiling), channel, snr_db, **options)
        ours, rate = time.perf_counter() - start - sum(compiling), result["bler"].item()
        # As if all blocks failed independently, which favours sim_ber.
        errors = round((1.96 / RELATIVE_ERROR) ** 2)
        if rate > 0.02:
            limits = {"max_mc_iter": 10**6, "num_target_block_errors": errors}
            theirs, how = run_sim_ber(plain_link, snr_db, **limits)[0], ""
        else:
            seconds, examples = run_sim_ber(plain_link, snr_db, max_mc_iter=6)
            theirs = seconds / examples * errors / (rate * channel.num_tx_ant)
            how = ", by its throughput"
        print_row(
            snr_db,
            f"{rate:.1e}",
            result["method"].item() + ("" if result["converged"].item() else ", fell short"),
            result["examples"].item(),
            f"{ours:.0f}",
            f"{sum(pools) / ours:.0%}",
            f"{theirs:,.0f}{how}",
            f"{theirs / ours:,.1f}×",
        )


def estimated():
    compare("4×2 16-QAM, LS and LMMSE", coded_links.estimated_link(FASTEST), (14.5, 17.75, 19.75))


def exact_ml():
    compare("4×4 16-QAM, exact ML", coded_links.ml_link(WITH_TREE_SEARCH), (18.3, 21, 22.5))


def memory():
    """A link that only draws its channel, so that nearly all the memory is the sweep's."""
    print_header("Peak MB of a sweep down to 1e-6", "antennas", "link alone", "sweep", "rate")
    grid = coded_links.ofdm.ResourceGrid(14, 48, 120e3)

    def make_link(channel):
        generate = cdp.GenerateOFDMChannel(channel, grid)

        def link(batch_size, snr_db):
            energy = np.mean(np.abs(harness.to_numpy(generate(batch_size))) ** 2, (1, 2, 3, 5, 6))
            return 0 * energy[..., None], 1 * (10 * np.log10(energy) < -float(snr_db))[..., None]

        return link

    for num_rx_ant, snr_db in ((4, 8.5), (64, 3.0)):
        channel = coded_links.correlated_tdl(num_rx_ant, 4)
        alone, results = peak_resident_bytes(functools.partial(make_link(channel), 128, 0.0)), []
        sweep = functools.partial(cdp.sweep_link, make_link, channel, snr_db, max_examples=512)
        peak = peak_resident_bytes(lambda: results.append(sweep(relative_error=0.2)))  # noqa: B023
        rate = results[0]["bler"].item()
        print_row(f"{num_rx_ant}×4", f"{alone / 1e6:.0f}", f"{peak / 1e6:.0f}", f"{rate:.0e}")


def coverage(seeds=range(2000, 2150)):
    runs = known_links.random_runs(seeds)
    print_header(
        f"{len(runs.truth)} points on {len(seeds)} random links with known rates",
        *("true rate", "points", "converged", "of those, covered", "mean of estimate / truth"),
    )
    for high, low in ((1e-1, 1e-3), (1e-3, 1e-5), (1e-5, 1e-7), (1e-1, 1e-7)):
        is_there = (runs.truth <= high) & (runs.truth > low)
        kept = is_there & runs.converged
        ratios = runs.estimate[kept] / runs.truth[kept]
        print_row(
            f"{high:.0e} to {low:.0e}",
            is_there.sum(),
            f"{runs.converged[is_there].mean():.0%}",
            f"{runs.covered[kept].mean():.1%}",
            f"{ratios.mean():.3f} ± {ratios.std() / np.sqrt(kept.sum()):.3f}",
        )


def agreement():
    """Each rate is steered, and is also counted to 100 failures or 300,000 examples."""
    print_header(
        "Steering and counting", "link", "SNR dB", "steered", "counted", "examples", "converged"
    )
    cases = {
        "2×2 QPSK, LMMSE, Sionna's OFDMChannel": (
            coded_links.small_link(FASTEST),
            (23.5, 27.5, 30),
        ),
        "2×2 16-QAM, exact ML": (coded_links.small_ml_link(FASTEST), (21.5, 24, 26.5)),
        "PUSCH": (coded_links.pusch_link(FASTEST), (21, 26, 32)),
    }
    for name, (case, snrs_db) in cases.items():
        grid = {"bandwidth": 24 * 60e3} if "Sionna" in name else {}
        steered = cdp.sweep_link(*case, snrs_db, relative_error=0.25, max_examples=30_000, **grid)
        counted = cdp.sweep_link(*case, snrs_db, batch_size=256, max_examples=300_000)
        for index, snr_db in enumerate(snrs_db):
            cells = (
                "{:.2e} [{:.2e}, {:.2e}]".format(*(x[f"bler{end}"][0, index] for end in ENDS))
                for x in (steered, counted)
            )
            examples = (f"{x['examples'][0, index]:,}" for x in (steered, counted))
            print_row(name, snr_db, *cells, " and ".join(examples), steered["converged"][0, index])


def stopping(seeds=range(1, 101)):
    """What a loose goal costs. The reference is the mean over the examples of all the runs."""
    print_header(
        f"{len(seeds)} sweeps of a coded link to ±40 %",
        *("SNR dB", "reference", "converged", "too low", "too high", "mean / reference"),
    )
    make_link = functools.partial(ofdm_link.make_link, "lmmse")
    channel, snrs_db = ofdm_link.make_channel(cdp.decay(0.8, 0.1)), (23.5, 25.5, 31, 35.1)
    runs = [cdp.sweep_link(make_link, channel, snrs_db, relative_error=0.4, seed=s) for s in seeds]
    for index in (2, 3):  # The steered points.
        rate, low, high, examples, converged = (
            np.array([run[column][0, index] for run in runs])
            for column in ("bler", "bler_low", "bler_high", "examples", "converged")
        )
        reference = np.average(rate, weights=examples)
        print_row(
            snrs_db[index],
            f"{reference:.2e}",
            converged.sum(),
            np.sum(high[converged] < reference),
            np.sum(low[converged] > reference),
            f"{rate[converged].mean() / reference:.2f}",
        )


ENDS = ("", "_low", "_high")

if __name__ == "__main__":
    config.seed = 1
    harness.main(__doc__, estimated, exact_ml, memory, coverage, agreement, stopping)
