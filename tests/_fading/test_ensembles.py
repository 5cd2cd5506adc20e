"""Examples that draw a member, a delay spread and a speed, judged by their labels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import CROSS, SIGMAS, assert_covariance, assert_mean, kronecker
from scipy import special, stats
from scipy.constants import speed_of_light
from stack import COMPILERS, compiled, numpy, tensor

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._fading.link_parameters import alias_table

FIRST = Profile([0, 1e-7, 4e-7], [1, 0.3, 0.01], [0.8j, 0, -1], 0.6, k_factor=[2, 0, 0])
SECOND = Profile([2e-8, 9e-8], [1, 3], -0.4, [0.2, 0.5 + 0.5j], k_factor=[0, 5], normalize=False)
MIX = cdp.Ensemble([FIRST, Profile([0], [1]), SECOND], [3, 0, 1])
SIZE = {"num_rx_ant": 3, "num_tx_ant": 2}
RANGES = {"min_delay_spread": 3e-8, "max_delay_spread": 3e-7}
MOVING = {"carrier_frequency": speed_of_light, "max_speed": 2000}


def small_grid():
    from sionna.phy import ofdm

    return ofdm.ResourceGrid(14, 6, 3e5)


def tap_covariance(profile, tap, **keywords):
    """Of one profile's tap alone, which other tests hold against the definition."""
    alone = profile.replace(powers=profile.powers * np.eye(profile.num_taps)[tap], normalize=False)
    return numpy(cdp.CDPChannel(alone, **keywords).cov_mat_space("joint"))


@given(st.lists(st.sampled_from([0, 1e-9, 0.3, 1, 7]), min_size=1, max_size=40).filter(any))
def test_the_alias_table_gives_each_weight_exactly(weights):
    weights = np.array(weights) / sum(weights)
    stays, others = alias_table(weights).T
    found = stays + np.bincount(others.astype(int), 1 - stays, weights.size)
    np.testing.assert_allclose(found / weights.size, weights, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, *COMPILERS])
def test_labels_tell_each_examples_delays_and_covariance(mode):
    channel, count = cdp.CDPChannel(MIX, **SIZE, **RANGES), 30_000

    def draw():
        return channel(count, 1, 1.0, return_labels=True)

    a, tau, labels = (compiled(draw, None if mode == "inductor" else mode) if mode else draw)()
    member, spread = (numpy(labels[name])[:, 0, 0] for name in ("member", "delay_spread"))
    assert member.dtype == np.int32
    assert_mean(member[:, None] == [0, 1, 2], [0.75, 0, 0.25])
    assert stats.kstest(spread, stats.uniform(3e-8, 27e-8).cdf).pvalue > 1e-6
    for index, profile in ((0, FIRST), (2, SECOND)):
        taps, delays = numpy(a)[member == index], numpy(tau)[member == index, 0, 0]
        scaled = np.outer(spread[member == index] / profile.rms_delay_spread, profile.delays)
        np.testing.assert_allclose(delays[:, : profile.num_taps], scaled, rtol=1e-6)
        assert not taps[..., profile.num_taps :, 0].any()
        for tap, (r_rx, r_tx) in enumerate(zip(profile.r_rx, profile.r_tx, strict=True)):
            wave = kronecker(*(np.exp(1j * np.angle(r)) for r in (r_rx, r_tx)), 3, 2)
            k, power = profile.k_factor[tap], profile.powers[tap]
            expected = power * (kronecker(r_rx, r_tx, 3, 2) + k * wave) / (1 + k)
            assert_covariance(taps[..., tap, 0], expected)


@pytest.mark.parametrize(
    "keywords",
    [
        {"rx_array": cdp.Panel(3, 1, CROSS), "tx_array": cdp.Panel(1, 2, (0, 1)), "gain_db": -20},
        {"rx_array": cdp.Panel(2, 2), "num_tx_ant": 2, "tx_corr_mat": [[2, 1j], [-1j, 1]]},
        {**SIZE, "rx_corr_mat": kronecker(0.7j, 0, 3, 1), "los_matrix": np.eye(3, 2)},
        {**SIZE, "spatial_corr_mat": kronecker(0.7j, 0.5, 6, 1)},
    ],
)
def test_members_draw_as_they_do_alone(keywords):
    mix = MIX.replace(r_rx_vertical=0.7 - 0.2j, xpr=4) if "rx_array" in keywords else MIX
    a, _, labels = cdp.CDPChannel(mix, **keywords)(20_000, 1, 1.0, return_labels=True)
    for index in (0, 2):
        taps = numpy(a)[numpy(labels["member"])[:, 0, 0] == index]
        for tap in (0, 1):
            expected = tap_covariance(mix.profiles[index], tap, **keywords)
            assert_covariance(taps[..., tap, 0], expected)


def test_links_draw_apart_and_each_from_its_own():
    spreads = {"min_delay_spread": [1e-7, 1e-7, 2e-7]}
    standard = Profile.standard("TDL-D", 3e-8)
    _, tau, labels = cdp.sample_cir(
        [MIX, MIX, standard], 5000, num_tx=3, **spreads, return_labels=True, seed=0
    )
    first, second, third = labels["member"][:, 0].T
    assert_mean(first == second, 0.75**2 + 0.25**2)
    assert not third.any()
    np.testing.assert_allclose(tau[0, 0, 2], Profile.standard("TDL-D", 2e-7).delays, rtol=1e-6)


def test_one_delay_is_not_scaled():
    _, tau, labels = cdp.sample_cir(Profile([7e-8], [0.3]), **RANGES, return_labels=True)
    assert (tau.item(), labels["delay_spread"].item()) == (pytest.approx(7e-8), 0)


@pytest.mark.parametrize("track", [False, True])
def test_the_doppler_label_is_the_examples_own(track):
    channel = cdp.CDPChannel(cdp.Ensemble([Profile([0], [1])] * 2), num_rx_ant=8, **MOVING)
    a, _, labels = (channel.continuous(3000) if track else channel)(
        3000, 2, 2e3, return_labels=True
    )
    a, hertz = numpy(a).reshape(3000, 8, 2), numpy(labels["doppler_frequency"]).ravel()
    surplus = (a[..., 1] * a[..., 0].conj()).mean(1) - special.j0(2 * np.pi * hertz / 2e3)
    for part in (hertz < 500, hertz > 1000):
        assert_mean(surplus[part], 0)


def test_covariances_are_the_weighted_mean():
    from sionna.phy import ofdm

    channel = cdp.CDPChannel(MIX, **SIZE, **RANGES, **MOVING)
    h = numpy(channel.frequency_response(20_000, small_grid()))[:, 0, :, 0]
    for found, samples in (
        (channel.cov_mat_freq(small_grid()), h[:, 0, 0, 0]),
        (channel.cov_mat_time(small_grid()), h[:, 0, 0, :, 0]),
        (channel.cov_mat_space("joint"), h[..., 0, 0].reshape(-1, 6)),
    ):
        assert_mean(samples[:, :, None] * samples[:, None].conj(), numpy(found))
    parts = [cdp.CDPChannel(profile, **SIZE).cov_mat_space("tx") for profile in (FIRST, SECOND)]
    mean = 0.75 * numpy(parts[0]) + 0.25 * numpy(parts[1])
    np.testing.assert_allclose(numpy(channel.cov_mat_space("tx")), mean, atol=1e-6)
    width = channel.coherence_bandwidth(0.8)
    matrix = numpy(channel.cov_mat_freq(ofdm.ResourceGrid(1, 2, width)))
    assert abs(matrix[0, 1] / matrix[0, 0]) == pytest.approx(0.8, abs=1e-5)


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("kind", ["OFDMChannel", "TimeChannel"])
def test_blocks_equal_sionnas_and_give_the_same_labels(kind, track):
    from sionna.phy import channel as sc
    from sionna.phy import config

    def model():
        config.seed = 2
        channel = cdp.CDPChannel(MIX, **SIZE, **RANGES, **MOVING, num_tx=2, doppler_shift=[0, -4e3])
        return channel.continuous(3) if track else channel

    grid, last = ([small_grid()], (14, 6)) if kind == "OFDMChannel" else ([5e6, 300], (300,))
    x = tensor(np.random.default_rng(0).normal(size=(3, 2, 2, *last)).astype(np.complex64))
    y, labels = getattr(cdp, kind)(model(), *grid, return_labels=True)(x)
    np.testing.assert_allclose(numpy(y), numpy(getattr(sc, kind)(model(), *grid)(x)), atol=3e-4)
    for name, expected in model()(3, 1, 1.0, return_labels=True)[2].items():
        np.testing.assert_array_equal(numpy(labels[name]), numpy(expected))


def test_a_sweep_averages_over_members():
    weak = Profile([0], [0.01], normalize=False)
    mix = cdp.Ensemble([Profile([0], [1]), weak], [1, 3])
    result = cdp.sweep(mix, 20, num_rx_ant=1, num_tx_ant=1, modulation=None, max_draws=20_000)
    rates = [np.exp(1 / snr) * special.exp1(1 / snr) / np.log(2) for snr in (100, 1)]
    error = (result["ergodic_capacity_high"] - result["ergodic_capacity"]).item() / 2
    assert abs(result["ergodic_capacity"].item() - np.dot(rates, [0.25, 0.75])) < SIGMAS * error
    assert result.settings["profiles"] == {"profile": mix}


def test_ten_thousand_members():
    members = [Profile([index * 1e-9], [1]) for index in range(10_000)]
    _, tau, labels = cdp.sample_cir(cdp.Ensemble(members), 2000, return_labels=True, seed=0)
    np.testing.assert_allclose(tau[..., 0], labels["member"] * 1e-9, rtol=1e-6)
    assert_mean(labels["member"], 4999.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cdp.Ensemble([]), "1 to 100,000 members, got none"),
        (lambda: cdp.Ensemble(iter(lambda: FIRST, None)), "100,000 members, got more"),
        (lambda: cdp.Ensemble(FIRST), "profiles must be a list"),
        (lambda: cdp.Ensemble([FIRST, MIX]), r"profiles\[1\] must be a CorrelationDelayProfile"),
        (lambda: cdp.Ensemble([FIRST], [1, 2]), r"weights.*1 profiles.*\(2,\)"),
        (lambda: cdp.Ensemble([FIRST], [-1]), "weights.*not negative.*-1"),
        (lambda: cdp.sample_cir(MIX, max_delay_spread=300), "max_delay_spread.*seconds.*300"),
        (lambda: cdp.sample_cir(MIX, min_delay_spread=2e-7, max_delay_spread=1e-7), "at least"),
        (lambda: cdp.CDPChannel(MIX).delays, "different profiles.*return_labels"),
        (
            lambda: cdp.OFDMChannel(lambda *_: None, small_grid(), return_labels=True),
            "return_labels",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
