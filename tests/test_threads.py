"""State that a call advances, under several threads."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from stack import COMPILERS, ON_TORCH, compiled, numpy, tensor

import cdp_channel as cdp
from cdp_channel import layers

PROFILE = cdp.CorrelationDelayProfile([0], [1])
CALLS = 200


def track():
    model = cdp.CDPChannel(PROFILE, max_doppler_frequency=100, seed=0).continuous(1)
    return lambda: model(1, 2, 1e3)[0]


def seeded_channel():
    model = cdp.CDPChannel(PROFILE, seed=0)
    return lambda: model(1, 1, 1.0)[0]


def layer():
    fading, x = layers.CDPFading(PROFILE, 1, 10.0, seed=0), tensor(np.ones((1, 1), np.complex64))
    fading(x)
    return lambda: fading(x)[1]


@pytest.fixture(autouse=True)
def _switch_threads_often():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["eager", *([] if ON_TORCH else COMPILERS)])
@pytest.mark.parametrize("make", [track, seeded_channel, layer])
def test_four_threads_get_the_draws_that_one_gets(make, mode):
    def draws(num_threads):
        draw = make() if mode == "eager" else compiled(make(), mode)
        draw()
        with ThreadPoolExecutor(num_threads) as pool:
            calls = range(CALLS // 4 if mode == "eager" and not ON_TORCH else CALLS)
            return np.sort([numpy(x).flat[0] for x in pool.map(lambda _: draw(), calls)])

    np.testing.assert_array_equal(draws(4), draws(1))


@pytest.mark.skipif(ON_TORCH, reason="a feature of TensorFlow")
def test_a_graph_with_a_lock_can_still_be_compiled_by_xla():
    traced = compiled(track())
    first, fast = numpy(traced()).flat[0], compiled(lambda: traced(), "xla")
    assert len({first, numpy(fast()).flat[0], numpy(fast()).flat[0]}) == 3


def test_the_metric_counts_every_update():
    metric, bits = layers.BitErrorRate(), tensor(np.ones(3))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: metric.update_state(bits, -bits), range(CALLS)))
    assert numpy(metric.counts.value).tolist() == [3 * CALLS, 3 * CALLS]
