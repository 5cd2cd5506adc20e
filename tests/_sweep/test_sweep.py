import contextlib
import cProfile
import csv
import json
import multiprocessing
import os
import pickle
import pstats
import shutil
import signal
import sqlite3
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import reference
from distributed import Client, LocalCluster
from scipy import integrate, special, stats

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._sweep.problems.profiles.prepared import PreparedProfile
from cdp_channel._sweep.problems.profiles.settings import Settings, checked_settings

SAMPLES = Path(__file__).parents[1] / "samples"
FLAT = Profile([0], [1])
SISO = {"num_rx_ant": 1, "num_tx_ant": 1}
JOB = {
    "profiles": {"=a": Profile.standard("EVA", r_rx=0.9), "b": FLAT},
    "snr_db": [5, 30],
    "num_rx_ant": 2,
    "num_tx_ant": 2,
    "num_subcarriers": 64,
    "subcarrier_spacing": 1e5,
    "max_draws": 20_000,
}


@pytest.fixture(scope="module")
def expected():
    return cdp.sweep(**JOB)


@pytest.mark.slow
@pytest.mark.parametrize("subcarriers", [1, 32])
def test_intervals_cover_the_closed_forms(subcarriers):
    # Over one tap all subcarriers fade together, so counting bits would give far too little.
    grid = {"num_subcarriers": subcarriers, "subcarrier_spacing": 1e4} if subcarriers > 1 else {}
    runs, snr = 200, 10**1.5
    result = cdp.sweep([FLAT] * runs, 15, **SISO, **grid, max_draws=800)
    truths = {
        "ergodic_capacity": reference.rayleigh_capacity(snr),
        "outage_capacity": np.log2(1 - snr * np.log(0.9)),
        "ber": reference.rayleigh_ber(snr / 2),
    }
    for name, truth in truths.items():
        low, high = result[f"{name}_low"], result[f"{name}_high"]
        assert np.sum((low <= truth) & (truth <= high)) >= stats.binom.ppf(1e-4, runs, 0.95)
        assert np.median(high - low) < 1.5 * 2 * 1.96 * result[name].std()
        reference.assert_mean(result[name], truth)


def test_several_antennas_meet_the_closed_form():
    result = cdp.sweep(
        FLAT, 3, num_rx_ant=3, num_tx_ant=1, modulation="bpsk", confidence=0.9999, min_draws=10**5
    )
    gain, snr = stats.gamma(3).pdf, 10**0.3
    rate = integrate.quad(lambda g: gain(g) * special.erfc(np.sqrt(snr * g)) / 2, 0, 60)[0]
    assert result["ber_low"] < rate < result["ber_high"]
    assert result["ber_union_bound"] == pytest.approx(rate)


def test_a_point_stops_at_its_target_or_its_budget(expected):
    assert (expected["bit_errors"][:, 0] >= 500).all() and (expected["draws"][:, 0] < 20_000).all()
    assert ((expected["draws"][:, 1] == 20_000) | (expected["bit_errors"][:, 1] >= 500)).all()
    silent = cdp.sweep(FLAT, 100, **SISO, max_draws=1000)
    assert silent["ber_is_upper_limit"] and silent["draws"] == 1000
    assert silent["ber_high"] == pytest.approx(1 - 0.05 ** (1 / 1000))
    assert "< 2.99e-03 (no errors)" in str(silent)


@pytest.mark.slow
def test_threads_and_processes_give_the_same_result(expected):
    with ThreadPoolExecutor(3) as pool:
        assert cdp.sweep(**JOB, executor=pool) == expected
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert cdp.sweep(**JOB, executor=pool) == expected
    assert cdp.sweep(**{**JOB, "snr_db": 5}, seed=1)["ber"][0, 0] != expected["ber"][0, 0]


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_result(expected):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        processes = client.run(os.getpid)
        with ThreadPoolExecutor(1) as background:
            running = background.submit(cdp.sweep, **JOB, executor=client)
            while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
                assert not running.done()
                time.sleep(0.005)
            os.kill(processes[busy[0]], signal.SIGKILL)
            assert running.result() == expected
        assert cdp.sweep(**JOB, executor=cluster.scheduler_address) == expected


@pytest.mark.slow
@pytest.mark.parametrize("restarted", [False, True])
def test_a_cluster_without_workers_and_a_lost_scheduler_are_explained(tmp_path, restarted):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=0, protocol="tcp", **options) as cluster,
        Client(cluster.scheduler_address, timeout=1) as client,
        ThreadPoolExecutor(1) as background,
        pytest.warns(UserWarning, match="has no workers.*dask worker tcp") as caught,
    ):
        running = background.submit(cdp.sweep, **JOB, executor=client, checkpoint=tmp_path / "work")
        while not (caught.list or running.done()):
            time.sleep(0.05)
        client.restart(wait_for_workers=False) if restarted else cluster.close()
        with pytest.raises(ConnectionError, match=r"lost or restarted.*checkpoint.*resumes"):
            running.result(30)


def without_workers():
    """An executor that refuses any job, so that all must come from the checkpoint."""
    with ThreadPoolExecutor(1) as closed:
        return closed


def test_a_checkpoint_of_format_1_keeps_its_work_as_it_grows(tmp_path):
    result = cdp.SweepResult.load(SAMPLES / "sweep_v1.json")
    path = shutil.copy(SAMPLES / "sweep_v1.checkpoint", tmp_path)
    with pytest.raises(ValueError, match=r"lists no finished points\. Resume it with sweep"):
        cdp.SweepResult.load(path)
    job = {**result.settings, "snr_db": [0, *result.snr_db]}
    grown = cdp.sweep(**job, checkpoint=path)
    np.testing.assert_array_equal(grown["ergodic_capacity"][:, 1:], result["ergodic_capacity"])
    assert cdp.sweep(**job, checkpoint=path, executor=without_workers()) == grown
    assert cdp.SweepResult.load(path) == grown


@pytest.mark.slow
def test_saved_jobs_are_used_and_other_settings_are_refused(expected, tmp_path):
    path = tmp_path / "work"
    cdp.sweep(**JOB, checkpoint=path)
    before = path.read_bytes()
    for change in ({"seed": 1}, {"modulation": "bpsk"}, {"num_rx_ant": 3}, {"rate": 2}):
        with pytest.raises(ValueError, match=f"differs in {next(iter(change))}"):
            cdp.sweep(**{**JOB, **change}, checkpoint=path)
    assert cdp.sweep(**JOB, checkpoint=path, executor=without_workers()) == expected
    assert path.read_bytes() == before


def jobs_in(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return set(database.execute("SELECT curve, kind, snr_db, number, digest FROM jobs"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"snr_db": [40, 0, 10]},
        {"profiles": {"new": FLAT.replace(r_rx=0.5), "renamed": FLAT}},
        {"relative_error": 0.01},
        {"max_draws": 100_000, "relative_error": 0.002},
        {"confidence": 0.99},
    ],
    ids=str,
)
def test_a_checkpoint_serves_a_call_that_asks_for_more(tmp_path, change):
    link = {"num_rx_ant": 2, "num_tx_ant": 1, "rate": 1, "max_draws": 40_000}
    job = {"profiles": FLAT, "snr_db": [0, 40], **link, "relative_error": 0.1}
    cdp.sweep(**job, checkpoint=tmp_path / "grown")
    first = jobs_in(tmp_path / "grown")
    fresh = cdp.sweep(**job | change, checkpoint=tmp_path / "fresh")
    kept = first & jobs_in(tmp_path / "fresh")
    assert {key[1:3] for key in kept} >= {
        ("counting", 0),
        ("tilting", 40),
        ("round of an outage", 40),
    }
    with cProfile.Profile() as calls:
        assert cdp.sweep(**job | change, checkpoint=tmp_path / "grown") == fresh
    counts = {name: n for (_, _, name), (n, *_) in pstats.Stats(calls).stats.items()}
    assert counts["_at_once"] == len(jobs_in(tmp_path / "fresh") - first)


def test_a_changed_profile_gets_nothing_of_the_saved_one(tmp_path):
    job = {"snr_db": 5, "num_rx_ant": 2, "num_tx_ant": 1, "max_draws": 2000}
    cdp.sweep(FLAT, **job, checkpoint=tmp_path / "c")
    other = FLAT.replace(r_rx=0.9)
    assert cdp.sweep(other, **job, checkpoint=tmp_path / "c") == cdp.sweep(other, **job)


@pytest.mark.slow
def test_the_finished_points_of_a_checkpoint_are_read_while_it_runs(expected, tmp_path):
    seen = []

    class Watching(ThreadPoolExecutor):
        def submit(self, *arguments):
            seen.append(cdp.SweepResult.load(tmp_path / "c"))
            return super().submit(*arguments)

    with Watching(1) as pool:
        cdp.sweep(**JOB, executor=pool, checkpoint=tmp_path / "c")
    assert str(seen[0]) == "No point is finished." and np.isnan(seen[0]["ber"]).all()
    partial = seen[-1]
    is_done = partial["draws"] > 0
    assert 0 < is_done.sum() < 4 and "have not been run" in str(partial)
    np.testing.assert_array_equal(partial["ber"], np.where(is_done, expected["ber"], np.nan))
    partial.save(tmp_path / "r.json")
    assert cdp.SweepResult.load(tmp_path / "r.json") == partial
    for plot in (cdp.plots.error_rate, cdp.plots.capacity, cdp.plots.capacity_distribution):
        assert plot(partial).lines
    assert cdp.SweepResult.load(tmp_path / "c") == expected


@pytest.mark.parametrize("content", [b"x", b"my notes\n" * 100, None])
def test_another_file_is_never_overwritten(tmp_path, content):
    path = tmp_path / "other"
    if content is None:
        database = sqlite3.connect(path)
        database.execute("CREATE TABLE mine (x)")
        database.close()
    else:
        path.write_bytes(content)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="cannot serve as a checkpoint"):
        cdp.sweep(FLAT, 0, **SISO, checkpoint=path)
    assert path.read_bytes() == before


def test_results_are_saved_with_their_settings(expected, tmp_path):
    expected.save(tmp_path / "r.json")
    loaded = cdp.SweepResult.load(tmp_path / "r.json")
    assert loaded == expected and loaded.settings["profiles"] == JOB["profiles"]
    expected.save(tmp_path / "r.csv")
    first, *lines = (tmp_path / "r.csv").read_text().splitlines()
    head, rows = json.loads(first[1:]), list(csv.DictReader(lines))
    assert (head["cdp_channel_version"], head["settings"]) == (
        cdp.__version__,
        expected.to_dict()["settings"],
    )
    assert [row["profile"] for row in rows] == ["'=a", "'=a", "b", "b"]
    assert [float(row["ber_high"]) for row in rows] == expected["ber_high"].ravel().tolist()


@pytest.mark.parametrize("name", ["a,+SUM(1)", "-1;=2", "@x\n=1", "\x1b[2J"])
def test_a_name_stays_text(name, tmp_path):
    result = cdp.sweep({name: FLAT}, 0, **SISO, max_draws=10)
    result.save(tmp_path / "r.csv")
    lines = (tmp_path / "r.csv").read_text().splitlines()
    assert json.loads(lines[0][1:])["settings"]["profiles"][0]["name"] == name
    assert not any(cell.startswith(tuple("=+-@")) for row in csv.reader(lines) for cell in row)
    assert all(line.isprintable() for line in [*lines, *str(result).split("\n")])


def test_the_stored_files_of_format_1_open(tmp_path):
    result = cdp.SweepResult.load(SAMPLES / "sweep_v1.json")
    assert result["ber_low"][0, 0] < reference.rayleigh_ber(5) < result["ber_high"][0, 0]
    path = shutil.copy(SAMPLES / "sweep_v1.checkpoint", tmp_path)
    resumed = cdp.sweep(**result.settings, checkpoint=path, executor=without_workers())
    for column in ("draws", "bit_errors", "ergodic_capacity", "capacity_percentiles"):
        np.testing.assert_allclose(resumed[column], result[column], rtol=1e-12)
    (tmp_path / "new.json").write_text(json.dumps({**result.to_dict(), "version": 6}))
    with pytest.raises(ValueError, match="newer"):
        cdp.SweepResult.load(tmp_path / "new.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_subcarriers": 8}, "subcarrier_spacing"),
        ({"snr_db": []}, "profiles × SNRs"),
        ({"snr_db": [1, 1]}, "different"),
        ({"profiles": "TDL-A"}, "CorrelationDelayProfile"),
        ({"modulation": "qam64", "num_tx_ant": 17}, "modulation=None"),
        ({"confidence": 95}, "confidence"),
        ({"executor": 4}, "executor"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cdp.sweep(**{"profiles": FLAT, "snr_db": 0, **SISO, **options})


def test_both_searches_give_one_result():
    options = {"num_rx_ant": 3, "num_tx_ant": 3, "modulation": "qam16", "max_draws": 500}
    tree, tensor = (cdp.sweep(FLAT, 15, **options, search=name) for name in ("tree", "tensor"))
    assert tree == tensor and tree["bit_errors"].all() and not tree["over_budget"].any()


def test_vectors_over_the_budget_are_reported_and_saved(tmp_path):
    # With all antennas alike, no vector is done within the budget.
    options = {"num_rx_ant": 4, "num_tx_ant": 4, "modulation": "qam256", "max_draws": 30}
    with pytest.warns(RuntimeWarning, match="30 of 30 vectors exceeded the budget of 20 nodes"):
        result = cdp.sweep(
            FLAT.replace(r_rx=1), 30, **options, max_nodes=20, checkpoint=tmp_path / "c"
        )
    assert result["over_budget"] == 30 and "30 vectors exceeded" in str(result)
    result.save(tmp_path / "r.json")
    assert cdp.SweepResult.load(tmp_path / "r.json") == result
    with pytest.raises(ValueError, match="differs in max_nodes"):
        cdp.sweep(FLAT.replace(r_rx=1), 30, **options, checkpoint=tmp_path / "c")


def test_the_stored_files_of_format_2_open(tmp_path):
    result = cdp.SweepResult.load(SAMPLES / "sweep_v2.json")
    settings = result.settings
    assert settings["profiles"]["profile"] == cdp.Ensemble([FLAT, FLAT.replace(xpr=4)])
    assert (settings["rx_array"], settings["max_nodes"]) == (cdp.Panel(slants=(0, 1)), 1000)
    path = shutil.copy(SAMPLES / "sweep_v2.checkpoint", tmp_path)
    resumed = cdp.sweep(**settings, checkpoint=path, executor=without_workers())
    for column in ("draws", "bit_errors", "over_budget"):
        np.testing.assert_array_equal(resumed[column], result[column])


def test_a_sweep_takes_panels():
    # With no leak between two polarisations, the channel is two Rayleigh links side by side.
    panel = cdp.Panel(slants=(0, np.pi / 2))
    result = cdp.sweep(
        FLAT.replace(xpr=np.inf), 10, rx_array=panel, tx_array=panel, confidence=0.999
    )
    capacity, ber = 2 * reference.rayleigh_capacity(10), reference.rayleigh_ber(5)
    assert result["ergodic_capacity_low"] < capacity < result["ergodic_capacity_high"]
    assert result["ber_low"] < ber < result["ber_high"]
    assert ber < result["ber_union_bound"] < 3 * ber and cdp.sweep(**result.settings) == result


@pytest.mark.parametrize("k_factor", [0, [3, 0, 0, np.inf], [np.inf] * 4])
@pytest.mark.parametrize("panels", [False, True])
def test_one_subcarrier_is_the_sum_of_the_taps(k_factor, panels):
    r_tx, r_rx = [0.9j, 0.9j, -0.5, 1], [0.95, 0.9 + 0.3j, 0.8j, 0]
    powers = [0.9, 0.7, 0.2, 0.5]
    profile = Profile(np.arange(4) * 1e-7, powers, r_tx, r_rx, k_factor, normalize=False)
    ends = {"num_rx_ant": 3, "num_tx_ant": 2}
    if panels:
        profile = profile.replace(xpr=5)
        ends = {"rx_array": cdp.Panel(1, 2, slants=(0, 1)), "tx_array": cdp.Panel(slants=(0, 1.5))}
    draws = 40_000
    result = cdp.sweep(profile, 15, **ends, modulation=None, max_draws=draws)
    a, _ = cdp.sample_cir(profile, draws, **ends, seed=1)
    rates = reference.log_det_capacity(a[:, 0, :, 0, :, :, 0].sum(-1), 15)
    error = reference.SIGMAS * np.sqrt(2 / draws)
    assert abs(result["ergodic_capacity"] - rates.mean()) < error * rates.std()
    below = np.mean(rates[:, None] < result["capacity_percentiles"][0, 0], 0)
    np.testing.assert_allclose(below, np.arange(1, 100) / 100, atol=error / 2)


@pytest.mark.slow
def test_an_ensembles_tables_are_built_once_in_a_process():
    mix = cdp.Ensemble([Profile.standard("EVA", r_rx=r) for r in (0, 0.5)])
    job = {**JOB, "profiles": mix, "min_draws": 20_000}
    with cProfile.Profile() as calls:
        result = cdp.sweep(**job)
    counts = {name: n for (_, _, name), (n, *_) in pstats.Stats(calls).stats.items()}
    assert counts["run_counting"] > 4 and counts["alias_table"] == 1
    assert counts["describe_links"] == 2  # The second is for the union bound.
    # A worker gets a pickle with every piece.
    profile = PreparedProfile(checked_settings(Settings(**result.settings)), "profile")
    first, second = (pickle.loads(pickle.dumps(profile)) for _ in range(2))
    assert first.generator is second.generator


CUT_SHORT = {
    "profiles": FLAT.replace(r_rx=0.9, r_tx=0.9),
    "snr_db": 10,
    "num_rx_ant": 3,
    "num_tx_ant": 3,
    "modulation": "qam16",
    "max_draws": 300,
    "max_nodes": 2,
}


@pytest.mark.filterwarnings("ignore:.*exceeded the budget")
def test_with_a_budget_the_search_is_saved_and_must_agree(tmp_path):
    results = {
        name: cdp.sweep(**CUT_SHORT, search=name, checkpoint=tmp_path / name)
        for name in ("tree", "tensor")
    }
    assert results["tree"]["ber"] > results["tensor"]["ber"]
    for name, other in (("tree", "tensor"), ("tensor", "tree")):
        results[name].save(tmp_path / "r.json")
        assert cdp.sweep(**cdp.SweepResult.load(tmp_path / "r.json").settings) == results[name]
        with pytest.raises(ValueError, match="differs in search"):
            cdp.sweep(**CUT_SHORT, search=other, checkpoint=tmp_path / name)
    assert cdp.sweep(**CUT_SHORT, checkpoint=tmp_path / "tree") == results["tree"]


@pytest.mark.filterwarnings("ignore:.*exceeded the budget")
def test_a_checkpoint_of_format_2_resumes_with_the_search_that_filled_it(tmp_path):
    paths = {
        name: shutil.copy(SAMPLES / f"sweep_v2_{name}.checkpoint", tmp_path)
        for name in ("tree", "tensor")
    }
    job = {**CUT_SHORT, "snr_db": [10, 12]}  # The samples hold the first point only.
    with pytest.raises(ValueError, match="differs in search"):
        cdp.sweep(**job, search="tensor", checkpoint=paths["tree"])
    for name, path in paths.items():
        resumed = cdp.sweep(**job, search=name, checkpoint=path)
        assert resumed["over_budget"].all() == resumed["over_budget"].any() == (name == "tree")
    with pytest.raises(ValueError, match="differs in search"):
        cdp.sweep(**job, search="tree", checkpoint=paths["tensor"])


def test_points_of_ones_own_meet_a_brute_force_and_are_saved(tmp_path):
    link = {"num_rx_ant": 2, "num_tx_ant": 2, "confidence": 0.9999, "min_draws": 20_000}
    result = cdp.sweep(FLAT, 12, **link, modulation=reference.PSK8, checkpoint=tmp_path / "c")
    rng = np.random.default_rng(0)
    errors = reference.counted_errors(
        rng, reference.gaussian(rng, 20_000, 2, 2), reference.PSK8, 12
    )
    reference.assert_mean(errors, result["ber"], slack=(result["ber_high"] - result["ber"]).item())
    result.save(tmp_path / "r.json")
    loaded = cdp.SweepResult.load(tmp_path / "r.json")
    assert cdp.sweep(**loaded.settings, checkpoint=tmp_path / "c") == result == loaded
    assert "8-point MLD" in str(loaded) and loaded["ber_union_bound"] > loaded["ber"]
    assert "8-point" in cdp.plots.error_rate(loaded).get_title()


def test_points_that_have_a_name_get_it_and_others_are_checked():
    job = {"profiles": FLAT, "snr_db": 5, **SISO, "max_draws": 100}
    assert cdp.sweep(**job, modulation=cdp.constellation("qpsk")) == cdp.sweep(**job)
    with pytest.warns(UserWarning, match=r"energy of 4.*\+6.0 dB.*divide them by 2"):
        cdp.sweep(**job, modulation=[2, -2])
    for points, message in (
        ([1, 1j, -1], "power of 2"),
        ([0, 0], "energy"),
        ([1, np.nan], "finite"),
    ):
        with pytest.raises(ValueError, match=f"modulation must.*{message}"):
            cdp.sweep(**job, modulation=points)


@pytest.mark.slow
def test_a_clients_executor_gets_as_many_pieces_as_the_client(expected):
    from cdp_channel._sweep.engine.executors import open_executor

    options = {"processes": False, "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=37, **options) as cluster,
        Client(cluster) as client,
    ):
        for executor in (client, client.get_executor()):
            with open_executor(executor, None) as (_, num_slots):
                assert num_slots() == 2 * 37
        assert cdp.sweep(**JOB, executor=client.get_executor()) == expected
