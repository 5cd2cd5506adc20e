"""A channel whose fades are chosen gives the same fade in a framework as in NumPy."""

import numpy as np
import pytest
from sionna.phy import channel as sionna_channel
from sionna.phy.ofdm import ResourceGrid
from stack import COMPILERS, compiled, numpy

import cdp_channel as cdp
from cdp_channel._backends import numpy_ops
from cdp_channel._fading.generator import FadingGenerator
from cdp_channel._fading.projections import Subcarriers
from cdp_channel._fading.white import plain_white_numbers
from cdp_channel._sionna.steered import GivenChannel
from cdp_channel._sweep.problems.probes import Probes
from cdp_channel._tensors.context import Context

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


def responses(make_block, channel, wrap=lambda function: function):
    """Two fades from the link's side, and the same from NumPy's."""
    given, grid = GivenChannel(channel, BATCH), ResourceGrid(SYMBOLS, SUBCARRIERS, SPACING)
    block = make_block(given.model, grid)
    draw = wrap(lambda: block(BATCH))
    generator = FadingGenerator(Context(numpy_ops, "float32"), given.links)
    probes = Probes(generator, Subcarriers(SUBCARRIERS, SPACING), SYMBOLS, SPACING)
    chosen = np.random.default_rng(0).standard_normal((BATCH, probes.width), np.float32)
    for white, expected in ((None, plain_white_numbers(5, BATCH, probes.width)), (chosen, chosen)):
        with given.one_call(5, white):
            h = numpy(draw())
        assert given.num_draws() == 1
        expected = probes.matrices(expected)
        yield h.reshape(expected.shape), expected


@pytest.mark.parametrize("library", [cdp, sionna_channel], ids=["ours", "Sionna's"])
@pytest.mark.parametrize("name", CHANNELS)
def test_white_numbers_decide_the_fade(name, library):
    for h, expected in responses(library.GenerateOFDMChannel, CHANNELS[name]()):
        np.testing.assert_allclose(h, expected, atol=1e-3)


@pytest.mark.parametrize("mode", [None if mode == "inductor" else mode for mode in COMPILERS])
def test_a_compiled_link_gets_each_new_fade(mode):
    def wrap(function):
        return compiled(function, mode)

    for h, expected in responses(cdp.GenerateOFDMChannel, CHANNELS["ranges"](), wrap):
        np.testing.assert_allclose(h, expected, atol=1e-3)


def test_a_second_draw_in_one_call_is_another_fade():
    given = GivenChannel(CHANNELS["at rest"](), BATCH)
    with given.one_call(1):
        first, second = (numpy(given.model(BATCH, 1, 1.0)[0]) for _ in range(2))
    assert given.num_draws() == 2 and (first != second).all()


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
