import contextlib
import fcntl
import json
import os
import signal
import sqlite3
import struct
import subprocess
import sys
import termios
import time

import numpy as np
import pytest
from reference import PAPER_RX, PAPER_TX
from scipy.io import savemat

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._cli.main import main

COMMAND = [sys.executable, "-m", "cdp_channel"]
KNOWN = Profile([0, 200e-9], [3, 1], r_tx=0.5, r_rx=[0.8j, 0.2])


@pytest.fixture(autouse=True)
def _workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    taps = cdp.sample_cir(KNOWN, 1500, num_rx_ant=2, num_tx_ant=2, seed=0)[0][:, 0, :, 0, :, :, 0]
    f = np.arange(16) * 1e6
    h = np.moveaxis(taps @ np.exp(-2j * np.pi * np.outer(KNOWN.delays, f)), 0, -1)
    savemat("h.mat", {"H": h, "f": f})
    np.savez("more.npz", taps=taps, few=taps[:10], tau=KNOWN.delays, tx=PAPER_TX, rx=PAPER_RX)


@pytest.fixture
def run(capsys):
    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run


@pytest.mark.slow
def test_from_a_matlab_file_to_curves(run, tmp_path):
    status, out, err = run(
        "fit h.mat --axes rx,tx,subcarrier,snapshot --frequencies f -o p.json --plot fit.png"
    )
    assert (status, err) == (0, "") and "Fit ok" in out
    np.testing.assert_allclose(cdp.load_profile("p.json").r_rx, KNOWN.r_rx, atol=0.06)
    assert "200.00" in run("show p.json --plot p.svg")[1]
    status, out, err = run(
        "simulate p.json --antennas 2x2 --snr -5:5:10dB --json -o r.json --plot r.png"
    )
    expected = cdp.sweep(
        {"p.json": cdp.load_profile("p.json")}, [-5, 5], num_rx_ant=2, num_tx_ant=2
    )
    assert (status, err, json.loads(out)) == (0, "", expected.to_dict())
    assert cdp.SweepResult.load("r.json") == expected
    assert all((tmp_path / name).stat().st_size > 5000 for name in ("fit.png", "p.svg", "r.png"))
    assert not os.listdir("cache/cdp-channel")


@pytest.mark.parametrize("delays", ["--tap-spacing 0.2µs", "--delays tau"])
def test_fitting_impulse_responses(run, delays):
    report = json.loads(run(f"fit more.npz --variable taps {delays} --json")[1])
    assert report["ok"] and [tap["delay_s"] for tap in report["profile"]["taps"]] == [0, 200e-9]
    status, out, err = run(f"fit more.npz --variable few {delays} --json")
    assert status == 3 and not json.loads(out)["ok"] and "warning: Too few snapshots" in err


def test_a_failed_fit_replaces_a_profile_only_by_force(run):
    cdp.save_profile(KNOWN, "p.json")
    line = "fit more.npz --variable few --delays tau -o p.json"
    status, _, err = run(line)
    assert status == 3 and "--force" in err and cdp.load_profile("p.json") == KNOWN
    assert run(f"{line} --force")[0] == 3 and cdp.load_profile("p.json") != KNOWN


def test_a_report_gives_the_power_and_says_that_motion_was_not_fitted(run):
    a, _ = cdp.sample_cir(KNOWN, 1000, 3, 1e3, max_doppler_frequency=300, gain_db=7.5, seed=0)
    np.savez("x.npz", a=a, tau=KNOWN.delays)
    out = run("fit x.npz --variable a --delays tau")[1]
    assert f"Mean power {10 * np.log10((abs(a) ** 2).sum(5).mean()):+.1f} dB" in out
    assert "Motion was neither fitted nor checked" in out
    assert "Motion" not in run("fit more.npz --variable taps --delays tau")[1]


def test_no_remedy_is_tried_on_one_matrix(run):
    np.save("one.npy", np.load("more.npz")["taps"][:1, ..., 0])
    status, _, err = run("fit one.npy --axes snapshot,rx,tx")
    assert status == 3 and "Too few snapshots" in err and "--axes" not in err


@pytest.mark.parametrize(
    ("line", "report"),
    [
        (
            "--variable seven --delays tau7 --link 0,1",
            "Read 'seven' of shape (1500, 1, 2, 2, 2, 2, 1)",
        ),
        ("--variable q --axes rx,tx,tap,snapshot --delays own", "snapshot 1500, rx 2, tx 2, tap 2"),
        ("--variable a_re --delays tau --mapping covariance", "from 'a_re' and 'a_im'"),
        ("--variable a --delays tau --rx-array 2x1 --tx-array 1x2", "r_rx_vertical"),
        (
            "--variable odd --subcarrier-spacing 1MHz --subcarrier-order fft "
            "--stream-delays 0,-100ns --skip-subcarriers 3-4",
            "subcarrier 16",
        ),
    ],
)
def test_files_of_other_shapes(run, line, report):
    a, tau = np.load("more.npz")["taps"], KNOWN.delays
    turns = np.exp(-2j * np.pi * (tau[:, None, None] + np.c_[[0, -1e-7]]) * np.arange(16) * 1e6)
    odd = np.fft.ifftshift(np.einsum("nrtl,ltf->nrtf", a, turns), -1)
    odd[..., 3:5] *= -1
    seven = np.stack([0 * a, a], 2)[:, None, ..., None]
    arrays = {"q": np.moveaxis(a, 0, -1), "own": np.tile(tau, (1500, 1)).T, "odd": odd, "tau": tau}
    np.savez(
        "x.npz", **arrays, a_re=a.real, a_im=a.imag, seven=seven, tau7=np.tile(tau, (1500, 1, 2, 1))
    )
    status, out, err = run(f"fit x.npz {line}")
    assert (status, err) == (0, "") and "Fit ok: 2 taps" in out and report in out


def test_fitting_correlation_matrices(run):
    report = json.loads(run("fit more.npz --tx-corr tx --rx-corr rx --json")[1])
    assert report["ok"] and 0 < report["capacity_error"] < 0.01
    (tap,) = report["profile"]["taps"]
    assert (tap["r_tx"][0], tap["r_rx"][0]) == pytest.approx((0.5883, 0.6172), abs=5e-5)


def test_standard_profiles_take_options(run):
    assert run("show tdl-a --delay-spread 100ns --r-rx 0.9:0.1 --r-tx -0.3+0.4i -o p.csv")[0] == 0
    expected = Profile.standard("TDL-A", 100e-9, r_rx=cdp.decay(0.9, 0.1), r_tx=-0.3 + 0.4j)
    assert cdp.load_profile("p.csv") == expected
    assert run("show NTN_TDL_C --delay-spread 5ns --k-factor-db -3dB -o p.csv")[0] == 0
    assert cdp.load_profile("p.csv") == Profile.standard("NTN-TDL-C", 5e-9, k_factor_db=-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("show nothing.csv", "nothing.csv: No such file"),
        ("show TDL-Z", "TDL-A, TDL-B"),
        ("show TDL-A", "needs --delay-spread"),
        ("show TDL-A --delay-spread 100", "seconds"),
        ("show TDL-A --delay-spread 3GHz", "such as 100ns"),
        ("show EPA --delay-spread 100ns", "conflicts"),
        ("show EPA --k-factor-db 3", "--k-factor-db is for"),
        ("show EVA70High", "needs --direction"),
        ("show h.mat", "not text"),
        ("show .", "not an ordinary file"),
        ("show EPA --plot p.docx", ".png"),
        ("show \x1b[2J.csv", "\\x1b[2J"),
        ("fit h.mat", "--subcarrier-spacing"),
        ("fit h.mat --frequencies f", "rx 2, tx 16, subcarrier 1500; check --axes"),
        ("fit h.mat --tap-spacing 1ns --mapping covariance -o p.csv", ".json"),
        ("fit h.mat --frequencies f --tap-spacing 1ns", "conflicts"),
        ("simulate EPA --snr 0:5:30", "START:STOP:STEP"),
        ("simulate EPA --antennas 4", "4x2"),
        ("simulate EPA --modulation 8psk", "bpsk, qpsk"),
        ("simulate EPA --scheduler foo://", "scheduler address"),
        ("simulate EPA --scheduler 4", "scheduler address"),
        ("simulate EPA --workers 0", "--workers"),
        ("simulate EPA -o nowhere/r.csv", "No such folder"),
        ("simulate p.json -o p.json", "also uses"),
        ("simulate EPA --checkpoint h.mat", "left as it is"),
    ],
)
def test_a_mistake_gets_one_line(run, line, message):
    status, out, err = run(line)
    assert status != 0 and out == "" and err.count("\n") == 1 and message in err


@pytest.mark.slow
def test_progress_goes_to_standard_error_on_a_terminal():
    screen, terminal = os.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    line = [*COMMAND, "simulate", "EPA", "--snr", "0", "--json"]
    out = subprocess.run(line, stdout=subprocess.PIPE, stderr=terminal, check=True).stdout
    os.close(terminal)
    shown = os.read(screen, 4096)
    os.close(screen)
    assert b"%|" in shown and json.loads(out)["points"]


def saved_jobs(folder):
    for path in folder.glob("cache/cdp-channel/*.checkpoint"):
        with (
            contextlib.suppress(sqlite3.Error),
            contextlib.closing(sqlite3.connect(path)) as database,
        ):
            return database.execute("SELECT count(*) FROM jobs").fetchone()[0]
    return 0


@pytest.mark.slow
def test_the_same_command_resumes_after_ctrl_c_and_a_kill(run, tmp_path):
    line = "simulate EPA --snr 30 --max-draws 4e5 --json"
    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        before = saved_jobs(tmp_path)
        with subprocess.Popen(
            [*COMMAND, *line.split()],
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while saved_jobs(tmp_path) < before + 2:
                assert process.poll() is None
                time.sleep(0.01)
            process.send_signal(stop)
            assert b"Traceback" not in process.communicate()[1] and process.returncode == status
    resumed = run(f"{line} --workers 2")
    assert saved_jobs(tmp_path) == 0 and resumed == run(line)


@pytest.mark.parametrize(
    "line", ["--help", "fit --help", "show -h", "simulate --help", "--version"]
)
def test_help_loads_nothing_heavy(line):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *line.split()],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and ("examples:" in run.stdout or cdp.__version__ in run.stdout)
    assert not {row.split("|")[-1].strip() for row in run.stderr.splitlines()} & {
        "numpy",
        "torch",
        "tensorflow",
    }


def test_panels_on_the_command_line(run):
    status, out, _ = run("show EPA --xpr 10dB --r-rx-vertical 0.9 -o p.json --plot p.png")
    assert status == 0 and "XPR dB" in out and "r_rx_vertical" in out
    profile = Profile.standard("EPA").replace(xpr=10, r_rx_vertical=0.9)
    arrays = {"rx_array": cdp.Panel(2, 1, np.radians([-45, 45])), "tx_array": cdp.Panel(1, 1, 0.0)}
    line = "simulate p.json --rx-array 2x1:cross --tx-array 1x1 --snr 0 --max-draws 50 -o r.json"
    assert run(line)[0] == 0
    assert cdp.SweepResult.load("r.json") == cdp.sweep(
        {"p.json": profile}, 0, **arrays, max_draws=50
    )
    status, _, error = run(f"{line} --antennas 2x1")
    assert status == 1 and "num_rx_ant=2 conflicts with rx_array" in error
