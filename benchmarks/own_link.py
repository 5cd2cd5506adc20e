"""`sweep_link` beside Sionna's `sim_ber`, and its intervals on links with known rates.

Prints Markdown tables. The links are those of the tests and of the examples.
"""

import functools
import itertools
import sys
import time
from pathlib import Path

import harness
import numpy as np
from harness import print_header, print_row
from memory import peak_resident_bytes
from scipy.stats import sem
from sionna.phy import config
from sionna.phy.utils import sim_ber

import cdp_channel as cdp
from cdp_channel._sweep.estimators.steering.estimate import SteeredRate
from cdp_channel._sweep.estimators.steering.rounds import run_round
from cdp_channel._sweep.estimators.steering.tuning import run_tuning
from cdp_channel._sweep.estimators.trials import run_waterfall
from cdp_channel._sweep.problems.link.runner import Runner
from cdp_channel._sweep.problems.link.settings import LinkSettings
from cdp_channel._sweep.statistics.stopping import Goal

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "examples")]

import coded_links
import numpy_links
import ofdm_link
import random_links

RELATIVE_ERROR, BATCH_SIZE = 0.2, 32
# PyTorch's compiler takes many minutes over LDPC codes, and XLA has no tree search.
FASTEST = harness.MODES["eager" if harness.ON_TORCH else "XLA"]
WITH_TREE_SEARCH = harness.MODES["eager" if harness.ON_TORCH else "graph"]


def warmed_up(make_link, seconds):
    """A `make_link` whose link is compiled at once. `seconds` gets that time, then each call's."""

    def make(channel):
        link = make_link(channel)

        def timed(batch_size, snr_db):
            start = time.perf_counter()
            bits = link(batch_size, snr_db)
            seconds.append(time.perf_counter() - start)
            return bits

        timed(BATCH_SIZE, harness.tensor(np.float32(10)))
        return timed

    return make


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
    """Each SNR is swept by itself, so that each pays for all its tuning."""
    make_link, channel = case
    print_header(
        f"{title}: seconds to ±{RELATIVE_ERROR:.0%}, without compiling",
        *(
            "SNR dB",
            "block error rate",
            "method",
            "examples",
            "ours",
            "outside the link",
            "sim_ber",
            "faster",
        ),
    )
    plain_link = warmed_up(make_link, [])(channel)
    for snr_db in snrs_db:
        seconds, start = [], time.perf_counter()
        options = {"relative_error": RELATIVE_ERROR, "batch_size": BATCH_SIZE}
        result = cdp.sweep_link(warmed_up(make_link, seconds), channel, snr_db, **options)
        ours, rate = time.perf_counter() - start - seconds[0], result["bler"].item()
        outside = 1 - sum(seconds[1:]) / ours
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
            f"{outside:.0%}",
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


def kinds(seeds=range(3648, 3968)):
    """Links with other seeds were used to tune the method."""
    rows = []
    for seed in seeds:
        link = random_links.RandomLink(seed).calibrated()
        options = {"relative_error": 0.3, "max_examples": 14_000}
        result = cdp.sweep_link(link, link.channel(), random_links.SNR_DB, **options)
        ratio, low, high = (result[f"bler{end}"].item() / link.truth for end in ENDS)
        rows.append(
            (link.kind, link.has_control, result["converged"].item(), ratio, low < 1 < high)
        )
    kind, has_control, converged, ratio, held = map(np.array, zip(*rows, strict=True))
    print_header(
        f"{len(rows)} random links with known rates, to ±30 %",
        *("kind", "converged: one cause", "with a hidden one", "held", "least estimate / truth"),
    )
    for name in (*random_links.KINDS, "all"):
        is_there = (kind == name) | (name == "all")
        shares = (f"{converged[is_there & (has_control == x)].mean():.0%}" for x in (False, True))
        kept = is_there & converged
        print_row(name, *shares, f"{held[kept].mean():.0%}", f"{ratio[kept].min(initial=9):.2f}")


def agreement():
    """Each rate is steered, and is also counted to 100 failures or 700,000 examples."""
    print_header(
        "Steering and counting", "link", "SNR dB", "steered", "counted", "examples", "converged"
    )
    cases = {
        "LDPC data beside a header": (coded_links.header_link, 22),
        "PUSCH with one DMRS at 14 m/s": (coded_links.moving_pusch_link, 25),
        "a fixed precoder": (coded_links.precoded_link, 18.5),
        "two users": (coded_links.two_user_link, 17),
        "HARQ": (coded_links.harq_link, 24),
    }
    for name, (case, snr_db) in cases.items():
        steered = cdp.sweep_link(*case(FASTEST), snr_db, relative_error=0.3, max_examples=20_000)
        counted = cdp.sweep_link(*case(FASTEST), snr_db, max_examples=700_000, seed=1000)
        cells = (
            "{:.2e} [{:.2e}, {:.2e}]".format(*(x[f"bler{end}"].item() for end in ENDS))
            for x in (steered, counted)
        )
        examples = (f"{x['examples'].item():,}" for x in (steered, counted))
        print_row(name, snr_db, *cells, " and ".join(examples), steered["converged"].item())


def stopping(seeds=range(1000, 1100)):
    """What a loose goal does to the mean, and what a target costs."""
    print_header(f"{len(seeds)} sweeps at a rate of 1e-5", "link", "goal", "mean / truth", "held")
    for name, goal in itertools.product(numpy_links.KNOWN, (0.4, 0.2)):
        ratios, held, _ = numpy_links.repeated(name, 1e-5, goal, seeds)
        print_row(name, goal, f"{ratios.mean():.3f} ± {sem(ratios):.3f}", f"{held.mean():.0%}")
    print_header(
        "target_bler=0.1: the median of the examples, over what the slope asks for",
        *("link", "held", "in its points", "with trials and search"),
    )
    for name in numpy_links.KNOWN:
        held, *costs = numpy_links.repeated_target(name, 0.1, seeds)
        print_row(name, f"{held.mean():.0%}", *(f"{np.median(x):.1f}" for x in costs))


def _resampled(link, snr_db, aim, goal, rounds, rng):
    """What a point gives whose rounds are drawn from those: its rate and limits, if converged."""
    point = SteeredRate(link, snr_db, aim, Goal(goal, 0.95), 100_000)
    for stage in point.run():
        any(stage.take(rounds[rng.integers(len(rounds))]) for _ in stage.jobs)
    return np.array(point.interval(point.totals.blocks)) * (1 if point.progress >= 1 else np.nan)


def coded_stopping(seeds=range(6), num_rounds=200, snr_db=35.1):
    """Whole sweeps would take hours. So each tuning's rounds are run once, and then resampled."""
    job = (
        functools.partial(ofdm_link.make_link, "lmmse"),
        ofdm_link.make_channel(cdp.decay(0.8, 0.1)),
    )
    rng, means, runs = np.random.default_rng(0), [], {0.4: [], 0.2: []}
    for seed in seeds:
        settings = LinkSettings((snr_db,), None, 0.2, 128, 100_000, None, False, 0.95, seed)
        link = Runner(*job, settings, "")
        aim = run_tuning(link, snr_db, 0, run_waterfall(link, 0.0, 0).snr_db)
        rounds = [run_round(link, snr_db, index, 128, aim) for index in range(num_rounds)]
        means.append(np.mean([each.blocks.rate for each in rounds]))
        for goal, found in runs.items():
            found += [
                _resampled(link, snr_db, aim, goal, rounds, rng) / means[-1] for _ in range(100)
            ]
    print_header(
        f"A coded link, whose rounds all together give {np.mean(means):.2e} ± {sem(means):.1e}",
        *("goal", "converged", "mean / that of its tuning's rounds", "held"),
    )
    for goal, found in runs.items():
        ratio, low, high = np.array([x for x in found if not np.isnan(x[0])]).T
        shares = len(ratio) / len(found), np.mean((low < 1) & (high > 1))
        print_row(
            goal, f"{shares[0]:.0%}", f"{ratio.mean():.3f} ± {sem(ratio):.3f}", f"{shares[1]:.0%}"
        )


ENDS = ("", "_low", "_high")

if __name__ == "__main__":
    config.seed = 1
    harness.main(__doc__, estimated, exact_ml, memory, kinds, agreement, stopping, coded_stopping)
