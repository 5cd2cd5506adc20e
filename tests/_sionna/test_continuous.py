import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_covariance, assert_mean, doppler_autocorrelation, kronecker
from sionna.phy import channel as sc
from sionna.phy import config, ofdm
from stack import COMPILERS, compiled, numpy, tensor, tensorflow_only

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

FLAT = Profile([0], [1])


def started(batch=3):
    config.seed = 4
    profile = Profile([0, 1e-7], [2, 1], r_rx=0.5j, k_factor=[3, 0])
    options = {"carrier_frequency": 3.5e9, "min_speed": 3, "max_speed": 30}
    return cdp.CDPChannel(profile, num_rx_ant=2, num_tx=2, **options).continuous(batch)


@pytest.mark.parametrize("lengths", [(7, 50, 33), (700, 1, 1300)])
def test_several_calls_equal_one(lengths):
    whole, track = numpy(started()(3, sum(lengths), 1e4)[0]), started()
    parts = [numpy(track(3, steps, 1e4)[0]) for steps in lengths]
    np.testing.assert_allclose(np.concatenate(parts, -1), whole, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mode", COMPILERS)
def test_a_track_advances_and_resets_inside_a_compiled_function(mode):
    whole, track = numpy(started()(3, 20, 1e4)[0]), started()
    step = compiled(lambda rate: (track(3, 4, rate)[0], track(3, 6, 1e4)[0]), mode)
    parts = [numpy(a) for _ in range(2) for a in step(tensor(np.float32(1e4)))]
    np.testing.assert_allclose(np.concatenate(parts, -1), whole, atol=1e-5)

    def anew():
        track.reset()
        return track(3, 1, 5e3)[0]

    restart = compiled(anew, mode)
    assert not np.isclose(numpy(restart()), numpy(restart())).any()


@pytest.mark.slow
@pytest.mark.parametrize("spectrum", ["jakes", "flat", "gaussian", "bell"])
def test_the_autocorrelation_holds_across_calls(spectrum):
    channel = cdp.CDPChannel(
        FLAT.replace(r_rx=0.6j), num_rx_ant=2, max_doppler_frequency=50, doppler=spectrum
    )
    track = channel.continuous(10_000)
    a = np.concatenate([numpy(track(10_000, steps, 1e3)[0]) for steps in (1, 4, 40)], -1)
    h, lags = a[:, 0, 0, 0, 0, 0], np.array([0, 2, 5, 12, 44])
    assert_mean(h[:, lags] * h[:, :1].conj(), doppler_autocorrelation(spectrum, lags * 0.05))
    assert_mean(np.abs(h[:, -1]) ** 4, 2)
    assert_covariance(a[..., -1], kronecker(0.6j, 0, 2, 1))


def test_single_precision_is_still_right_after_ten_million_steps():
    profile = Profile([0, 0], [1, 1], k_factor=[0, np.inf])
    track = cdp.CDPChannel(profile, max_doppler_frequency=70, los_angle_of_arrival=0).continuous(1)
    ray = numpy(track(1, 1, 1e3)[0]).ravel()[1]
    for _ in range(10):
        last = numpy(track(1, 1_000_000, 1e3)[0]).reshape(2, -1)
    # The ray has turned 700,000 times exactly, and the scattered part is as smooth as ever.
    assert last[1, -1] == pytest.approx(ray, abs=1e-5)
    late = np.abs(np.fft.fft(last[0] * np.hanning(last.shape[1]))) ** 2
    assert late[np.abs(np.fft.fftfreq(late.size)) > 0.071].sum() < 1e-9 * late.sum()


@pytest.mark.slow
def test_the_autocorrelation_after_ten_million_steps():
    track = cdp.CDPChannel(FLAT, max_doppler_frequency=50).continuous(10_000)
    track._saved_state.store.write(
        "_clock", tensor(np.array([1e7, 1e3]))
    )  # As the test above gets there.
    h, lags = numpy(track(10_000, 13, 1e3)[0]).reshape(10_000, -1), np.array([0, 1, 5, 12])
    assert_mean(h[:, lags] * h[:, :1].conj(), doppler_autocorrelation("jakes", lags * 0.05))


@pytest.mark.slow
@given(
    st.sampled_from([0, 2]),
    st.sampled_from([(0, 0), (9, 9), (0, 9), ([0, 9], [0, 9]), ([0, 3], [1, 9])]),
    st.sampled_from([(1, 1), (2, 3), (9, 2)]),
    st.sampled_from([(1, 1e3), (5, 1e4), (600, 1e5), (300, 300.0)]),
    st.booleans(),
)
def test_features_combine_and_keep_the_power(k_factor, speeds, antennas, window, continuous):
    model = cdp.CDPChannel(
        FLAT.replace(r_rx=0.5j, k_factor=k_factor),
        num_tx=2,
        num_rx_ant=antennas[0],
        num_tx_ant=antennas[1],
        carrier_frequency=3e9,
        min_speed=speeds[0],
        max_speed=speeds[1],
        gain_db=[0, -10],
    )
    a = numpy((model.continuous(100) if continuous else model)(100, *window)[0])
    assert a.shape == (100, 1, antennas[0], 2, antennas[1], 1, window[0])
    assert_mean(np.mean(np.abs(a) ** 2, (1, 2, 4, 5, 6)), [1, 0.1])


def test_another_batch_size_is_refused_and_loses_nothing():
    whole, track = numpy(started()(3, 4, 1e4)[0]), started()
    track(3, 2, 1e4)
    with pytest.raises(ValueError, match=r"batch_size must stay 3.*got 4"):
        track(4, 2, 1e4)
    np.testing.assert_allclose(numpy(track(3, 2, 1e4)[0]), whole[..., 2:], atol=1e-5)
    track.reset()
    assert not np.isclose(numpy(track(3, 4, 2e4)[0])[..., 0], whole[..., 0]).any()


@tensorflow_only
def test_under_xla_a_changed_rate_goes_on_in_time():
    whole, track = numpy(started()(3, 6, 2e4)[0]), started()
    track(3, 2, 1e4)
    found = compiled(lambda: track(3, 2, 2e4)[0], "xla")()
    np.testing.assert_allclose(found, whole[..., 4:], atol=1e-5)


def test_a_track_serves_sionnas_ofdm_channel_and_ordinary_calls_stay_independent():
    channel, grid = cdp.CDPChannel(FLAT, max_doppler_frequency=1), ofdm.ResourceGrid(2, 4, 30e3)
    for model, expected in ((channel.continuous(5000), 1), (channel, 0)):
        generate = sc.GenerateOFDMChannel(model, grid)
        first, second = (numpy(generate(5000))[..., 0, 0].ravel() for _ in range(2))
        assert_mean(first * second.conj(), expected)


def test_a_track_has_a_frequency_response_that_follows_on():
    grid, longer = ofdm.ResourceGrid(3, 8, 30e3), ofdm.ResourceGrid(6, 8, 30e3)
    expected, track = numpy(sc.GenerateOFDMChannel(started(), longer)(3)), started()
    parts = [numpy(track.frequency_response(3, grid)) for _ in range(2)]
    np.testing.assert_allclose(np.concatenate(parts, -2), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("profile", "options"),
    [
        (FLAT, {}),
        (FLAT.replace(r_rx=0.99), {"num_rx_ant": 4}),
        (Profile([0, 1e-7], [9, 1]), {"num_tx_ant": 2}),
        (cdp.Ensemble([FLAT, Profile.standard("EVA")]), {}),
    ],
)
def test_the_whole_power_of_a_long_track_is_within_a_fifth_of_a_decibel(profile, options):
    track = cdp.CDPChannel(profile, max_doppler_frequency=100, **options).continuous(40)
    a = numpy(track(40, 4000, 150.3)[0])
    power = (abs(a) ** 2).sum(5).reshape(40, -1).mean(1)
    assert np.mean((10 * np.log10(power)) ** 2) ** 0.5 < 0.2
