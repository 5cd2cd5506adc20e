"""Channels with rare fades: weighted means against closed forms, and every way to run them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from sionna.phy import channel as sionnas
from sionna.phy import config
from sionna.phy.channel.tr38901 import AntennaArray
from sionna.phy.ofdm import ResourceGrid
from stack import COMPILERS, ON_TORCH, compiled, numpy, tensor

import cdp_channel as cdp
from cdp_channel._files.document import from_document, to_document

Profile = cdp.CorrelationDelayProfile
FLAT = Profile([0], [1])
POINT, SLOT = ResourceGrid(1, 1, 30e3), ResourceGrid(4, 8, 30e3)
SAMPLES = Path(__file__).parents[1] / "samples"
# Of a pool of 32,768 fades on each of 11 levels, whose moves leave half of them independent.
POOL_ERROR = np.sqrt(11 * (1 / 0.35 - 1) * 2 / 32768)


def drawn(rare, grid, count=200_000):
    h, labels = rare.frequency_response(count, grid, return_labels=True)
    return numpy(h).astype(complex), {name: numpy(x) for name, x in labels.items()}


def assert_mean(values, weights, expected):
    terms = values * weights.astype(float)
    error = np.hypot(terms.std() / np.sqrt(len(terms)) / expected, POOL_ERROR)
    assert error < 0.08, "The rare fades must hold this event often."
    assert abs(terms.mean() / expected - 1) < 4 * error


def energy(h):
    return np.sum(np.abs(h.reshape(len(h), -1)) ** 2, 1)


def two_taps(x):
    """Eight subcarriers see these two taps as orthogonal."""
    return stats.gamma(4, scale=4).cdf(x)


def with_ray(x):
    return stats.ncx2(4, 2 * 2 * 5.0).cdf(x * 2 * 6)


def of_two_members(x):
    return 0.9 * stats.gamma(2, scale=100).cdf(x) + 0.1 * with_ray(x)


RAY = Profile([0], [1], k_factor=5.0)
KINDS = {
    "two taps": (Profile([0, 1 / 240e3], [1, 1]), {}, ResourceGrid(1, 8, 30e3), two_taps),
    "a ray": (RAY, {}, POINT, with_ray),
    "unequal members": (
        cdp.Ensemble([Profile([0], [100], normalize=False), RAY], [9, 1]),
        {},
        POINT,
        of_two_members,
    ),
    "path loss": (FLAT, {"gain_db": -120}, POINT, stats.gamma(2, scale=1e-12).cdf),
    "two users": (FLAT, {"num_tx": 2}, POINT, stats.gamma(4).cdf),
    "double precision": (FLAT, {"precision": "double"}, POINT, stats.gamma(2).cdf),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_weighted_shares_of_weak_fades_are_those_of_the_closed_form(kind):
    profile, keywords, grid, distribution = KINDS[kind]
    rare = cdp.CDPChannel(profile, num_rx_ant=2, seed=1, **keywords).with_rare_fades(grid)
    h, labels = drawn(rare, grid)
    energies, limits = energy(h), np.geomspace(1e-18, 1e4, 4000)
    for probability in (0.5, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
        limit = limits[np.searchsorted(distribution(limits), probability)]
        assert_mean(energies < limit, labels["weight"], distribution(limit))
    assert_mean(np.ones(len(h)), labels["weight"], 1.0)


@pytest.mark.slow
def test_on_a_range_of_speeds_the_slow_examples_have_the_deep_fades():
    """Two symbols with the correlation `c` have the energy `(1 + c) E + (1 - c) E'`."""
    grid, most = ResourceGrid(2, 1, 30e3), 6000.0
    motion = {"carrier_frequency": 299792458.0, "max_speed": most}
    rare = cdp.CDPChannel(FLAT, seed=2, **motion).with_rare_fades(grid)
    h, labels = drawn(rare, grid)
    hertz = most * (np.arange(20_000) + 0.5) / 20_000
    c = special.j0(2 * np.pi * hertz / 30e3)
    for limit in (0.1, 1e-2, 1e-3, 5e-4):
        strong, weak = (x * -np.expm1(-limit / x) for x in (1 + c, 1 - c))
        below = (strong - weak) / (2 * c)
        assert_mean(energy(h) < limit, labels["weight"], below.mean())
    assert 1e-5 < below.mean() < 3e-5
    speeds = labels["doppler_frequency"].ravel()
    assert_mean(
        (energy(h) < limit) * (speeds < 300), labels["weight"], below[hertz < 300].sum() / 2e4
    )


@pytest.mark.parametrize(("down_to", "rare_share"), [(1e-3, 1.0), (1e-8, 0.25)])
def test_the_rare_share_is_spread_evenly_over_the_decades(down_to, rare_share):
    rare = cdp.CDPChannel(FLAT, seed=3).with_rare_fades(POINT, down_to, rare_share)
    decades = -np.log10(-np.expm1(-energy(drawn(rare, POINT)[0])))
    count = round(-np.log10(down_to))
    shares = np.histogram(decades, np.arange(count + 1))[0] / len(decades)
    plain = (1 - rare_share) * 0.9 * 10.0 ** -np.arange(count)
    np.testing.assert_allclose(shares, plain + rare_share / (count + 1 / np.log(10)), rtol=0.06)


def test_a_channel_that_does_not_fade_has_no_rare_fades():
    rare = cdp.CDPChannel(Profile([0], [1], k_factor=np.inf), num_rx_ant=2).with_rare_fades(POINT)
    np.testing.assert_allclose(drawn(rare, POINT, 1000)[1]["weight"], 1, rtol=1e-6)


@pytest.mark.slow
def test_a_cdl_agrees_with_counting():
    array = AntennaArray(1, 1, "dual", "cross", "omni", 3.5e9)
    cdl = cdp.CDL("D", 1e-7, 3.5e9, array, array, "uplink", min_speed=3.0, seed=4)

    def draw():
        return cdl.frequency_response(20_000, SLOT)

    draw = draw if ON_TORCH else compiled(draw, "xla")
    counted = np.concatenate([energy(numpy(draw())) for _ in range(10)])
    h, labels = drawn(cdl.with_rare_fades(SLOT, 1e-3), SLOT, 20_000)
    for probability in (0.1, 1e-2, 2e-3):
        estimate = np.mean(labels["weight"] * (energy(h) < np.quantile(counted, probability)))
        assert estimate == pytest.approx(
            probability, rel=4 * np.hypot(0.07, (2e5 * probability) ** -0.5)
        )


def moving(seed=5):
    profile = Profile([0, 1e-6], [1, 1], r_rx=0.5)
    return cdp.CDPChannel(profile, num_rx_ant=2, max_doppler_frequency=50, seed=seed)


@pytest.fixture(scope="module")
def rare():
    return moving().with_rare_fades(SLOT, 1e-3)


def test_fades_do_not_recur_often(rare):
    h, labels = drawn(rare, SLOT, 20_000)
    deep = energy(h)[labels["weight"] < 0.1]
    assert len(deep) > 3000 and len(np.unique(deep)) > 0.97 * len(deep)


@pytest.mark.parametrize("mode", [None, *COMPILERS])
def test_blocks_pair_each_weight_with_its_fade(rare, mode):
    block = cdp.OFDMChannel(rare, SLOT, return_labels=True)
    send = block if mode is None else compiled(lambda x: block(x), mode)
    x = tensor(np.ones((4000, 1, 1, 4, 8), np.complex64))
    (y, labels), (other, _) = send(x), send(x)
    weights = numpy(labels["weight"])
    assert weights.shape == (4000,) and not np.allclose(numpy(y), numpy(other))
    rates = np.log1p(100 * np.sum(np.abs(numpy(y)) ** 2, 2)).mean((1, 2, 3))
    assert stats.spearmanr(rates, weights)[0] > 0.99
    assert_mean(energy(numpy(y)), weights, 2 * 4 * 8)


def test_sionnas_own_block_takes_it(rare):
    h = numpy(sionnas.GenerateOFDMChannel(rare, SLOT)(4000))
    plain = numpy(moving().frequency_response(4000, SLOT))
    assert np.mean(energy(h) < np.quantile(energy(plain), 0.01)) > 0.15


@pytest.mark.slow
def test_it_repeats_under_the_channels_seed_or_sionnas():
    def first_draws(own_seed, sionnas_seed):
        config.seed = sionnas_seed
        return drawn(cdp.CDPChannel(FLAT, seed=own_seed).with_rare_fades(POINT, 0.1), POINT, 50)[0]

    np.testing.assert_array_equal(first_draws(1, 1), first_draws(1, 2))
    np.testing.assert_array_equal(first_draws(None, 1), first_draws(None, 1))
    assert not np.isin(first_draws(1, 1), first_draws(2, 1)).any()
    assert not np.isin(first_draws(None, 1), first_draws(None, 2)).any()


def test_a_copy_from_its_recipe_or_a_pickle_goes_on_alike(rare):
    drawn(rare, SLOT, 1)
    saved = json.dumps(rare.get_config())
    copies = type(rare).from_config(json.loads(saved)), pickle.loads(pickle.dumps(rare))
    h, labels = drawn(rare, SLOT, 50)
    assert len(saved) < 2000
    for copy in copies:
        own, own_labels = drawn(copy, SLOT, 50)
        np.testing.assert_array_equal(own, h)
        np.testing.assert_array_equal(own_labels["weight"], labels["weight"])


def test_the_recipe_of_version_1_opens(rare):
    saved = json.loads((SAMPLES / "rare_fades_v1.json").read_text())
    loaded = type(rare).from_config(saved)
    saved["channel"]["profile"] = to_document(from_document(saved["channel"]["profile"]))
    assert json.loads(json.dumps(loaded.get_config())) == saved
    h, labels = drawn(loaded, POINT)
    assert_mean(energy(h) < 0.01, labels["weight"], stats.gamma(2).cdf(0.01))


def test_it_keeps_the_delay_spread_that_its_channel_had():
    tdl = cdp.TDL("A", 1e-7, 3.5e9)
    tdl.delay_spread = 3e-7
    rare = tdl.with_rare_fades(POINT, 0.1)
    tdl.delay_spread = 1e-8
    assert drawn(rare, POINT, 1)[1]["delay_spread"].item() == pytest.approx(3e-7)
    assert rare.get_config()["channel"]["delay_spread"] == pytest.approx(3e-7)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: x(2, 5, 30e3), "4 time steps at 30000 Hz, got 5 at 30000"),
        (lambda x: x(2, 4, 28e3), "4 time steps at 30000 Hz, got 4 at 28000"),
        (lambda x: x.frequency_response(2, ResourceGrid(4, 9, 30e3)), "8 subcarriers .* got 9"),
        (lambda x: cdp.GenerateTimeChannel(x, 1e6, 100, 0, 7)(2), "4 time steps"),
        (lambda x: cdp.sweep_link(lambda _: None, x, 10), "must not have rare fades"),
    ],
)
def test_another_window_and_a_sweep_are_refused(rare, call, words):
    with pytest.raises(ValueError, match=words):
        call(rare)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((None,), "grid must be a Sionna ResourceGrid"),
        ((POINT, 0), "down_to must lie between 0 and 1"),
        ((POINT, 1e-12), "down_to must be at least 1e-09"),
        ((POINT, 1e-3, 50), "rare_share must be from 0 to 1, got 50"),
        ((POINT, 1e-3, np.nan), "rare_share"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        cdp.CDPChannel(FLAT).with_rare_fades(*arguments)


def test_what_a_pool_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="at most 25,000 random numbers, got 47,104"):
        cdp.TDL("A", 1e-7, 3.5e9, num_rx_ant=64, num_tx_ant=16).with_rare_fades(POINT)
    with pytest.raises(ValueError, match=r"probability of at least .*, got 1\.0e-07"):
        cdp.CDPChannel(cdp.Ensemble([FLAT, RAY], [1, 1e-7])).with_rare_fades(POINT)
