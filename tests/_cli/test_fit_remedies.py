"""Each warning of `cdp-channel fit` gives an option, and that option mends the fit."""

import json
import re
import shlex

import h5py
import numpy as np
import pytest
from reference import gaussian
from scipy.io import savemat

import cdp_channel as cdp
from cdp_channel._cli.main import main

TRUTH = cdp.CorrelationDelayProfile([0, 130e-9, 410e-9], [6, 3, 1], r_tx=0.3, r_rx=0.7)
HERTZ, RNG = np.arange(32) * 625e3, np.random.default_rng(0)
A = cdp.sample_cir(TRUTH, 400, num_rx_ant=4, num_tx_ant=2, seed=0)[0][:, 0, :, 0, :, :, 0]


def turns(delays):
    return np.exp(-2j * np.pi * np.asarray(delays)[..., None] * HERTZ)


H, NOISE = A @ turns(TRUTH.delays), 0.03 * gaussian(RNG, 400, 4, 2, 32)
BAND, TAPS = "--subcarrier-spacing 625kHz", "--delays 0,130ns,410ns"


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(["fit", *shlex.split(line), "--json"]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if out else err

    return run


def assert_right(report):
    taps = [tap for tap in report["profile"]["taps"] if tap["power"] > 0.01]
    assert report["ok"], report["warnings"]
    np.testing.assert_allclose([tap["delay_s"] for tap in taps], TRUTH.delays, atol=5e-9)
    np.testing.assert_allclose([tap["power"] for tap in taps], TRUTH.powers, rtol=0.2)
    np.testing.assert_allclose([tap["r_tx"][0] for tap in taps], 0.3, atol=0.1)


FAULTS = {
    "--normalize-snapshots": (H * 10 ** -RNG.uniform(3.5, 5.5, (400, 1, 1, 1)), BAND),
    "--min-power": (A * (RNG.random((400, 1, 1, 1)) > 0.1) + NOISE[..., :3], TAPS),
    "--remove-offset": (A + 128 + 128j, TAPS),
    "--rx-antennas": (H * np.reshape([1, 1, 1, 0], (4, 1, 1)) + NOISE, BAND),
    "--equalize-antennas": (A * np.reshape([1, 0.02, 1, 1], (4, 1, 1)), TAPS),
    "--stream-delays": (H * turns([0, -2e-7]) + NOISE, BAND),
    "--rx-delays": (H * turns([[0], [0], [0], [2e-7]]) + NOISE, BAND),
    "--subcarrier-order": (np.fft.ifftshift(H + NOISE, -1), BAND),
    "--skip-subcarriers": (H * np.where(np.arange(32) > 23, 1j, 1) + NOISE, BAND),
    "--skip-subcarriers 0": (H * np.where(np.arange(32) < 3, 0.5, 1) + NOISE, BAND),
    "--subcarrier-spacing": (H, "--subcarrier-spacing 625"),
}


@pytest.mark.slow
@pytest.mark.parametrize("flag", FAULTS)
def test_the_option_in_a_warning_mends_the_fit(fit, flag):
    values, options = FAULTS[flag]
    np.save("h.npy", values)
    (warning,) = fit(f"h.npy {options}", 3)["warnings"]
    remedy = re.search(rf"\(({flag}[^()]*?)(, or .*?)?\)", warning)
    assert remedy, warning
    assert_right(fit(f"h.npy {options} {remedy[1]}"))


@pytest.mark.parametrize("wrong", ["", "--axes snapshot,tx,rx,tap"])
def test_snapshots_on_the_last_axis_get_the_right_axes_suggested(fit, wrong):
    savemat("h.mat", {"H": A.transpose(1, 2, 3, 0), "table": [TRUTH.powers, TRUTH.delays * 1e9]})
    (warning,) = fit(f"h.mat --variable H --tap-spacing 10ns {wrong}", 3)["warnings"]
    error = fit(f"h.mat --variable H {TAPS} {wrong}", 1)
    for message in (warning, error):
        assert "--axes rx,tx,tap,snapshot" in message
    assert_right(fit(f"h.mat --variable H {TAPS} --axes rx,tx,tap,snapshot"))


def test_weak_echoes_are_kept_if_there_is_said_to_be_no_noise(fit):
    np.save("h.npy", gaussian(np.random.default_rng(0), 400, 2, 2, 32) * np.r_[7, np.ones(31)])
    assert "--noise-power 0" in fit("h.npy --tap-spacing 50ns", 3)["warnings"][0]
    report = fit("h.npy --tap-spacing 50ns --noise-power 0")
    assert report["ok"] and len(report["profile"]["taps"]) == 32
    assert "--noise-power conflicts" in fit(f"h.npy {BAND} --noise-power 0", 2)


def test_one_tap_needs_no_spacing(fit):
    savemat("h.mat", {"H": A[..., 0]})
    report = fit("h.mat --axes snapshot,rx,tx")
    (tap,) = report["profile"]["taps"]
    assert report["ok"] and tap["r_rx"] == pytest.approx([0.7, 0], abs=0.05)
    assert "--axes snapshot,rx,tx" in fit("h.mat", 2)


def test_a_group_for_each_snapshot_with_delays_in_another_unit(fit):
    with h5py.File("h.h5", "w") as file:
        for index, a in enumerate(A[:200]):
            group = file.create_group(f"link_1/snap_{index}")
            group["gain_re"], group["gain_im"] = a.T.real, a.T.imag
            group["delay"] = np.broadcast_to(TRUTH.delays[:, None, None] * 1e9 + index, a.T.shape)
    options = "h.h5 --variable link_1.gain --delays link_1.delay --axes snapshot,tap,tx,rx"
    assert "--unit ns" in fit(options, 1)
    assert_right(fit(f"{options} --unit ns --rx-antennas 0-2"))
    assert "--unit must be" in fit(f"{options} --unit kHz", 2)
    assert "--rx-antennas must be from 0 to 3" in fit(f"{options} --unit ns --rx-antennas 4", 1)


def test_paths_are_fitted_shown_and_simulated(fit, capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    np.save("h.npy", H + NOISE)
    report = fit(f"h.npy {BAND} --mapping paths -o places.json --plot places.png")
    assert report["ok"] and len(report["profile"]["members"]) == 400
    assert main(["show", "places.json"]) == 0 and "paths" in capsys.readouterr().out
    assert main(["simulate", "places.json", "--snr", "10", "--json"]) == 0
    (point,) = json.loads(capsys.readouterr().out)["points"]
    expected = cdp.ergodic_capacity(np.moveaxis(H, -1, 1) / np.mean(abs(H) ** 2) ** 0.5, 10.0)
    assert point["ergodic_capacity"] == pytest.approx(expected, rel=0.01)
    assert ".json" in fit(f"h.npy {BAND} --mapping paths -o places.csv", 2)
