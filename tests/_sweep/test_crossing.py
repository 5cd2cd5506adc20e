"""The SNR at an error rate, against curves that are known between their points."""

import numpy as np
import pytest
from numpy_links import NumpyLink, sweep
from scipy import special, stats
from scipy.optimize import brentq

import cdp_channel as cdp
from cdp_channel._sweep.statistics.crossing import Points


def random_curve(rng):
    """Fading of any diversity, a waterfall, or a curve without fading. Some have a floor."""
    shift, order = rng.uniform(-5, 15), 2 ** rng.uniform(0, 6)
    width, floor = 10 ** rng.uniform(-0.5, 0.6), (rng.random() < 0.3) * 10 ** rng.uniform(-9, -2)
    shape = [
        lambda x: stats.gamma.cdf(order * 10 ** (-x / 10), order),
        lambda x: special.betainc(order, order, (1 - (1 + 10 ** (-x / 10)) ** -0.5) / 2),
        lambda x: special.ndtr(-x / width),
        lambda x: special.erfc(10 ** (x / 20)) / 2,
    ][rng.integers(4)]
    slope = rng.choice([0, 0.1])
    return lambda snr: shape(snr - shift) + floor * np.minimum(10 ** (-slope * (snr - shift)), 1)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_interval_holds_the_true_snr_on_any_grid(noise):
    rng, held, widths = np.random.default_rng(0), [], []
    while len(held) < 1000:
        curve, step = random_curve(rng), 2 ** rng.uniform(-1, 4)
        wanted = 10 ** rng.uniform(-9, -0.7)
        if not curve(-30.0) > wanted > curve(90.0):
            continue
        truth = brentq(lambda snr, curve=curve, wanted=wanted: curve(snr) - wanted, -30, 90)
        snr_db = truth + step * (np.arange(-rng.integers(1, 4), rng.integers(1, 4)) + rng.random())
        rate = np.maximum(curve(snr_db), 1e-300) * np.exp(noise * rng.normal(size=snr_db.size))
        limits = rate * np.exp(-1.96 * noise), rate * np.exp(1.96 * noise)
        points = Points.of(snr_db, rate, *limits, np.zeros(rate.size, bool))
        _, low, high = points.crossing(wanted)
        held.append(low - 1e-6 <= truth <= high + 1e-6)
        if step < 1:
            widths.append(high - low)
    assert np.mean(held) > 0.95
    assert np.median(widths) < (0.5 if noise else 0.1)


def flat_sweep(snr_db, **options):
    profile = cdp.CorrelationDelayProfile([0], [1], k_factor=options.pop("k_factor", 0))
    return cdp.sweep(profile, snr_db, num_rx_ant=1, num_tx_ant=1, modulation="bpsk", **options)


def test_a_coarse_grid_is_said_and_its_interval_holds_the_closed_form():
    result = flat_sweep([-10, 14], k_factor=np.inf, relative_error=0.05)
    truth = 20 * np.log10(special.erfcinv(2e-3))
    with pytest.warns(UserWarning, match="too far apart"):
        assert abs(result.snr_at(1e-3)[0] - truth) > 4
    low, high = result.snr_interval(1e-3)
    assert low[0] < truth < high[0]


def test_an_end_with_no_point_beyond_it_is_infinite():
    result = flat_sweep([0, 5])
    (low,), (high,) = result.snr_interval(ber=1e-6)
    assert (low, high) == (5, np.inf)
    (low,), (high,) = result.snr_interval(ber=0.4)
    assert (low, high) == (-np.inf, 0)


@pytest.mark.parametrize(
    ("rates", "error", "message"),
    [
        ({}, TypeError, "either ber or bler"),
        ({"ber": 0.1, "bler": 0.1}, TypeError, "either ber or bler"),
        ({"bler": 0.1}, ValueError, "needs a result of sweep_link"),
        ({"ber": 2}, ValueError, "ber must lie between 0 and 1"),
    ],
)
def test_a_wrong_rate_is_refused(rates, error, message):
    with pytest.raises(error, match=message):
        flat_sweep([0, 5]).snr_interval(**rates)


def test_a_grid_within_the_tolerance_that_was_asked_for_is_not_called_coarse():
    link, options = NumpyLink(2, 64), {"snr_db": [-6, 8], "max_examples": 4000}
    with pytest.warns(UserWarning, match="too far apart"):
        (found,) = sweep(link, **options).snr_at(bler=0.1)
    assert sweep(link, **options, tolerance_db=6.0).snr_at(bler=0.1) == found


@pytest.mark.parametrize("seed", range(4))
def test_a_grid_is_not_called_coarse_if_its_interval_is_within_the_tolerance(seed):
    """The points beside the two nearest narrow the interval, and count for the warning too."""
    link, options = NumpyLink(2, 64), {"snr_db": [-3, -2, -1, 0, 7, 8], "seed": seed}
    (low,), (high,) = sweep(link, **options).snr_interval(bler=0.03)
    (found,) = sweep(link, **options, tolerance_db=0.51 * (high - low)).snr_at(bler=0.03)
    assert low < found < high
