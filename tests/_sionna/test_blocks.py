"""The drop-in blocks, against Sionna's own around the same channel."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_covariance, assert_mean, gaussian
from sionna.phy import channel as sc
from sionna.phy import config, ofdm
from sionna.phy.channel.tr38901 import TDL
from stack import COMPILERS, ON_TORCH, compiled, gradient, numpy, tensor, tensorflow_only

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

RICIAN = Profile([0, 2.3e-6, 4e-6], [3, 2, 1], r_tx=0.3j, r_rx=0.7, k_factor=[2, 0, 0])
SIZE = {"num_rx_ant": 3, "num_tx_ant": 2}
USERS = {"num_rx": 2, "num_tx": 2, "carrier_frequency": 3e9, "max_speed": [[9, 90], [0, 300]]}
CHANNELS = {
    "still": lambda: cdp.CDPChannel(RICIAN, **SIZE),
    "moving": lambda: cdp.CDPChannel(RICIAN, **SIZE, max_doppler_frequency=300),
    "users": lambda: cdp.CDPChannel([[RICIAN, Profile([0], [1])]] * 2, **SIZE, **USERS),
    "wide": lambda: cdp.CDPChannel(RICIAN, num_tx_ant=11, max_doppler_frequency=300),
    "track": lambda: CHANNELS["users"]().continuous(2),
    "sionna": lambda: TDL("A", 1e-7, 3e9, min_speed=9.0, **SIZE),
}
GRID = ofdm.ResourceGrid(14, 9, 30e3, cyclic_prefix_length=2)
BLOCKS = {
    "ofdm": lambda library, model, **options: library.OFDMChannel(model, GRID, **options),
    "time": lambda library, model, **options: library.TimeChannel(model, 1e6, 700, 3e-6, **options),
}
KINDS = pytest.mark.parametrize("kind", BLOCKS)


def signal(model, *last, batch=2):
    shape = batch, getattr(model, "num_tx", 1), getattr(model, "num_tx_ant", 2), *last
    return tensor(gaussian(np.random.default_rng(0), *shape, dtype=np.complex64))


def input_of(kind, model, batch=2):
    return signal(model, *((14, 9) if kind == "ofdm" else (700,)), batch=batch)


def both(make, run):
    """What `run(library, model)` gives for this package and for Sionna, under one seed."""
    for library in (cdp, sc):
        config.seed = 3
        result = run(library, make())
        yield [numpy(x) for x in (result if isinstance(result, tuple) else [result])]


def assert_same(ours, theirs):
    for found, expected in zip(ours, theirs, strict=True):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert np.abs(found - expected).max() < 1e-4 * np.sqrt(np.mean(np.abs(expected) ** 2))


@KINDS
@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("returned", [False, True])
@pytest.mark.filterwarnings("ignore:normalize_channel=True scales")
def test_a_block_equals_sionnas(kind, name, normalize, returned):
    def run(library, model):
        block = BLOCKS[kind](library, model, normalize_channel=normalize, return_channel=returned)
        return block(input_of(kind, model))

    assert_same(*both(CHANNELS[name], run))


@pytest.mark.parametrize("name", ["users", "track", "sionna"])
@pytest.mark.filterwarnings("ignore:normalize_channel=True scales")
def test_the_generators_equal_sionnas(name):
    for run in (
        lambda library, model: library.GenerateOFDMChannel(model, GRID, True)(2),
        lambda library, model: library.GenerateTimeChannel(model, 1e6, 50, -2, 7, True)(2),
    ):
        assert_same(*both(CHANNELS[name], run))


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.integers(1, 3000), st.integers(-9, 3), st.integers(0, 40), st.floats(1, 5.6), st.booleans()
)
@pytest.mark.filterwarnings("ignore:The filter ends at")
def test_any_length_filter_and_doppler_frequency(samples, l_min, extra, exponent, returned):
    def run(library, model):
        lags = {"l_min": l_min, "l_max": max(l_min, 0) + extra}
        block = library.TimeChannel(model, 1e6, samples, **lags, return_channel=returned)
        return block(signal(model, samples))

    assert_same(*both(lambda: cdp.CDPChannel(RICIAN, max_doppler_frequency=10**exponent), run))


def test_thousands_of_doppler_cycles_and_double_precision():
    def run(library, model):
        block = library.TimeChannel(model, 1e6, 100_000, l_min=-2, l_max=5, precision="double")
        return block(signal(model, 100_000, batch=1))

    options = {"max_doppler_frequency": 2e4, "precision": "double"}
    (ours,), (theirs,) = both(lambda: cdp.CDPChannel(RICIAN, **options), run)
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.slow
@KINDS
def test_the_noise_has_the_asked_variance_and_is_white_and_circular(kind):
    model = CHANNELS["moving"]()
    block, x = BLOCKS[kind](cdp, model), 0 * input_of(kind, model, 200)
    y = numpy(block(x, 0.3))
    samples = np.moveaxis(y.reshape(200, 3, -1)[..., :126].reshape(200, 3, -1, 3), 2, 1)
    assert_covariance(samples.reshape(-1, 9), 0.3 * np.eye(9))
    assert_mean(y.ravel() ** 2, 0)
    for rank in range(1, y.ndim + 1):
        no = np.random.default_rng(0).uniform(1e-3, 9, y.shape[:rank]).astype(np.float32)
        noise = numpy(block(x, tensor(no))) / np.sqrt(no).reshape(no.shape + (1,) * (y.ndim - rank))
        assert_mean(np.abs(noise.ravel()) ** 2, 1)


@pytest.mark.slow
@KINDS
@pytest.mark.parametrize(
    ("mode", "name"),
    [("eager", "track"), (COMPILERS[-1], "track"), ("eager", "moving"), (COMPILERS[0], "moving")],
)
def test_results_and_gradients_in_every_mode(kind, mode, name):
    model = CHANNELS[name]()
    block, x = BLOCKS[kind](cdp, model, return_channel=True), input_of(kind, model)
    apply = sc.ApplyOFDMChannel() if kind == "ofdm" else sc.ApplyTimeChannel(700, block.l_tot)
    send = block if mode == "eager" else compiled(lambda x, no: block(x, no), mode)
    kept = []

    def energy(x):
        kept[:] = send(x, tensor(np.float32(1e-14)))
        return abs(kept[0]) ** 2

    slope = gradient(energy, numpy(x))
    assert_same([numpy(kept[0])], [numpy(apply(x, kept[1]))])
    h = tensor(numpy(kept[1]))
    assert_same([slope], [gradient(lambda x: abs(apply(x, h)) ** 2, numpy(x))])


@pytest.mark.slow
@tensorflow_only
@KINDS
def test_xla_differentiates_a_batch_of_unknown_size(kind):
    import tensorflow as tf

    model = cdp.CDPChannel(RICIAN, num_rx_ant=32, max_doppler_frequency=300)
    block, x = BLOCKS[kind](cdp, model), input_of(kind, model, 9)

    @tf.function(jit_compile=True, input_signature=[tf.TensorSpec([None, *x.shape[1:]], x.dtype)])
    def energies(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            energy = tf.reduce_sum(tf.abs(block(x)) ** 2)
        return energy, tape.gradient(energy, x)

    energy, slope = map(numpy, energies(x))
    assert np.vdot(slope, x).real == pytest.approx(2 * energy, rel=1e-4)  # It is quadratic in x.


def test_two_calls_on_a_track_overlap_and_add_to_one():
    def sent(*parts):
        config.seed = 2
        track = CHANNELS["track"]()
        return [numpy(cdp.TimeChannel(track, 1e6, x.shape[-1])(x)) for x in parts]

    x = signal(CHANNELS["users"](), 3000)
    (whole,), (first, second) = sent(x), sent(x[..., :1100], x[..., 1100:])
    joined = np.zeros_like(whole)
    joined[..., : first.shape[-1]] += first
    joined[..., 1100:] += second
    assert_same([joined], [whole])


@KINDS
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda b: pickle.loads(pickle.dumps(b))])
def test_a_copy_sends_the_same(kind, clone):
    model = CHANNELS["moving"]()
    block, x = BLOCKS[kind](cdp, model), input_of(kind, model)
    twin, expected = clone(block), numpy(block(x, 0.1))
    config.seed = 1
    send = compiled(lambda x: twin(x, 0.1)) if ON_TORCH else lambda x: twin(x, 0.1)
    assert_same([numpy(send(x))], [expected])


def test_a_subclass_with_its_own_call_is_called():
    class Louder(cdp.CDPChannel):
        def __call__(self, *args):
            a, tau = super().__call__(*args)
            return 10 * a, tau

    assert_same(*both(lambda: Louder(RICIAN), lambda lib, m: lib.GenerateOFDMChannel(m, GRID)(2)))


@pytest.mark.parametrize("shape", [(2, 1, 1, 14, 9), (2, 2, 14, 9), (2, 1, 2, 1, 9)])
def test_x_broadcasts_as_in_sionna(shape):
    x = tensor(gaussian(np.random.default_rng(0), *shape, dtype=np.complex64))
    assert_same(*both(CHANNELS["moving"], lambda lib, model: BLOCKS["ofdm"](lib, model)(x)))


def test_users_that_share_one_channel_are_warned_of():
    x = signal(CHANNELS["users"](), 14, 9)
    with pytest.warns(UserWarning, match="num_tx=2 but the channel has num_tx=1"):
        assert_same(*both(CHANNELS["moving"], lambda lib, model: BLOCKS["ofdm"](lib, model)(x)))


def test_bad_arguments_are_named():
    model = CHANNELS["moving"]()
    block = BLOCKS["time"](cdp, model)
    assert (block.l_min, block.l_max, block.l_tot, block.num_time_samples) == (-6, 9, 16, 700)
    for call, message in (
        (lambda: block(signal(model, 701)), r"x must.*\(None, 1, 2, 700\), got \(2, 1, 2, 701\)"),
        (lambda: block(signal(model, 700), np.ones(3)), r"no must.*\(2, 1, 3, 715\).*\(3\)"),
        (lambda: block(signal(model, 700), -10.0), "no must be a linear variance.*-10"),
        (lambda: cdp.TimeChannel(model, 1e6, 9, l_min=3, l_max=2), "l_max must be at least 3"),
        (lambda: cdp.OFDMChannel(RICIAN, GRID), r"channel_model.*CDPChannel\(profile\)"),
        (lambda: cdp.GenerateOFDMChannel(model, GRID)(10**9), "GB of memory"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@tensorflow_only
def test_the_ffts_of_several_channels_and_their_gradients_run_in_turn():
    # Side by side they can block XLA's threads for ever, so each must depend on the one before.
    import tensorflow as tf

    model = CHANNELS["moving"]()
    block, x = BLOCKS["time"](cdp, model), input_of("time", model)

    @tf.function(jit_compile=True)
    def slope(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            energy = tf.abs(block(x) + block(x)) ** 2
        return tape.gradient(energy, x)

    latest, ffts = {}, 0
    for op in slope.get_concrete_function(x).graph.get_operations():
        latest[op] = max((latest[tensor.op] for tensor in op.inputs), default=0)
        if "FFT" in op.type:
            assert latest[op] == ffts
            latest[op] = ffts = ffts + 1
    assert ffts > 12


def sending_block(kind):
    """A block whose channel is the same on each first call, and a signal for it."""
    profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.5)
    channel = cdp.CDPChannel(profile, num_rx_ant=2, max_doppler_frequency=300, seed=1)
    if kind == "time":
        return cdp.TimeChannel(channel, 1e6, 600), np.ones((40, 1, 1, 600), np.complex64)
    block = cdp.OFDMChannel(channel, ofdm.ResourceGrid(14, 12, 30e3), normalize_channel=True)
    return block, np.ones((200, 1, 1, 14, 12), np.complex64)


@pytest.mark.slow
@tensorflow_only
@pytest.mark.parametrize("kind", ["time", "ofdm"])
def test_a_block_that_ran_as_a_graph_can_be_called_under_xla(kind):
    (block, x), (twin, _) = sending_block(kind), sending_block(kind)
    traced, fused = compiled(lambda x: block(x, 0.1)), compiled(lambda x: twin(x, 0.1), "xla")
    traced(x), fused(x)
    np.testing.assert_allclose(compiled(lambda x: traced(x), "xla")(x), fused(x), atol=1e-4)


@tensorflow_only
@pytest.mark.parametrize("kind", ["time", "ofdm"])
def test_forward_mode_passes_through_a_block(kind):
    import tensorflow as tf

    block, x = sending_block(kind)
    with tf.autodiff.ForwardAccumulator(x := tensor(x), x) as accumulator:
        y = block(x)
    np.testing.assert_allclose(accumulator.jvp(y), y, atol=1e-5)  # As the block is linear.
