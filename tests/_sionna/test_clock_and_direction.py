"""A track's clock, the link in the other direction, and the high-speed train."""

import copy

import numpy as np
import pytest
import reference
from sionna.phy import channel as sionna_channel
from sionna.phy.ofdm import ResourceGrid
from stack import COMPILERS, compiled, numpy, tensor

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel import layers

TAPS = Profile(
    [0, 2e-7], [2, 1], [0.9j, 0.3], [0.8 * np.exp(1j), -0.5], [3, 0], r_tx_vertical=0.4j, xpr=5
)
RAY = Profile([0], [1], k_factor=np.inf)
TRAIN = cdp.high_speed_train(300, 2, 300 / 3.6, 750)
GRID = ResourceGrid(3, 8, 30e3)
SIZES = {"num_rx_ant": 2, "num_tx_ant": 3}
JOINT = reference.kronecker(0.5j, 0.7 - 0.2j, 2, 3)
LINKS = {
    "ray": (TAPS.replace(r_tx_vertical=0, xpr=1), SIZES),
    "panels": (
        TAPS,
        {"rx_array": cdp.Panel(1, 1, (0.3, 1.5)), "tx_array": cdp.Panel(2, 2, reference.CROSS)},
    ),
    "matrices": (RAY.replace(k_factor=1), {**SIZES, "rx_corr_mat": [[2, 0.9j], [-0.9j, 1]]}),
    "joint": (
        RAY.replace(k_factor=1),
        {**SIZES, "spatial_corr_mat": JOINT, "los_matrix": JOINT[:2, :3]},
    ),
    "ensemble": (
        cdp.Ensemble(
            [
                RAY.replace(r_tx=1j),
                Profile([1e-7], [1]).with_matrices(spatial_corr_mat=JOINT, **SIZES),
            ]
        ),
        {},
    ),
    "users": (
        [[RAY, RAY.replace(r_rx=1j), Profile([1e-7], [1], 0.5j)], [RAY.replace(delays=[2e-7])] * 3],
        {"num_rx": 2, "num_tx": 3, "num_rx_ant": 2, "gain_db": [[0, -3, -6], [1, 2, 3]]},
    ),
}


def channel(name="ray", **options):
    profile, link = LINKS[name]
    return cdp.CDPChannel(profile, **link, max_doppler_frequency=80.0, **options)


def transposed(h):
    return numpy(h).transpose(0, 3, 4, 1, 2, 5, 6)


@pytest.mark.parametrize("name", LINKS)
def test_a_reversed_track_is_the_transpose_and_shares_the_clock(name):
    down = channel(name).continuous(4)
    up = down.reversed()
    for _ in range(2):
        h = cdp.GenerateOFDMChannel(down, GRID)(4)
        assert up.time == down.time == pytest.approx(1e-4)
        up.advance(-up.time)
        y, found = cdp.OFDMChannel(up, GRID, return_channel=True)(
            tensor(np.ones(transposed(h).shape[:1] + transposed(h).shape[3:], "complex64"))
        )
        np.testing.assert_allclose(numpy(found), transposed(h), atol=1e-5)
        np.testing.assert_allclose(numpy(y), transposed(h).sum((3, 4)), atol=1e-4)
        down.advance(-down.time)
        np.testing.assert_allclose(
            numpy(up.reversed().frequency_response(4, GRID)), numpy(h), atol=1e-5
        )
        up.reset()


@pytest.mark.parametrize("name", LINKS)
def test_a_reversed_channel_has_the_covariance_of_the_transposes(name):
    down = channel(name, seed=1)
    up = down.reversed()
    for rx, tx in {(0, 0), (0, down.num_tx - 1)}:
        h = transposed(down(10_000, 1, 1e3)[0])[:, tx, :, rx].sum((3, 4))
        reference.assert_covariance(
            h.reshape(len(h), -1), numpy(up.cov_mat_space("joint", rx=tx, tx=rx))
        )
    assert up.reversed().profiles == down.profiles


@pytest.mark.parametrize("mode", ["eager", *(None if m == "inductor" else m for m in COMPILERS)])
def test_advancing_equals_drawing_and_discarding(mode):
    drawn = channel(doppler_shift=TRAIN).continuous(2)
    skipped = copy.deepcopy(drawn)

    def slot(gap):
        skipped.advance(gap)
        skipped.advance(3e-3)
        return skipped(2, 14, 28e3)[0], skipped.time

    slot = slot if mode == "eager" else compiled(slot, mode)
    for count in (1, 2):
        a, time = slot(tensor(np.float64(1.5e-3)))
        np.testing.assert_allclose(numpy(a), numpy(drawn(2, 140, 28e3)[0])[..., -14:], atol=1e-5)
        assert float(time) == pytest.approx(5e-3 * count, rel=1e-12)


def test_one_track_serves_two_sampling_rates():
    track = channel().continuous(2)
    twin = copy.deepcopy(track)
    track(2, 3, 1e3)
    fast = numpy(track(2, 400, 1e5)[0])
    slow = numpy(twin(2, 8, 1e3)[0])
    np.testing.assert_allclose(fast[..., ::100], slow[..., 3:7], atol=1e-5)
    np.testing.assert_allclose(numpy(track(2, 1, 1e3)[0]), slow[..., 7:], atol=1e-5)
    with pytest.raises(ValueError, match="seconds must"):
        track.advance(np.nan)


def shift_of_the_train(seconds):
    place = 300 / 3.6 * seconds % 600
    ahead = np.where(place <= 300, 150 - place, place - 450)
    return 750 * ahead / np.hypot(2, ahead)


def measured_shift(a, rate):
    return np.angle(a[..., 1:] / a[..., :-1]) / (2 * np.pi) * rate


def test_a_track_follows_the_train():
    track, rate = cdp.CDPChannel(RAY, doppler_shift=TRAIN).continuous(2), 4e3
    a = numpy(track(2, 32_000, rate)[0])
    expected = shift_of_the_train((np.arange(31_999) + 0.5) / rate)
    assert np.abs(measured_shift(a, rate) - expected).max() < 0.1


def test_independent_draws_start_anywhere_along_the_line():
    train = cdp.high_speed_train(1000, 300, 97, 1340)
    model = cdp.CDPChannel(RAY, doppler_shift=train)
    a = numpy(model(20_000, 3, 30e3)[0]).reshape(-1, 3)
    shifts = measured_shift(a, 30e3)[:, 0] / 1340
    reference.assert_mean(shifts, 0)
    reference.assert_mean(shifts**2, 1 - 300 / 500 * np.arctan(500 / 300))
    reference.assert_covariance(a, numpy(model.cov_mat_time(GRID)))
    assert 0 < model.coherence_time() < 1e-3


@pytest.mark.parametrize(("precision", "tolerance"), [("single", 1e-4), ("double", 1e-8)])
def test_the_time_channel_is_right_beside_a_site(precision, tolerance):
    ours = cdp.CDPChannel(RAY, doppler_shift=TRAIN, precision=precision).continuous(1)
    ours.advance(1.8 - 0.02)
    theirs, arguments = copy.deepcopy(ours), (1e6, 40_000, 0, 0)
    found = cdp.GenerateTimeChannel(ours, *arguments, precision=precision)(1)
    expected = sionna_channel.GenerateTimeChannel(theirs, *arguments, precision=precision)(1)
    np.testing.assert_allclose(numpy(found), numpy(expected), atol=tolerance)


def test_a_train_is_saved_with_a_channel_and_a_layer():
    layer = layers.CDPFading(RAY, 1, doppler_shift=TRAIN, symbol_duration=1e-4)
    for saved, version in ((channel(doppler_shift=TRAIN), 3), (layer, 4)):
        config = saved.get_config()
        assert config["format_version"] == version
        assert type(saved).from_config(config).doppler_shift == TRAIN
    with pytest.warns(UserWarning, match="pass 300 / 3.6"):
        cdp.high_speed_train(300, 2, 300, 750)


def test_times_and_distances_that_would_give_nan_are_refused():
    with pytest.raises(ValueError, match=r"seconds must lie within.*1e\+308"):
        channel().continuous(1).advance(1e308)
    with pytest.raises(ValueError, match=r"site_distance must lie.*1e\+300"):
        cdp.high_speed_train(1e300, 2, 80, 750)
    with pytest.raises(ValueError, match=r"track_distance must lie.*1e-300"):
        cdp.high_speed_train(300, 1e-300, 80, 750)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: cdp.GenerateOFDMChannel(model, GRID, normalize_channel=True)(2),
        lambda model: cdp.OFDMChannel(model, GRID, normalize_channel=True),
        lambda model: cdp.TimeChannel(model, 1e6, 8, normalize_channel=True),
    ],
)
def test_normalising_that_undoes_something_is_said_once(use):
    use(channel())
    for model, message in (
        (channel().continuous(2), "slow fading"),
        (channel(gain_db=3), "gain_db"),
    ):
        with pytest.warns(UserWarning, match=f"normalize_channel=True.*{message}"):
            use(model)
        use(model)
