"""Channels by the name of a test, and matrices that belong to a profile."""

import json

import numpy as np
import pytest
import reference
from scipy.special import j0
from stack import numpy

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel import layers
from cdp_channel._cli.main import main

EVA = Profile.standard("EVA")
LEVELS = [
    (level, "uniform", way)
    for level in ("low", "medium", "medium_a", "high")
    for way in ("downlink", "uplink")
]
LEVELS += [(level, "cross", "downlink") for level in ("low", "medium_a", "high")]


def matrices(channel, count=20_000):
    return numpy(channel(count, 1, 1e3)[0]).sum((5, 6))


@pytest.mark.parametrize(("level", "polarization", "direction"), LEVELS)
def test_each_level_has_its_matrix_as_its_covariance(level, polarization, direction):
    link = {"num_rx_ant": 2, "num_tx_ant": 4, "direction": direction}
    name = f"EPA5 {'XP' if polarization == 'cross' else ''} {level.replace('_', ' ').title()}"
    expected = cdp.spatial_corr_mat_3gpp(level, **link, polarization=polarization)
    reference.assert_covariance(
        matrices(cdp.CDPChannel.standard(name, **link)).reshape(-1, 8), expected
    )


@pytest.mark.parametrize(
    ("name", "profile", "hertz", "r_rx"),
    [
        ("TDLC300-100 Medium", "TDL-C300", 100, 0.9),
        ("tdl-c300-100medium", "TDL-C300", 100, 0.9),
        ("EVA70 Low", "EVA", 70, 0),
        ("ETU 300 Hz, ULA Medium-A", "ETU", 300, 0.3874),
        (" TDLA30-10  high ", "TDL-A30", 10, 0.9),
        ("TDLB100", "TDL-B100", None, 0),
    ],
)
def test_a_name_sets_the_profile_the_doppler_frequency_and_the_level(name, profile, hertz, r_rx):
    channel = cdp.CDPChannel.standard(name, num_rx_ant=2, num_tx_ant=2, direction="downlink")
    np.testing.assert_array_equal(channel.profile.delays, Profile.standard(profile).delays)
    np.testing.assert_allclose(channel.profile.r_rx, r_rx, atol=1e-9)
    assert channel.max_doppler_frequency == hertz


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cdp.CDPChannel.standard("EVA70 High", num_rx_ant=2), "needs direction"),
        (lambda: cdp.CDPChannel.standard("EVA70 Loud"), "name must be a profile"),
        (
            lambda: cdp.CDPChannel.standard("EVA70", max_doppler_frequency=5),
            "conflicts with the name",
        ),
        (lambda: cdp.TDL("TDLA30-10 Low", 3e-8, 3.5e9), "CDPChannel.standard"),
        (lambda: Profile.standard("EVA Medium"), "CDPChannel.standard"),
        (lambda: cdp.CDPChannel(EVA, spatial_corr_mat="medium"), "CDPChannel.standard"),
        (lambda: cdp.TDL("A", 1e-7, 3.5e9, rx_corr_mat="medium"), "CDPChannel.standard"),
        (lambda: layers.CDPFading(EVA, 2, spatial_corr_mat="high"), "CDPChannel.standard"),
        (lambda: EVA.with_matrices(rx_corr_mat=np.eye(2)), "needs num_tx_ant"),
        (lambda: EVA.with_matrices(num_rx_ant=2, num_tx_ant=2), "needs rx_corr_mat"),
    ],
)
def test_a_name_in_the_wrong_place_is_sent_to_the_right_one(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_command_line_takes_a_name(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    link = ["EVA70 High", "--antennas", "2x2", "--direction", "uplink"]
    assert main(["simulate", *link, "--snr", "20", "--json"]) == 0
    (point,) = json.loads(capsys.readouterr().out)["points"]
    channel = cdp.CDPChannel.standard("EVA70 High", num_rx_ant=2, num_tx_ant=2, direction="uplink")
    assert point["ergodic_capacity"] == cdp.sweep(channel.profile, 20)["ergodic_capacity"].item()
    assert main(["show", *link]) == 0 and main(["simulate", "EVA70 High"]) != 0
    assert "needs --direction" in capsys.readouterr().err


def test_each_user_has_its_own_matrices_in_a_channel_a_file_and_a_layer(tmp_path):
    wanted = [2 * cdp.angular_corr_mat(4, 0.5, angle, 0.1) for angle in (-0.7, 0.2)]
    profiles = [EVA.with_matrices(rx_corr_mat=matrix, num_tx_ant=1) for matrix in wanted]
    h = matrices(cdp.CDPChannel(profiles, num_tx=2))
    for user, matrix in enumerate(wanted):
        reference.assert_covariance(h[:, 0, :, user, 0], matrix)
    cdp.save_profile(cdp.Ensemble(profiles), tmp_path / "p.json")
    assert cdp.load_profile(tmp_path / "p.json") == cdp.Ensemble(profiles)
    h = layers.CDPFading(profiles[0], snr_db=0)(np.ones((20_000, 1), np.complex64))[1]
    reference.assert_covariance(numpy(h)[..., 0], wanted[0])


def test_a_matrix_for_each_user_is_not_taken_for_one_for_each_tap_in_silence():
    two_taps, listed = Profile([0, 1e-7], [1, 1]), [np.eye(2), np.ones((2, 2))]
    cdp.CDPChannel(two_taps, num_tx=3, num_rx_ant=2, rx_corr_mat=listed)
    with pytest.warns(UserWarning, match="not for each user.*with_matrices"):
        cdp.CDPChannel(two_taps, num_tx=2, num_rx_ant=2, rx_corr_mat=listed)


def test_a_faint_late_echo_does_not_hide_the_coherence_bandwidth():
    delays, powers = np.array([0, 2e-9, 5e-9, 20e-6]), np.array([0.4, 0.3, 0.299, 0.001])
    hertz = np.arange(0, 2e8, 1e3)
    first = hertz[np.argmax(np.abs(np.exp(-2j * np.pi * np.outer(hertz, delays)) @ powers) < 0.3)]
    found = cdp.CDPChannel(Profile(delays, powers)).coherence_bandwidth(0.3)
    assert first > 1.03e8 and found == pytest.approx(first, abs=1e3)


def test_the_ray_of_a_named_test_is_the_static_matrix_at_its_doppler_frequency():
    channel = cdp.CDPChannel.standard("TDLD30-75 Low", num_rx_ant=2, num_tx_ant=2)
    first = numpy(channel(20_000, 2, 750.0)[0])[:, 0, :, 0, :, 0].reshape(-1, 4, 2)
    ray, scatter = (
        channel.profile.powers[0] * x / (1 + channel.profile.k_factor[0])
        for x in (channel.profile.k_factor[0], 1)
    )
    static = np.array([1, 1j, 1, -1j])
    reference.assert_covariance(
        first[..., 0], ray * np.outer(static, static.conj()) + scatter * np.eye(4)
    )
    later = ray * np.exp(2j * np.pi * 0.07) + scatter * j0(2 * np.pi * 0.1)
    reference.assert_mean(first[:, 0, 1] * first[:, 0, 0].conj(), later)


def test_what_the_standard_does_not_give_is_asked_for():
    size = {"num_rx_ant": 4, "num_tx_ant": 2}
    with pytest.raises(ValueError, match=r"got 4×2\. Pass los_matrix"):
        cdp.CDPChannel.standard("TDLD30-75 Low", **size)
    assert cdp.CDPChannel.standard("TDLD30-75", **size, los_matrix=np.eye(4, 2)).num_rx_ant == 4
    with pytest.raises(ValueError, match=r"at most 8 antennas.*num_tx_ant=16"):
        cdp.spatial_corr_mat_3gpp("high", num_rx_ant=2, num_tx_ant=16, polarization="cross")


def test_tgn_by_name_has_its_exact_matrices_and_its_spectrum(capsys, tmp_path, monkeypatch):
    size = {"num_rx_ant": 4, "num_tx_ant": 4}
    channel, exact = cdp.CDPChannel.standard("TGn-C", **size), cdp.tgn_corr_mats("TGn-C", **size)
    taps = zip(channel.profile.powers, exact["rx_corr_mat"], exact["tx_corr_mat"], strict=True)
    expected = sum(power * np.kron(rx, tx.conj()) for power, rx, tx in taps)
    reference.assert_covariance(matrices(channel).reshape(-1, 16), expected)
    assert channel.doppler == "bell"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert main(["simulate", "TGn-C", "--snr", "5", "--json"]) == 0
    (point,) = json.loads(capsys.readouterr().out)["points"]
    assert point["ergodic_capacity"] == cdp.sweep(channel.profile, 5)["ergodic_capacity"].item()
