"""The error rate's interval where errors come in bursts, against the closed form."""

import numpy as np
import pytest
import reference
from scipy import special, stats

import cdp_channel as cdp
from cdp_channel._sweep.statistics import intervals
from cdp_channel._sweep.statistics.totals import ErrorTotals

RUNS = 2000


def totals_of(errors, draws, bits):
    return ErrorTotals.of(errors, bits) + ErrorTotals(draws - len(errors))


def runs(antennas, snr_db, bits, piece, pieces):
    """BPSK over flat Rayleigh fading, under the default stopping rule. Also the true rate."""
    rng, gain = np.random.default_rng(0), stats.gamma(antennas, scale=10 ** (snr_db / 10))
    levels = np.linspace(0, 20, 4001)  # Above these no error is ever seen.
    shares, rates = np.diff(gain.cdf(levels)), special.erfc(np.sqrt(levels[1:] - 0.0025)) / 2
    found = []
    for _ in range(RUNS):
        counts = rng.binomial(piece, shares.sum(), pieces).cumsum()
        errors = rng.binomial(bits, rng.choice(rates, counts[-1], p=shares / shares.sum()))
        sums, draws = np.r_[0, errors.cumsum()][counts], piece * np.arange(1, pieces + 1)
        last = np.argmax((sums >= 500) & (draws >= 2000) | (draws == draws[-1]))
        found.append(totals_of(errors[: counts[last]], int(draws[last]), bits))
    return found, shares @ rates


@pytest.mark.slow
@pytest.mark.parametrize(
    ("antennas", "snr_db", "bits", "piece", "pieces"),
    [
        *[(1, 25, 256, draws, 1) for draws in (10, 100, 1000, 5000)],
        (4, 16, 1024, 400, 500),
        (4, 13, 1024, 400, 500),
        (2, 25, 4096, 200, 1000),
        (1, 30, 2, 2000, 1),
    ],
)
def test_the_interval_covers_from_no_burst_up(antennas, snr_db, bits, piece, pieces):
    found, truth = runs(antennas, snr_db, bits, piece, pieces)
    _, low, high = np.array([intervals.error_rate(totals, 0.95) for totals in found]).T
    assert np.mean((low <= truth) & (truth <= high)) >= 0.93


def test_one_small_burst_is_no_better_news_than_none():
    highs = [intervals.error_rate(totals_of(np.array([n]), 100, 256), 0.95)[2] for n in (0, 1, 9)]
    assert highs == sorted(highs)


def test_with_many_bursts_the_width_is_that_of_the_estimates_spread():
    found, _ = runs(1, 25, 256, 30_000, 1)
    rate, low, high = np.array([intervals.error_rate(totals, 0.95) for totals in found]).T
    assert np.median(high - low) < 1.2 * 2 * 1.96 * rate.std()


@pytest.mark.slow
def test_a_sweep_of_few_draws_covers_the_closed_form():
    link = {"num_rx_ant": 1, "num_tx_ant": 1, "num_subcarriers": 256, "subcarrier_spacing": 1e4}
    flat = cdp.CorrelationDelayProfile([0], [1])
    result = cdp.sweep([flat] * 150, 25, **link, modulation="bpsk", max_draws=100)
    truth = reference.rayleigh_ber(10**2.5)
    assert np.mean((result["ber_low"] <= truth) & (truth <= result["ber_high"])) >= 0.93
