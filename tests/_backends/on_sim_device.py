"""Tests on the stand-in GPU. `test_devices.py` runs them in a process of their own."""

import copy

import keras
import numpy as np
import pytest
import sim_device
import torch
from problems import SOFT, brute_force, link
from reference import assert_mean
from scipy import stats
from sim_device import SIM
from sionna.phy import channel as sionna_channel
from sionna.phy import mapping, mimo, ofdm

import cdp_channel as cdp
from cdp_channel import layers

Profile = cdp.CorrelationDelayProfile
PROFILE = Profile.standard("TDL-D", 1e-7, r_rx=0.7, r_tx=0.3j)
ANTENNAS = {"num_rx_ant": 4, "num_tx_ant": 2}
MOVING = {"carrier_frequency": 3.5e9, "min_speed": 10.0}
MODELS = {
    "at rest": lambda: cdp.CDPChannel(PROFILE, **ANTENNAS),
    "moving": lambda: cdp.CDPChannel(PROFILE, **ANTENNAS, **MOVING, doppler_shift=50, seed=1),
    "fast": lambda: cdp.CDPChannel(PROFILE, **ANTENNAS, max_doppler_frequency=1e5),
    "ensemble": lambda: cdp.CDPChannel(
        cdp.Ensemble([PROFILE, Profile.standard("EPA")]),
        rx_array=cdp.Panel(2, 1, (0.7, -0.7)),
        num_tx_ant=2,
        **MOVING,
        max_speed=30.0,
        max_delay_spread=1e-7,
    ),
    "CDL": lambda: cdp.CDL(
        "D",
        1e-7,
        3.5e9,
        *(
            sionna_channel.tr38901.PanelArray(
                1, 1, "dual", "VH", "38.901", 3.5e9, num_cols=n, device="cpu"
            )
            for n in (2, 1)
        ),
        max_speed=30.0,
    ),
    "track": lambda: cdp.CDPChannel(PROFILE, **ANTENNAS, **MOVING, seed=1).continuous(2),
    "paths": lambda: cdp.CDPChannel(cdp.Ensemble([one_place(), PROFILE]), **MOVING),
    "assigned TDL": lambda: assigned(cdp.TDL("A", 1e-7, 3.5e9, min_speed=10.0, **ANTENNAS)),
}


def one_place():
    a, tau = cdp.sample_cir(PROFILE, 1, **ANTENNAS, seed=0)
    return cdp.fit_cir(a, tau, mapping="paths").profile.profiles[0]


def assigned(model):
    model.delay_spread = 5e-8
    return model


@pytest.fixture
def counts():
    with sim_device.counting() as counts, keras.device("sim:0"):
        yield counts


def on_sim(*arrays):
    return [torch.from_numpy(np.asarray(x, np.complex64)).to(SIM) for x in arrays]


def host(x):
    return x.numpy(force=True)


def warm(counts, call):
    """The counts of a second call, whose results must all be on the device."""
    call()
    counts.clear()
    results = torch.utils._pytree.tree_leaves(call())
    assert all(x.device == SIM for x in results)
    return copy.deepcopy(counts)


def assert_no_transfers(counts, call):
    found = warm(counts, call)
    assert found.operations and not found.reads and not found.uploads, found


def problem(modulation, count, streams, snr_db=15):
    y, h, no, _ = link(cdp.constellation(modulation), count, streams, streams, snr_db, r=0.7)
    return y, h, no * np.eye(streams)


@pytest.mark.filterwarnings("ignore:normalize_channel=True scales each call of a track")
@pytest.mark.parametrize("name", MODELS)
def test_channels_and_blocks_transfer_nothing(counts, name):
    grid, no = ofdm.ResourceGrid(14, 12, 30e3), torch.full((), 0.1, device=SIM)
    on_grid, samples = on_sim(np.ones((2, 1, 2, 14, 12)), np.ones((2, 1, 2, 600)))
    model = MODELS[name]()
    assert_no_transfers(counts, lambda: model(2, 14, 28e3, return_labels=True))
    for returned in (False, True):
        options = {"normalize_channel": True, "return_channel": returned}
        block = cdp.OFDMChannel(MODELS[name](), grid, **options)
        assert_no_transfers(counts, lambda block=block: block(on_grid, no))
        block = cdp.TimeChannel(MODELS[name](), 1e6, 600, **options)
        assert_no_transfers(counts, lambda block=block: block(samples, no))


def test_a_number_for_the_noise_is_uploaded_no_more_than_by_sionna(counts):
    grid, (x,) = ofdm.ResourceGrid(14, 12, 30e3), on_sim(np.ones((2, 1, 2, 14, 12)))
    ours = cdp.OFDMChannel(MODELS["moving"](), grid)
    theirs = sionna_channel.OFDMChannel(
        sionna_channel.tr38901.TDL("A", 1e-7, 3.5e9, **ANTENNAS), grid
    )
    found, sionnas = (warm(counts, lambda block=block: block(x, 0.1)) for block in (ours, theirs))
    assert not found.reads and found.uploads.total() <= sionnas.uploads.total()


def test_a_negative_noise_variance_is_an_error_or_nan(counts):
    block = cdp.OFDMChannel(MODELS["at rest"](), ofdm.ResourceGrid(2, 12, 30e3))
    (x,) = on_sim(np.ones((2, 1, 2, 2, 12)))
    for no in (-0.1, np.array([0.1, -0.1]), torch.tensor(-0.1)):
        with pytest.raises(ValueError, match="not negative"):
            block(x, no=no)
    y = host(block(x, torch.tensor([0.1, -0.1]).to(SIM)))
    assert np.isfinite(y[0]).all() and np.isnan(y[1]).all()


def test_a_layer_refuses_a_bad_number_for_the_noise(counts):
    y, h, _ = on_sim(*problem("qam16", 6, 2))
    with pytest.raises(ValueError, match="not negative"):
        layers.CDPFading(PROFILE, 2)(y, no=-0.1)
    with pytest.raises(ValueError, match="no must be"):
        layers.MLDetection("qam16", output="llr")(y, h, no=0.0)


def test_an_assigned_delay_spread_that_outgrows_the_filter_is_refused(counts):
    model, (x,) = cdp.TDL("C", 1e-7, 3.5e9), on_sim(np.ones((1, 1, 1, 10)))
    block = cdp.TimeChannel(model, 7.68e6, 10)
    model.delay_spread = 1e-6
    with pytest.raises(ValueError, match="delay_spread must keep the last tap"):
        block(x)


def test_a_link_on_the_device_is_steered(counts):
    def make_link(channel):
        def link(batch_size, snr_db):
            power = channel(batch_size, 1, 1e3)[0].abs().square().reshape(batch_size, 2).sum(1)
            assert power.device == snr_db.device == SIM
            return 0 * power[:, None], 1 * (power * 10 ** (snr_db / 10) < 1)[:, None]

        return link

    channel = cdp.CDPChannel(Profile([0], [1]), num_rx_ant=2)
    result = cdp.sweep_link(make_link, channel, 30, relative_error=0.3, confidence=0.999)
    assert result["method"].item() == "steering" and result["converged"].item()
    assert result["bler_low"].item() < stats.gamma.cdf(1e-3, 2) < result["bler_high"].item()


def test_layers_transfer_nothing(counts):
    y, h, _ = on_sim(*problem("qam16", 6, 2))
    grid = {"subcarrier_spacing": 30e3, "symbol_duration": 1 / 28e3, **MOVING}
    for layer, *inputs in [
        (layers.CDPFading(PROFILE, 2, 10.0), y),
        (layers.CDPFading(PROFILE, 2, 10.0, seed=0, **grid), y.reshape(1, 3, 2, 2)),
        (layers.CDPFading(PROFILE, 2, 10.0, trainable_correlation=True), y),
        (layers.Capacity(10.0), h),
        (layers.MLDetection("qam16", 10.0, output="llr"), y, h),
        (layers.MLDetection("qam16", output="bit"), y, h),
        (layers.MLDBitErrorRate("qam16", 10.0), h),
        (layers.MLDUnionBound("qam16", 10.0), h),
    ]:
        assert_no_transfers(counts, lambda layer=layer, inputs=inputs: layer(*inputs))


@pytest.mark.parametrize("rows", [2, 12])
@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("custom", [False, True])
def test_the_tensor_path_transfers_nothing_and_equals_sionna(counts, rows, method, hard, custom):
    y, h, no, _ = link(cdp.constellation("qam16"), 6, rows, 2, 5)
    inputs = on_sim(y, h, np.tile(no * np.eye(rows), (6, 1, 1)))
    points = mapping.Constellation("custom", 4, points=cdp.constellation("qam16") * 1.1)
    arguments = ("custom", 4, points) if custom else ("qam", 4, None)
    ours, theirs = (
        kind("bit", method, 2, *arguments, hard)
        for kind in (cdp.MLDetector, mimo.MaximumLikelihoodDetector)
    )
    assert_no_transfers(counts, lambda: ours(*inputs))
    np.testing.assert_allclose(host(ours(*inputs)), host(theirs(*inputs)), 1e-4, 1e-3)


def test_the_operations_do_not_grow_with_the_batch(counts):
    def detect(count):
        detector, inputs = (
            cdp.MLDetector("bit", "app", 4, "qam", 4),
            on_sim(*problem("qam16", count, 4)),
        )
        return lambda: detector(*inputs)

    def decide(count):
        y, h, _ = on_sim(*problem("qam16", 20 * count, 4))
        return lambda: cdp.ml_detect(y, h, "qam16")

    def send(count):
        block = cdp.TimeChannel(MODELS["ensemble"](), 7.68e6, 2000)
        (x,) = on_sim(np.ones((count, 1, 2, 2000)))
        return lambda: block(x, 0.1)

    def draw(count):
        model = MODELS["ensemble"]()
        return lambda: model.frequency_response(8 * count, ofdm.ResourceGrid(2, 256, 30e3))

    def evaluate(count):
        h = on_sim(*problem("qpsk", 400 * count, 4))[1]
        return lambda: (cdp.capacity(h, 10.0), layers.MLDUnionBound("qpsk", 10.0)(h[: 8 * count]))

    for make in (detect, decide, send, draw, evaluate):
        small, large = (warm(counts, make(count)).operations for count in (2, 100))
        assert small == large, make.__name__


def test_blocks_follow_the_memory_and_change_no_result(counts, monkeypatch):
    detector, inputs = cdp.MLDetector("bit", "app", 4, "qam", 4), on_sim(*problem("qam16", 40, 4))
    whole = host(detector(*inputs))
    monkeypatch.setattr(sim_device.PROPERTIES, "total_memory", 2**26)
    assert 2**21 < warm(counts, lambda: detector(*inputs)).largest <= 2**26 / 16
    np.testing.assert_allclose(host(detector(*inputs)), whole, 1e-5, 1e-5)


@pytest.mark.parametrize("snr_db", [0, 30, 60])
def test_few_large_tensors_are_double_and_that_is_enough(counts, snr_db):
    points = cdp.constellation("qam16")
    y, h, no, _ = link(points, 12, 4, 4, snr_db, r=0.99)
    y, h = y.astype(np.complex64), h.astype(np.complex64)
    inputs = on_sim(y, h)
    counts.clear()
    llrs = cdp.ml_detect(*inputs, points * (1 + 1e-3 * np.arange(16)), no, **SOFT)
    assert counts.large_doubles.total() <= 4  # The product, a sum, its sign, and the shift.
    expected = brute_force(y, h, no, points * (1 + 1e-3 * np.arange(16)))
    np.testing.assert_allclose(host(llrs), expected, 1e-5, 1e-4)
    bound = layers.MLDUnionBound("qpsk", snr_db / 3)
    with keras.device("cpu"):
        on_cpu = host(bound(torch.from_numpy(h)))
    np.testing.assert_allclose(host(bound(inputs[1])), on_cpu, 1e-4)


@pytest.mark.parametrize("with_prior", [False, True])
def test_many_candidates_take_the_tree_through_one_copy_each_way(counts, with_prior):
    y, h, s = problem("qam256", 5, 4, 28)
    inputs = on_sim(y, h, s)
    if with_prior:
        inputs.append(torch.ones(5, 4, 8).to(SIM))
    detector = cdp.MLDetector("bit", "maxlog", 4, "qam", 8, llr_clip=20.0)
    found = warm(counts, lambda: detector(*inputs))
    assert (found.reads.total(), found.uploads.total()) == (1, 1)
    on_cpu = cdp.MLDetector("bit", "maxlog", 4, "qam", 8, llr_clip=20.0, device="cpu")
    assert (host(detector(*inputs)) == host(on_cpu(*(x.cpu() for x in inputs)))).all()


def test_points_on_the_device_take_the_tree_too(counts):
    points = 2 * cdp.constellation("qam256")
    y, h, _, sent = link(points, 5, 6, 4, 50)
    assert (host(cdp.ml_detect(*on_sim(y, h, points))) == sent).all()


def test_draws_on_the_device_have_the_profiles_power(counts):
    a, _ = MODELS["moving"]()(2000, 2, 28e3)
    assert_mean((abs(host(a)) ** 2).mean((1, 2, 3, 4, 6)) / PROFILE.powers, 1)


def test_properties_are_the_users_own_tensors_on_the_device(counts):
    model = MODELS["assigned TDL"]()
    assert {model.delay_spread.device, model.delays.device, model.mean_powers.device} == {SIM}
    model.mean_powers.zero_()
    assert host(model.mean_powers).all()


def test_a_track_that_was_moved_uploads_its_state_once(counts):
    track = cdp.CDPChannel(PROFILE, **MOVING, device="cpu", seed=0).continuous(2)
    expected = cdp.CDPChannel(PROFILE, **MOVING, device="cpu", seed=0).continuous(2)(2, 9, 1e3)[0]
    track.to(SIM)
    assert_no_transfers(counts, lambda: track(2, 3, 1e3))
    np.testing.assert_allclose(host(track(2, 3, 1e3)[0]), host(expected)[..., 6:], atol=1e-5)
