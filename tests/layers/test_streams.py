"""Which layers share random numbers: none, unless one repeats another on purpose."""

import keras
import numpy as np
import pytest
import reference
from reference import assert_mean
from stack import numpy, tensor

import cdp_channel as cdp
from cdp_channel import layers

FLAT = cdp.CorrelationDelayProfile([0], [1])


def test_one_seed_for_the_channel_and_the_traffic_gives_the_closed_form():
    h = layers.CDPFading(FLAT, 1, 10.0, seed=0)(tensor(np.ones((200_000, 1), np.complex64)))[1]
    assert_mean(numpy(layers.MLDBitErrorRate("bpsk", 10.0, seed=0)(h)), reference.rayleigh_ber(10))


@pytest.mark.slow
@pytest.mark.parametrize("jit_compile", [False, True])
def test_twins_in_one_model_are_independent_and_repeat(jit_compile):
    def draws():
        x = keras.Input((1,), dtype="complex64")
        model = keras.Model(x, [layers.CDPFading(FLAT, 1, 10.0, seed=0)(x)[1] for _ in range(2)])
        model.compile(jit_compile=jit_compile)
        return np.squeeze(model.predict(np.ones((5000, 1), "complex64"), 5000, verbose=0))

    first, second = draws()
    assert_mean(first * second.conj(), 0)
    assert (draws() == [first, second]).all()


@pytest.mark.parametrize("seed", [None, 3])
@pytest.mark.parametrize("name", ["model.keras", "model.weights.h5"])
def test_a_resumed_model_replays_no_draw(seed, name, tmp_path):
    def build():
        keras.utils.set_random_seed(1)
        x = keras.Input((1,), dtype="complex64")
        return keras.Model(x, layers.CDPFading(FLAT, 1, 10.0, seed=seed)(x)[1])

    def draws(model):
        return [numpy(model(tensor(np.ones((1, 1), np.complex64)))).item() for _ in range(3)]

    model = build()
    seen = draws(model)
    if name == "model.keras":
        model.save(tmp_path / name)
        keras.utils.set_random_seed(1)
        resumed = keras.saving.load_model(tmp_path / name)
    else:
        model.save_weights(tmp_path / name)
        resumed = build()
        resumed.load_weights(tmp_path / name)
    later = draws(resumed)
    assert len({*seen, *later}) == 6
    assert later == draws(model)
