import numpy as np
import pytest
import reference
from reference import CARRIER, SNRS, gaussian
from stack import numpy

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

KNOWN = Profile(
    [0, 73e-9, 210e-9, 455e-9],
    [1, 0.5, 0.1, 0.003],
    r_tx=[0.5, 0.6j, -0.3, 0],
    r_rx=[0.3 + 0.3j, 0.9, 0.2, 0.7],
    k_factor=[4, 0, 0, 0],
)
WIFI = np.r_[-28:0, 1:29] * 312.5e3
RNG = np.random.default_rng


def draw(count, profile=KNOWN, **options):
    return cdp.sample_cir(
        profile, count, **{"num_rx_ant": 4, "num_tx_ant": 2, "seed": 0, **options}
    )


def responses(a, tau, frequencies=WIFI):
    return a[:, 0, :, 0, :, :, 0] @ np.exp(-2j * np.pi * np.outer(tau[0, 0, 0], frequencies))


def assert_known(fit):
    """Within about five standard errors for 3000 snapshots."""
    profile = fit.profile
    assert fit.ok and fit.capacity_error < 0.02
    np.testing.assert_allclose(profile.delays, KNOWN.delays, atol=1e-9)
    np.testing.assert_allclose(profile.powers, KNOWN.powers, rtol=0.07)
    np.testing.assert_allclose(profile.r_tx, KNOWN.r_tx, atol=0.05)
    np.testing.assert_allclose(profile.r_rx, KNOWN.r_rx, atol=0.05)
    np.testing.assert_allclose(profile.k_factor, KNOWN.k_factor, rtol=0.1)


def test_impulse_responses_give_their_profile_back():
    channel = cdp.CDPChannel(
        [Profile([0], [1]), KNOWN],
        num_tx=2,
        num_rx_ant=4,
        num_tx_ant=2,
        gain_db=-120,
        max_doppler_frequency=10,
    )
    a, tau = channel(3000, 2, 1e3)
    fit = cdp.fit_cir(a, tau, tx=1)
    assert_known(fit)
    assert fit.power == pytest.approx(1e-12, rel=0.05, abs=0)
    assert cdp.fit_cir(a, tau, tx=0).profile.num_taps == 1
    with pytest.raises(ValueError, match="tx must choose a link"):
        cdp.fit_cir(a, tau)


def test_delays_that_vary_are_binned():
    a, tau = draw(3000)
    jittered = tau + RNG(0).uniform(-2e-9, 2e-9, tau.shape) * (tau > 0)
    order = RNG(0).permuted(np.broadcast_to(np.arange(4), tau.shape), axis=-1)
    a = np.take_along_axis(a, order[:, :, None, :, None, :, None], 5)
    assert_known(cdp.fit_cir(a, np.take_along_axis(jittered, order, -1), delay_resolution=35e-9))
    fit = cdp.fit_cir(a, np.take_along_axis(jittered, order, -1))
    assert fit.profile.rms_delay_spread == pytest.approx(KNOWN.rms_delay_spread, rel=0.05)


@pytest.mark.parametrize("unused", [0, 2])
def test_each_pair_of_antennas_may_list_its_paths_in_its_own_order(unused):
    a, tau = draw(3000)
    a = np.pad(a[:, 0, :, 0, :, :, 0], [(0, 0)] * 3 + [(0, unused)])
    tau = np.broadcast_to(np.r_[tau[0, 0, 0], [-1] * unused], a.shape)
    tau = tau + 1e-10 * np.arange(4)[:, None, None]  # The wave crosses the array.
    order = RNG(0).permuted(np.broadcast_to(np.arange(4 + unused), a.shape), axis=-1)
    a, tau = (np.take_along_axis(x, order, -1) for x in (a, tau))
    assert_known(cdp.fit_cir(a, tau, delay_resolution=35e-9))


def test_paths_of_nearly_one_delay_keep_the_order_in_which_they_are_listed():
    truth = Profile([0, 1e-10, 2e-7], [1, 1, 1], r_rx=[0.9, -0.9, 0])
    a = draw(1000, truth)[0][:, 0, :, 0, :, :, 0]
    tau = 1e-8 + truth.delays + 1e-10 * np.arange(4)[:, None, None] * [1, -1, 0]
    found = cdp.fit_cir(a, np.broadcast_to(tau, a.shape)).profile
    assert sorted(found.r_rx.real) == pytest.approx([-0.9, 0, 0.9], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frequencies", "offset", "noise"),
    [
        (WIFI, 0, 0),
        (WIFI, 200e-9, 0.01),
        (RNG(0).permutation(np.r_[-150:-20, 30:150]) * 78e3 + 5e9, 0, 0.01),
    ],
    ids=["clean", "offsets and noise", "wide gap"],
)
def test_frequency_responses_give_their_profile_back(frequencies, offset, noise):
    h, rng = responses(*draw(3000), frequencies), RNG(1)
    h = h * np.exp(-2j * np.pi * frequencies * rng.uniform(-offset, offset, (3000, 1, 1, 1)))
    fit = cdp.fit_frequency_response(h + np.sqrt(noise) * gaussian(rng, *h.shape), frequencies)
    assert_known(fit)
    assert fit.noise_power == pytest.approx(noise, rel=0.05, abs=1e-6)


def test_energy_at_negative_delay_and_a_zeroed_subcarrier():
    a, tau = draw(3000)
    frequencies = np.arange(-32, 32) * 312.5e3
    fit = cdp.fit_frequency_response(
        responses(a, tau - 150e-9, frequencies) * (frequencies != 0), frequencies
    )
    assert_known(fit)
    assert fit.delay_offset == pytest.approx(-150e-9, abs=1e-9)


@pytest.mark.parametrize("offset", [0, 300e-9])
def test_a_weak_tap_long_before_the_strong_ones_stays_before_them(offset):
    truth, rng = Profile([0, 900e-9, 1000e-9], [0.03, 1, 0.5]), RNG(0)
    h = responses(*draw(500, truth))
    h = h * np.exp(-2j * np.pi * WIFI * rng.uniform(0, offset, (500, 1, 1, 1)))
    fit = cdp.fit_frequency_response(h + 0.01 * gaussian(rng, *h.shape), WIFI)
    assert fit.profile.rms_delay_spread == pytest.approx(truth.rms_delay_spread, rel=0.1)


def test_taps_closer_than_the_resolution_keep_their_spread_and_capacity():
    profile = Profile.standard("TDL-A", 100e-9, r_rx=cdp.decay(0.9, 0.1j), r_tx=0.5)
    fit = cdp.fit_frequency_response(responses(*draw(2000, profile)), WIFI)
    assert fit.capacity_error < 0.02 and not fit.profile.k_factor.any()
    assert fit.profile.rms_delay_spread == pytest.approx(100e-9, rel=0.05)


def test_the_papers_mapping_matches_each_taps_determinants():
    matrices = {
        "num_tx_ant": 4,
        "tx_corr_mat": reference.PAPER_TX,
        "rx_corr_mat": reference.PAPER_RX,
    }
    profile = cdp.fit_cir(*draw(20_000, Profile([0], [1]), **matrices), mapping="paper").profile
    assert (profile.r_tx[0], profile.r_rx[0]) == pytest.approx((0.5883, 0.6172), abs=0.01)


def cdl_draws(model, rows, streams, count):
    from sionna.phy.channel.tr38901 import CDL, PanelArray

    arrays = (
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
    return map(numpy, CDL(model, 100e-9, CARRIER, *arrays, "uplink")(count, 1, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "rows", "streams", "limit"),
    [*[(m, 4, 4, 0.025) for m in "CE"], *[(m, 8, 2, 0.025) for m in "BD"], ("A", 16, 4, 0.03)],
)
def test_a_fit_to_cdl_keeps_its_capacity_on_fresh_draws(model, rows, streams, limit):
    a, tau = cdl_draws(model, rows, streams, 1200)
    fit = cdp.fit_cir(a[:600], tau[:600])
    ours = draw(3000, fit.profile, num_rx_ant=rows, num_tx_ant=streams, seed=5)
    # Both have unit mean power. Scaling the samples to it removes most of the Monte Carlo noise.
    both = (responses(*cir, np.arange(8) * 7e6) for cir in ((a[600:], tau), ours))
    both = (h / np.sqrt(np.mean(np.abs(h) ** 2)) for h in both)
    source, modelled = (cdp.ergodic_capacity(np.moveaxis(h, -1, 1), SNRS) for h in both)
    assert (fit.power, np.var(ours[0].sum(-2))) == pytest.approx((1, 1), rel=0.1)
    np.testing.assert_allclose(modelled, source, rtol=limit)
    assert (fit.profile.k_factor[0] > 10) == (model in "DE")


def plane_waves(count):
    angles = RNG(0).uniform(-3, 3, (2, count, 1))
    h = (
        np.exp(1j * angles[0] * np.arange(4))[:, :, None]
        * np.exp(1j * angles[1] * np.arange(4))[:, None]
    )
    return h.reshape(count, 1, 4, 1, 4, 1, 1), np.zeros(1)


def spoiled(change):
    a, tau = draw(1000)
    return change(a), tau


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (lambda: draw(1), {}, "Too few snapshots: 1,"),
        (lambda: draw(20), {}, "Too few snapshots: 20"),
        (lambda: spoiled(lambda a: a[np.arange(1000) % 10] + 0.01 * a), {}, "too alike"),
        (
            lambda: draw(5, num_time_steps=200, sampling_frequency=1e5, max_doppler_frequency=1),
            {},
            "too alike",
        ),
        (lambda: cdp.sample_cir(Profile([0], [1]), 9, 100, seed=0), {}, "too alike"),
        (lambda: plane_waves(1000), {}, "passed with mapping='paths'"),
        (
            lambda: spoiled(lambda a: (a.T * 10 ** RNG(0).normal(0, 0.5, 1000)).T),
            {},
            "power varies",
        ),
        (
            lambda: spoiled(lambda a: a * np.array([1, 1, 0.02, 0.02])[:, None, None, None, None]),
            {},
            "--equalize-antennas), or with",
        ),
        (
            lambda: draw(1000, Profile([0, 1e-7], [1, 1], [0.95, -0.95], [0.95j, -0.95j])),
            {"mapping": "paper"},
            "passed with mapping='complex'",
        ),
    ],
)
def test_a_poor_fit_warns_with_its_cause(data, options, cause):
    with pytest.warns(cdp.FitWarning) as caught:
        fit = cdp.fit_cir(*data(), **options)
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    assert not fit.ok and cause in str(fit) and "NOT TO BE TRUSTED" in repr(fit)


@pytest.mark.parametrize("k_factor", [0, 5, np.inf])
def test_one_tap_and_one_antenna(k_factor):
    fit = cdp.fit_cir(*cdp.sample_cir(Profile([0], [1], k_factor=k_factor), 20_000, seed=0))
    assert fit.ok and fit.profile.k_factor[0] == pytest.approx(k_factor, rel=0.1)


def test_pure_noise_is_no_good_fit():
    with pytest.warns(cdp.FitWarning) as caught:
        cdp.fit_frequency_response(gaussian(RNG(0), 300, 2, 2, WIFI.size), WIFI)
    assert any("noise floor" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, tau: cdp.fit_cir(a[0], tau), r"a must have axes.*\(1, 4, 1, 2, 4, 1\)"),
        (lambda a, tau: cdp.fit_cir(a, tau[..., :3]), r"tau.*\(5, 1, 1, 4\).*\(5, 1, 1, 3\)"),
        (lambda a, tau: cdp.fit_cir(a, tau * 1e9), "tau must be in seconds"),
        (lambda a, tau: cdp.fit_cir(a * np.nan, tau), "a must be finite"),
        (lambda a, tau: cdp.fit_cir(a * 0, tau), "all zero"),
        (
            lambda *cir: cdp.fit_frequency_response(responses(*cir), WIFI[1:]),
            r"\(5, 4, 2, 56\) and \(55,\)",
        ),
        (lambda *cir: cdp.fit_frequency_response(responses(*cir), np.arange(56)), "hertz"),
        (lambda *cir: cdp.fit_frequency_response(responses(*cir), np.abs(WIFI)), "twice"),
        (lambda *cir: cdp.fit_frequency_response(responses(*cir) * 0, WIFI), "not zero"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(*draw(5))
