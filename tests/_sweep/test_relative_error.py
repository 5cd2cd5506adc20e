"""What `relative_error` does to a sweep: its method, its stop, its files and its report."""

import contextlib
import csv
import json
import multiprocessing
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import reference
from distributed import Client, LocalCluster
from scipy.optimize import brentq

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._cli.main import main

SAMPLES = Path(__file__).parents[1] / "samples"
FLAT = Profile([0], [1])
SISO = {"num_rx_ant": 1, "num_tx_ant": 1, "modulation": "bpsk"}
SEVEN_RAYS = Profile(np.arange(7) * 1e-8, 0.8 ** np.arange(7), k_factor=np.inf)
JOB = {
    "profiles": {
        "eva": Profile.standard("EVA", r_rx=0.9, r_tx=cdp.decay(0.8, 0)),
        "mix": cdp.Ensemble([FLAT, Profile([0, 1e-7], [1, 1], 0.5j, [0.5, -0.5], [5, 2])]),
    },
    "snr_db": [0, 30],
    "num_rx_ant": 3,
    "num_tx_ant": 2,
    "relative_error": 0.02,
}


@pytest.fixture(scope="module")
def expected():
    return cdp.sweep(**JOB)


def test_each_point_takes_the_cheaper_method_and_meets_the_target(expected):
    assert expected["ber_method"].tolist() == [["counting", "importance sampling"]] * 2
    assert expected["ber_converged"].all() and not expected["ber_is_upper_limit"].any()
    assert (expected["ber_high"] - expected["ber_low"] <= 0.04 * expected["ber"]).all()
    assert not expected["aimed_draws"][:, 0].any() and (expected["aimed_draws"][:, 1] > 4096).all()
    assert (expected["draws"] >= 2000).all() and (expected["bits"] == 4 * expected["draws"]).all()
    assert (expected["ber"] == expected["bit_errors"] / expected["bits"])[:, 0].all()


def test_the_tuning_runs_draws_enter_no_counted_result():
    result = cdp.sweep(FLAT, 0, **SISO, relative_error=0.05)
    plain = cdp.sweep(FLAT, 0, **SISO, min_draws=result["draws"].item())
    assert result["ber_method"] == "counting" and result["bit_errors"] == plain["bit_errors"]


@pytest.mark.slow
def test_workers_and_dask_give_the_same_result(expected):
    with ThreadPoolExecutor(3) as pool:
        assert cdp.sweep(**JOB, executor=pool) == expected
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert cdp.sweep(**JOB, executor=pool) == expected
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        assert cdp.sweep(**JOB, executor=client) == expected


@pytest.mark.parametrize(
    "lost", ["kind LIKE 'tuning%'", "number > 0", "kind = 'counting'", "rowid % 2", "0"]
)
def test_a_sweep_resumes_whichever_jobs_are_missing(expected, tmp_path, lost):
    cdp.sweep(**JOB, checkpoint=tmp_path / "work")
    with contextlib.closing(sqlite3.connect(tmp_path / "work", isolation_level=None)) as database:
        database.execute(f"DELETE FROM jobs WHERE {lost}")
    assert cdp.sweep(**JOB, checkpoint=tmp_path / "work") == expected


def test_results_are_saved_and_damage_is_named(expected, tmp_path):
    expected.save(tmp_path / "r.json")
    assert cdp.SweepResult.load(tmp_path / "r.json") == expected
    assert cdp.sweep(**expected.settings) == expected
    expected.save(tmp_path / "r.csv")
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()[1:]))
    assert [row["ber_method"] for row in rows] == expected["ber_method"].ravel().tolist()
    for key, value in (("ber_method", "guess"), ("ber_note", 3), ("aimed_draws", "many")):
        document = expected.to_dict()
        document["points"][1][key] = value
        (tmp_path / "r.json").write_text(json.dumps(document))
        with pytest.raises(ValueError, match=f"{key} of point 1"):
            cdp.SweepResult.load(tmp_path / "r.json")


def test_the_stored_files_of_format_3_open(tmp_path):
    result = cdp.SweepResult.load(SAMPLES / "sweep_v3.json")
    assert result["ber_method"].tolist() == [["counting", "importance sampling"]]
    path = shutil.copy(SAMPLES / "sweep_v3.checkpoint", tmp_path)
    with pytest.warns(UserWarning, match="weighted ones are drawn anew"):
        resumed = cdp.sweep(**result.settings, checkpoint=path)
    assert resumed == cdp.sweep(**result.settings, checkpoint=path)
    fresh = cdp.sweep(**result.settings)
    assert resumed["ber"][0, 1] == fresh["ber"][0, 1]
    np.testing.assert_allclose(resumed["ergodic_capacity"], result["ergodic_capacity"], rtol=1e-12)
    np.testing.assert_array_equal(resumed["bit_errors"], result["bit_errors"])
    np.testing.assert_allclose(resumed["ber"], result["ber"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_checkpoint_on_a_full_disk_is_said_to_resume(tmp_path):
    program = (
        "import resource, cdp_channel as cdp\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))\n"
        "cdp.sweep(cdp.CorrelationDelayProfile([0], [1]), range(9), num_rx_ant=1, num_tx_ant=1,"
        " modulation='bpsk', checkpoint='c')"
    )
    run = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert b"The disk may be full" in run.stderr
    assert cdp.sweep(FLAT, range(9), **SISO, checkpoint=tmp_path / "c") == cdp.sweep(
        FLAT, range(9), **SISO
    )


def test_older_results_have_the_new_columns_and_a_point_without_errors_names_the_argument():
    old = cdp.SweepResult.load(SAMPLES / "sweep_v1.json")
    assert (old["ber_method"] == "counting").all() and not old["aimed_draws"].any()
    result = cdp.sweep(FLAT, [0, 100], **SISO, max_draws=5000)
    assert result["ber_converged"].tolist() == [[True, False]]
    assert "relative_error=0.05" in str(result)
    assert "relative_error" not in str(cdp.sweep(FLAT, 0, **SISO, max_draws=5000))


def test_a_point_that_runs_out_of_draws_says_so():
    result = cdp.sweep(FLAT, [-5, 60], **SISO, relative_error=0.001, max_draws=5000)
    assert not result["ber_converged"].any() and result["aimed_draws"].max() == 5000
    assert "fell short of ±0.1% by importance sampling: it reached max_draws" in str(result)
    labels = [text.get_text() for text in cdp.plots.error_rate(result).get_legend().get_texts()]
    assert "fell short" in labels


def test_heavy_tailed_weights_never_converge_however_tight_their_interval():
    result = cdp.sweep(SEVEN_RAYS, [75, 80], **SISO, relative_error=0.9, max_draws=20_000)
    assert not result["ber_converged"].any() and "heavy tail" in str(result)
    assert (result["aimed_draws"] == 20_000).all() and (result["ber"] > 0).all()
    assert (result["ber_high"] >= 1 - 0.05 ** (1 / result["draws"])).all()
    assert np.isnan(result.snr_at(np.sqrt(result["ber"].prod())))
    assert str(result).count("between") == 2
    assert not any(f"{rate:.2e} [" in str(result) for rate in result["ber"][0])
    drawn = np.concatenate([line.get_ydata() for line in cdp.plots.error_rate(result).lines])
    assert np.isin(result["ber_high"], drawn).all() and not np.isin(result["ber"], drawn).any()


def test_where_the_weights_fail_and_errors_can_be_counted_they_are():
    # The vectors on so many subcarriers hold enough errors, and 60 weights are too few to check.
    grid = {"num_subcarriers": 2000, "subcarrier_spacing": 1e6}
    result = cdp.sweep(FLAT, 25, **SISO, **grid, relative_error=0.05, min_draws=2, max_draws=60)
    assert (result["ber_method"], result["draws"], result["aimed_draws"]) == ("counting", 60, 60)
    assert result["ber"] == result["bit_errors"] / result["bits"] and "heavy tail" in str(result)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_nodes": 1000, "search": "tree"}, "max_nodes is set"),
        ({"snr_db": 170}, "at most 160 dB"),
        ({"num_rx_ant": 1024, "num_tx_ant": 2}, "at most 1024 pairs"),
        ({"profiles": cdp.Ensemble([FLAT] * 300), "num_rx_ant": 512}, "more than 1 GiB"),
    ],
)
def test_where_importance_sampling_cannot_serve_the_point_is_counted_and_says_so(options, reason):
    job = {"profiles": FLAT, "snr_db": 60, **SISO, "max_draws": 10, **options}
    result = cdp.sweep(**job, relative_error=0.05)
    assert result["ber_method"] == "counting" and not result["ber_converged"]
    assert reason in result["ber_note"].item() and reason in str(result)


def test_a_rate_below_the_smallest_number_is_an_upper_limit():
    result = cdp.sweep(FLAT.replace(k_factor=np.inf), [27, 40], **SISO, relative_error=0.05)
    assert 0 < result["ber"][0, 0] < 1e-200 and result["ber_is_upper_limit"].tolist() == [[0, 1]]
    assert result["ber_high"][0, 1] == 1e-300 and "below 1e-300" in str(result)


@pytest.mark.filterwarnings("ignore:The SNRs of this sweep are too far apart")
def test_the_snr_at_a_rate_is_that_of_the_closed_form():
    profiles, snrs = [FLAT, FLAT.replace(r_rx=0.9)], [40, 0, 10, 20, 30]
    result = cdp.sweep(profiles, snrs, **{**SISO, "num_rx_ant": 2}, relative_error=0.02)

    def exact(profile, rate):
        link = cdp.constellation("bpsk"), *reference.branches(profile, 2)
        return brentq(lambda snr: reference.one_stream_ber(*link, snr) - rate, 0, 40)

    for rate in (1e-3, 1e-7):  # 5 % of the rate, which is five standard errors, is 0.11 dB.
        np.testing.assert_allclose(
            result.snr_at(rate), [exact(p, rate) for p in profiles], atol=0.11
        )
    assert result.snr_at(ber=result["ber"][0, 0])[0] == pytest.approx(40)
    assert np.isnan(result.snr_at(0.4)).all()
    assert np.isnan(result.snr_at(4e-9)).tolist() == [False, True]


@pytest.mark.filterwarnings("ignore:The SNRs of this sweep are too far apart")
def test_the_snr_at_a_rate_never_rests_on_a_point_without_errors():
    result = cdp.sweep(FLAT, [0, 10, 100], **SISO, max_draws=2000)
    assert 0 < result.snr_at(0.05) < 10 and np.isnan(result.snr_at(0.005))
    with pytest.raises(ValueError, match="ber must lie between 0 and 1"):
        result.snr_at(-6)
    with pytest.raises(ValueError, match="needs a sweep with a modulation"):
        cdp.sweep(FLAT, 0, **{**SISO, "modulation": None}, max_draws=10).snr_at(0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relative_error": 5}, "relative_error must lie between 0 and 1, got 5"),
        ({"relative_error": 1e-300}, "relative_error must be at least"),
        ({"relative_error": 0.05, "modulation": None}, "needs a modulation"),
    ],
)
def test_a_bad_relative_error_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        cdp.sweep(FLAT, 0, **{**SISO, **options})


def test_the_command_prints_the_snr_at_a_rate(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command = "simulate EPA --antennas 1x1 --snr 80,90 --relative-error 5% --snr-at 1e-9,0.1"
    assert main([*command.split(), "--json"]) == 0
    reached, outside = json.loads(capsys.readouterr().out)["snr_at"]
    assert reached["snr_db"] == [pytest.approx(10 * np.log10(0.5e9), abs=0.3)]
    assert outside == {"ber": 0.1, "snr_db": [None]}
    assert main(command.split()) == 0
    assert f"{reached['snr_db'][0]:.2f}" in (text := capsys.readouterr().out)
    assert "outside the curve" in text
    for conflict in ("--target-errors 9", "--modulation none", "--snr-at 3"):
        assert main(f"{command} {conflict}".split()) == 2
