"""A channel whose fades are chosen gives the same fade in a framework as in NumPy."""

import numpy as np
import pytest
from sionna.phy import channel as sionna_channel
from sionna.phy.ofdm import ResourceGrid
from stack import COMPILERS, compiled, numpy

import cdp_channel as cdp
from cdp_channel._fading.white import plain_white_numbers
from cdp_channel._pools.probes import over_extents
from cdp_channel._sionna.steered import GivenChannel

BATCH, SYMBOLS, SUBCARRIERS, SPACING = 6, 4, 12, 120e3
standard = cdp.CorrelationDelayProfile.standard
EPA = standard("EPA", r_rx=cdp.decay(0.9, 0.1), r_tx=0.5j)
RAY = standard("TDL-D", 100e-9, r_rx=0.8j)
MOVING = {"max_doppler_frequency": 900.0}
PAIR = {"num_rx_ant": 2, "num_tx_ant": 2}
CHANNELS = {
    "at rest": lambda: cdp.CDPChannel(EPA, **PAIR),
    "ray": lambda: cdp.CDPChannel(RAY, **PAIR, **MOVING),
    "panel": lambda: cdp.CDPChannel(EPA, rx_array=cdp.Panel(2, 2, (0.7, -0.7)), **MOVING),
    "matrices": lambda: cdp.TDL(
        "A", 1e-7, 3.5e9, min_speed=9.0, **PAIR, rx_corr_mat=[[1, 0.5], [0.5, 1]]
    ),
    "ensemble": lambda: cdp.CDPChannel(cdp.Ensemble([EPA, RAY]), **PAIR, **MOVING),
    "ranges": lambda: cdp.CDPChannel(
        EPA,
        **PAIR,
        carrier_frequency=3.5e9,
        max_speed=60.0,
        min_delay_spread=3e-8,
        max_delay_spread=3e-7,
    ),
    "users": lambda: cdp.CDPChannel([EPA, RAY], num_tx=2, num_rx_ant=3, gain_db=[0, -5], **MOVING),
}


GRID = ResourceGrid(SYMBOLS, SUBCARRIERS, SPACING)


def on_the_grid(fades, white):
    """The probes, interpolated to every symbol and subcarrier."""
    return fades.times.T @ fades.matrices(white) @ fades.band


def responses(make_draws, channel, wrap=lambda function: function):
    """Plain and chosen fades from the link's side, and the same from NumPy's."""
    given = GivenChannel(channel, BATCH)
    draw = wrap(make_draws(given.model))
    given.note_that_the_link_is_built()

    def drawn(*white):
        with given.one_call(5, *white):
            return np.concatenate([numpy(h) for h in draw()], 5) / given.links.mean_power**0.5

    plain, (extents, is_whole) = drawn(), given.extents()
    on_grid = [x.over(GRID.bandwidth)._replace(num_frequencies=SUBCARRIERS) for x in extents]
    fades = over_extents(given.links, on_grid, False)
    if len(extents) == 1:
        expected = on_the_grid(fades, plain_white_numbers(5, BATCH, fades.width))
        yield plain.reshape(expected.shape), expected
    for seed in range(2):
        chosen = fades.plain(np.random.default_rng(seed), BATCH)
        expected = on_the_grid(fades, chosen)
        yield drawn(fades.for_link(chosen)).reshape(expected.shape), expected
        assert given.extents() == (extents, is_whole)


def once(model, library=cdp):
    block = library.GenerateOFDMChannel(model, GRID)
    return lambda: [block(BATCH)]


def twice(model):
    short = cdp.GenerateOFDMChannel(model, ResourceGrid(1, SUBCARRIERS, SPACING))
    whole = once(model)
    return lambda: [*whole(), short(BATCH), *whole()]


def on_a_track(model):
    track = model.continuous(BATCH, num_sinusoids=8)
    draw = once(track)

    def draws():
        first = draw()
        track.advance(1e-3)
        second = draw()
        track.reset()
        return [*first, *second, *draw()]

    return draws


def assert_close(h, expected):
    np.testing.assert_allclose(h, expected, atol=0.02)  # The probes may miss 0.004 rms.


@pytest.mark.parametrize("library", [cdp, sionna_channel], ids=["ours", "Sionna's"])
@pytest.mark.parametrize("name", CHANNELS)
def test_white_numbers_decide_the_fade(name, library):
    for pair in responses(lambda model: once(model, library), CHANNELS[name]()):
        assert_close(*pair)


@pytest.mark.parametrize("draws", [twice, on_a_track])
@pytest.mark.parametrize("name", ["at rest", "ensemble", "ranges", "users"])
def test_they_decide_every_draw_of_a_call(name, draws):
    for pair in responses(draws, CHANNELS[name]()):
        assert_close(*pair)


@pytest.mark.slow
@pytest.mark.parametrize("draws", [once, twice, on_a_track])
@pytest.mark.parametrize("mode", [None if mode == "inductor" else mode for mode in COMPILERS])
def test_a_compiled_link_gets_each_new_fade(mode, draws):
    for pair in responses(draws, CHANNELS["ranges"](), lambda function: compiled(function, mode)):
        assert_close(*pair)


def test_a_second_plain_draw_in_one_call_is_another_fade():
    given = GivenChannel(CHANNELS["at rest"](), BATCH)
    with given.one_call(1):
        first, second = (numpy(given.model(BATCH, 1, 1.0)[0]) for _ in range(2))
    assert [x.block for x in given.extents()[0]] == [0, 1] and (first != second).all()


def test_only_the_numbers_that_are_marked_choose_a_member_and_the_gaussian_ones_are_linear():
    weak = cdp.CorrelationDelayProfile([0], [1e-6], normalize=False)
    given = GivenChannel(cdp.CDPChannel(cdp.Ensemble([RAY, weak], [1, 2]), num_tx=2), BATCH)
    with given.one_call(1):
        once(given.model)()
    fades, rng = over_extents(given.links, given.extents()[0], False), np.random.default_rng(0)
    white, other = fades.plain(rng, 64), fades.plain(rng, 64)
    h, changed = (fades.matrices(x) for x in (white, np.where(fades.is_choice, white, other)))
    is_weak, is_still = (abs(x).max((1, 3, 4)) < 0.01 for x in (h, changed))
    assert (is_weak == is_still).all() and 0.5 < is_weak.mean() < 0.85
    up, down = (fades.matrices(white + sign * other * fades.is_gaussian) for sign in (1, -1))
    np.testing.assert_allclose(up + down, 2 * h, atol=1e-4)


def test_the_users_channel_and_sionnas_generator_are_left_as_they_were():
    from sionna.phy import config, mapping

    def draws(disturb):
        config.seed, channel = 3, cdp.CDPChannel(EPA, seed=4)
        disturb(channel)
        return numpy(channel(2, 1, 1.0)[0]), numpy(mapping.BinarySource()([64]))

    def steer(channel):
        given = GivenChannel(channel, BATCH)
        with given.one_call(1):
            given.model(BATCH, 1, 1.0), mapping.BinarySource()([8])

    for plain, disturbed in zip(draws(lambda channel: None), draws(steer), strict=True):
        np.testing.assert_array_equal(plain, disturbed)
