"""A channel's own stream, its configuration, and users' layers that hold one."""

import json
import pickle
from pathlib import Path

import keras
import numpy as np
import pytest
from reference import assert_covariance
from sionna.phy import config, ofdm
from stack import COMPILERS, compiled, numpy, tensor

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._files.document import to_document

FLAT = Profile([0], [1])
MIX = cdp.Ensemble([Profile.standard("TDL-D", 1e-7), Profile.standard("EPA", r_rx=0.5j)], [1, 2])


def draw(channel, count=4):
    return numpy(channel(count, 2, 1e3)[0])


def test_a_seed_gives_a_stream_that_nothing_else_touches():
    first, second, fresh = (cdp.CDPChannel(MIX, seed=seed) for seed in (1, 1, None))
    expected = [draw(first), draw(first), draw(fresh)]
    config.seed = 1
    found = [draw(second), draw(fresh)]
    config.seed = 7
    np.testing.assert_array_equal([found[0], draw(second), found[1]], expected)


def test_calls_seeds_and_tracks_are_independent():
    one, two = (cdp.CDPChannel(FLAT, seed=seed) for seed in (1, 2))
    models = one, one, two, two, one.continuous(5000), one.continuous(5000)
    assert_covariance(np.stack([draw(m, 5000)[..., 0].ravel() for m in models], 1), np.eye(6))
    tracks = [cdp.CDPChannel(FLAT, seed=1).continuous(4) for _ in range(2)]
    np.testing.assert_array_equal(*map(draw, tracks))


@pytest.mark.parametrize("mode", COMPILERS)
def test_compiled_calls_go_on_in_the_stream(mode):
    channel, twin = (cdp.CDPChannel(FLAT, seed=1) for _ in range(2))

    def call(model):
        return compiled(lambda: model(4, 2, 1e3)[0], None if mode == "inductor" else mode)

    fast = call(channel)
    first, second = numpy(fast()), numpy(fast())
    draw(twin)
    np.testing.assert_array_equal(numpy(call(twin)()), second)
    assert not np.allclose(first, second)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cdp.CDPChannel(
            MIX, rx_array=cdp.Panel(2, 1, (0, 1)), max_delay_spread=1e-6, seed=3
        ),
        lambda: cdp.CDPChannel([MIX, FLAT], num_tx=2, gain_db=[0, -3], precision="double"),
        lambda: cdp.CDPChannel(FLAT, num_rx_ant=2, rx_corr_mat=[[1, 0.5j], [-0.5j, 1]]),
        lambda: cdp.TDL("D", 1e-7, 3e9, min_speed=30, num_rx_ant=2, r_rx=cdp.decay(0.9j, 0)),
        lambda: cdp.TDL("A30", 30e-9, 3e9),
    ],
)
def test_a_configuration_gives_the_channel_again(make):
    channel = make()
    draw(channel)
    copies = [type(channel).from_config(json.loads(json.dumps(channel.get_config())))]
    copies.append(pickle.loads(pickle.dumps(channel)))
    config.seed = 2
    expected = draw(channel)
    for copy in copies:
        config.seed = 2
        np.testing.assert_array_equal(draw(copy), expected)
    with pytest.raises(ValueError, match="version 4, which is newer"):
        type(channel).from_config({**channel.get_config(), "format_version": 4})


def test_the_stored_configuration_of_format_1_opens():
    saved = json.loads((Path(__file__).parents[1] / "samples" / "channel_v1.json").read_text())
    channel = cdp.CDPChannel.from_config(saved)
    assert (channel.profile, channel.seed, channel.tx_array) == (FLAT, 3, cdp.Panel(2, 1))
    upgrades = {"profile": to_document(FLAT), "doppler_tolerance": 1e-4, "format_version": 3}
    assert channel.get_config() == {**saved, **upgrades}


@keras.saving.register_keras_serializable("tests")
class Holder(keras.layers.Layer):
    def __init__(self, channel, **kwargs):
        super().__init__(**kwargs)
        self.channel = channel
        self.block = cdp.OFDMChannel(channel, ofdm.ResourceGrid(2, 3, 30e3))

    def call(self, x):
        return self.block(x, 0.1), self.channel(keras.ops.shape(x)[0], 2, 1e3)[0]

    def compute_output_spec(self, x):
        return keras.KerasTensor(x.shape, x.dtype), keras.KerasTensor([None] * 7, x.dtype)

    def get_config(self):
        return {**super().get_config(), "channel": self.channel}

    @classmethod
    def from_config(cls, config):
        return cls(
            **{**config, "channel": keras.saving.deserialize_keras_object(config["channel"])}
        )


def test_a_layer_that_holds_a_channel_saves_and_goes_on(tmp_path):
    x, ones = keras.Input((1, 1, 2, 3), dtype="complex64"), np.ones((4, 1, 1, 2, 3), np.complex64)
    model = keras.Model(x, Holder(cdp.CDPChannel(MIX, seed=1))(x))
    seen = model.predict(ones, verbose=0)
    model.save(tmp_path / "model.keras")
    found = keras.saving.load_model(tmp_path / "model.keras")(tensor(ones))
    for new, expected, old in zip(found, model(tensor(ones)), seen, strict=True):
        np.testing.assert_array_equal(numpy(new), numpy(expected))
        assert not np.allclose(numpy(new), old)
