"""CDPChannel among Sionna's own blocks."""

import copy
import inspect
import pickle

import numpy as np
import pytest
from reference import CARRIER, assert_covariance, kronecker, rayleigh_ber
from sionna.phy import channel as sc
from sionna.phy import config, mapping, nr, ofdm
from sionna.phy.utils import sim_ber
from stack import COMPILERS, ON_TORCH, compiled, numpy, tensor, tensorflow_only, torch_only

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._model.keywords import Keywords

PROFILE = Profile.standard("TDL-D", 1e-7, r_tx=0.3j, r_rx=cdp.decay(0.9, 0.1))
MOVING = {"num_rx_ant": 2, "num_tx_ant": 3, "carrier_frequency": CARRIER, "min_speed": 10}


@pytest.mark.parametrize(("precision", "real"), [(None, "float32"), ("double", "float64")])
def test_shapes_and_types(precision, real):
    channel = cdp.CDPChannel(PROFILE, **MOVING, num_tx=2, precision=precision)
    assert isinstance(channel, sc.ChannelModel)
    a, tau = map(numpy, channel(5, 7, 1e4))
    assert (a.shape, tau.shape) == ((5, 1, 2, 2, 3, 13, 7), (5, 1, 2, 13))
    assert a.real.dtype == tau.dtype == real


@pytest.mark.parametrize("mode", ["eager", *COMPILERS])
def test_calls_differ_and_reseeding_repeats_them(mode):
    channel = cdp.CDPChannel(PROFILE, **MOVING)

    def twice():
        return channel(4, 3, 1e4)[0], channel(4, 3, 1e4)[0]

    draw, runs = twice if mode == "eager" else compiled(twice, mode), []
    for seed in (7, 7, 8):
        config.seed = seed
        runs.append(np.array([numpy(a) for a in (*draw(), *draw())]))
    assert (runs[0] == runs[1]).all()
    assert not (runs[0] == runs[2]).any()
    assert len({a.tobytes() for a in runs[0]}) == 4


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["eager", *COMPILERS])
@pytest.mark.parametrize("position", range(3))
def test_any_call_argument_may_be_a_tensor(mode, position):
    channel = cdp.CDPChannel(PROFILE.replace(k_factor=0), **MOVING, max_speed=20)

    def draw(value):
        arguments = [2000, 3, 1e4]
        arguments[position] = value
        return channel(*arguments)

    if mode != "eager":
        draw = compiled(draw, None if ON_TORCH else mode, whole=position == 2)
    a, tau = map(numpy, draw(tensor([np.int32(2000), np.int32(3), np.float32(1e4)][position])))
    assert (a.shape, tau.shape) == ((2000, 1, 2, 1, 3, 13, 3), (2000, 1, 1, 13))
    assert_covariance(a[..., 0, 2], PROFILE.powers[0] * kronecker(0.9, 0.3j, 2, 3))


@pytest.mark.parametrize("mode", COMPILERS)
def test_a_large_batch_is_drawn_in_independent_blocks(mode):
    channel = cdp.CDPChannel(Profile([0] * 64, [1] * 64, r_rx=0.5), num_rx_ant=8, num_tx_ant=8)
    draw = compiled(lambda n: channel(n, 1, 1.0)[0], None if ON_TORCH else mode, whole=False)
    a = numpy(draw(tensor(np.int32(1001))))
    assert len(np.unique(a[:, 0, 0, 0, 0, 0, 0])) == len(a) == 1001
    assert_covariance(a[:, 0, :, 0, 0, 5], kronecker(0.5, 0, 8, 1) / 64)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize(
    ("options", "symbols"),
    [
        (MOVING, 14),
        ({**MOVING, "min_speed": 0}, 3),
        ({**MOVING, "min_speed": 900}, 4),
        ({**MOVING, "max_speed": 50, "num_rx": 2, "num_tx": 2}, 14),
        ({"max_doppler_frequency": 5000}, 300),
    ],
)
def test_frequency_response_equals_generate_ofdm_channel(options, symbols, normalize):
    other = Profile.standard("EPA")
    profile = [[PROFILE, other], [other, PROFILE]] if "num_tx" in options else PROFILE
    channel = cdp.CDPChannel(profile, **options)
    grid = ofdm.ResourceGrid(symbols, 33, 30e3, cyclic_prefix_length=5)
    config.seed = 3
    expected = numpy(sc.GenerateOFDMChannel(channel, grid, normalize)(3))
    config.seed = 3
    np.testing.assert_allclose(
        numpy(channel.frequency_response(3, grid, normalize)), expected, atol=2e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", COMPILERS)
def test_sionnas_channel_blocks_compile(mode):
    channel, grid = cdp.CDPChannel(PROFILE, **MOVING), ofdm.ResourceGrid(4, 16, 30e3)
    over_ofdm = sc.OFDMChannel(channel, grid, return_channel=True)
    over_time = sc.TimeChannel(channel, grid.bandwidth, 20, l_min=-2, l_max=3, return_channel=True)

    def run(x, samples):
        return *over_ofdm(x), *over_time(samples), channel.frequency_response(2, grid, True)

    ones = (
        tensor(np.ones((2, 1, 3, 4, 16), np.complex64)),
        tensor(np.ones((2, 1, 3, 20), np.complex64)),
    )
    y, h, y_time, h_time, normalised = map(numpy, compiled(run, mode, whole=False)(*ones))
    np.testing.assert_allclose(y, h.sum((3, 4)), atol=1e-5)
    np.testing.assert_allclose(y_time[..., 10], h_time[..., 10, :].sum((3, 4, 5)), atol=1e-5)
    np.testing.assert_allclose((np.abs(normalised) ** 2).reshape(2, -1).mean(1), 1, rtol=1e-5)


def test_a_noiseless_time_domain_link_agrees_with_the_frequency_domain():
    grid = ofdm.ResourceGrid(3, 64, 30e3, cyclic_prefix_length=16)
    profile = Profile(np.array([0, 2, 7]) / grid.bandwidth, [3, 2, 1], r_rx=cdp.decay(0.9, 0))
    channel = cdp.CDPChannel(profile, num_rx_ant=2)
    sent = np.random.default_rng(0).integers(16, size=(8, 1, 1, 3, 64))
    x = cdp.constellation("qam16")[sent].astype(np.complex64)
    config.seed = 5
    link = sc.TimeChannel(channel, grid.bandwidth, grid.num_time_samples, l_min=-3, l_max=10)
    y = numpy(ofdm.OFDMDemodulator(64, -3, 16)(link(ofdm.OFDMModulator(16)(tensor(x)))))
    config.seed = 5
    h = numpy(channel.frequency_response(8, grid))[:, :, :, 0]
    np.testing.assert_allclose(y, h[:, :, :, 0] * x, atol=1e-4)
    found = cdp.ml_detect(np.moveaxis(y, 2, -1), np.moveaxis(h, (2, 3), (-2, -1)), "qam16")
    assert (found[..., 0] == sent[:, 0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "default"] if ON_TORCH else [None, "graph", "xla"])
def test_sim_ber_gives_the_rayleigh_error_rate(mode):
    channel = cdp.CDPChannel(Profile.standard("EPA"))
    link = sc.OFDMChannel(channel, ofdm.ResourceGrid(1, 1, 30e3), return_channel=True)
    source, mapper, demapper = (
        mapping.BinarySource(),
        mapping.Mapper("qam", 2),
        mapping.Demapper("maxlog", "qam", 2, hard_out=True),
    )

    def run(batch_size, ebno_db):
        bits = source([batch_size, 1, 1, 1, 2])
        y, h = link(mapper(bits), 0.5 / 10 ** (ebno_db / 10))
        return bits, demapper(y / h[:, :, :, 0, 0], 1.0)

    options = {"compile_mode" if ON_TORCH else "graph_mode": mode}
    rate = numpy(sim_ber(run, tensor(np.float32([10])), 20_000, 4, verbose=False, **options)[0])
    assert rate[0] == pytest.approx(rayleigh_ber(10), abs=5 * np.sqrt(0.0233 / 80_000))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_draws_the_same(clone):
    channel = cdp.CDPChannel(PROFILE, **MOVING)
    expected, twin = numpy(channel(2, 3, 1e4)[0]), clone(channel)
    config.seed = 1
    assert (numpy(compiled(lambda: twin(2, 3, 1e4)[0])()) == expected).all()


def test_a_profile_can_be_read_in_a_compiled_function():
    profile = PROFILE.replace()
    assert numpy(compiled(lambda x: x * profile.num_taps)(tensor(np.float32(2)))) == 26
    assert not profile.delays.flags.writeable


@pytest.mark.parametrize("name", ["delay_spread", "delays", "profile", "max_speed", "num_rx_ant"])
def test_assigning_to_a_property_raises(name):
    with pytest.raises(AttributeError, match=f"{name} cannot be assigned"):
        setattr(cdp.CDPChannel(PROFILE), name, 1e-8)


def test_properties_that_have_no_single_value_say_so():
    channel = cdp.CDPChannel([PROFILE, Profile.standard("EPA")], num_tx=2)
    assert channel.profiles == ((PROFILE, Profile.standard("EPA")),)
    with pytest.raises(ValueError, match="different profiles"):
        _ = channel.delays
    with pytest.raises(ValueError, match="Rician"):
        _ = cdp.CDPChannel(Profile.standard("EPA")).k_factor


@torch_only  # A TensorFlow tensor cannot be changed.
def test_changing_a_result_does_not_change_the_channel():
    channel = cdp.CDPChannel(PROFILE, seed=0)

    def results():
        _, tau, labels = channel(1, 1, 1.0, return_labels=True)
        return [tau, labels["delay_spread"], channel.delays, channel.mean_powers]

    expected = [numpy(result).copy() for result in results()]
    for result in results():
        result.zero_()
    for result, before in zip(results(), expected, strict=True):
        assert before.any() and (numpy(result) == before).all()


def test_changing_a_numpy_result_does_not_change_the_profile():
    cdp.sample_cir(PROFILE, precision="double")[1][...] = 0
    assert (cdp.sample_cir(PROFILE, precision="double")[1] == PROFILE.delays).all()
    assert PROFILE.delays.any()


@pytest.mark.parametrize("rate", [0, -1.0, np.nan, None])
def test_a_bad_sampling_frequency_is_named(rate):
    with pytest.raises(ValueError, match="sampling_frequency"):
        cdp.CDPChannel(PROFILE)(1, 1, rate)


@torch_only
def test_to_moves_and_converts_the_channel():
    import torch

    channel = cdp.CDPChannel(PROFILE, **MOVING, device="cpu")
    channel(2, 3, 1e4)
    parent = torch.nn.ModuleList([channel]).to(torch.float64)
    assert (channel.precision, channel(2, 3, 1e4)[0].dtype) == ("double", torch.complex128)
    parent.to("meta")
    assert {channel.device, *(x.device.type for x in channel(2, 3, 1e4))} == {"meta"}


@tensorflow_only
def test_device_is_refused_on_sionna_1():
    with pytest.raises(ValueError, match="device needs Sionna 2"):
        cdp.CDPChannel(PROFILE, device="cpu")


def test_the_keywords_are_in_the_signature_and_a_wrong_one_is_named():
    shared = inspect.signature(Keywords).parameters.values()
    for function in (cdp.CDPChannel, cdp.sample_cir, cdp.layers.CDPFading):
        own = inspect.signature(function).parameters
        for keyword in shared:
            found = own[keyword.name]
            assert (found.annotation, found.default) == (keyword.annotation, keyword.default)
    for function in (cdp.CDPChannel, cdp.sample_cir):
        with pytest.raises(TypeError, match=f"{function.__name__}.*'speed'"):
            function(PROFILE, speed=3)


def test_sionnas_own_values_are_taken():
    bits = nr.PUSCHConfig().tb.num_bits_per_symbol
    assert cdp.MLDetector("bit", "app", tensor([2]), "qam", bits).constellation.num_points == 16
    assert Profile.standard("A30", np.float32(30e-9)) == Profile.standard("A30")
    rounded = {"min_speed": 0.7, "max_speed": np.float32(0.7), "carrier_frequency": CARRIER}
    cdp.CDPChannel(PROFILE, **rounded, los_angle_of_arrival=np.float32(2 * np.pi))
    with pytest.raises(ValueError, match="conflicts"):
        Profile.standard("A30", 30.01e-9)


def test_arguments_are_read_back_and_shown():
    matrix = np.eye(2)
    channel = cdp.CDPChannel(PROFILE, **MOVING, rx_corr_mat=matrix, gain_db=np.float32(-3))
    matrix *= 0
    for model in (channel, channel.continuous(3)):
        assert (model.min_speed, model.max_speed, model.doppler) == (10, None, "jakes")
        assert (model.rx_corr_mat == np.eye(2)).all() and not model.rx_corr_mat.flags.writeable
        assert repr(model).startswith(f"CDPChannel({PROFILE!r}, num_rx_ant=2, num_tx_ant=3, ")
        assert "gain_db=-3.0" in repr(model)
    assert repr(channel.continuous(3, num_sinusoids=8)).endswith(".continuous(3, num_sinusoids=8)")
    with pytest.raises(AttributeError, match="nothing"):
        _ = channel.nothing
