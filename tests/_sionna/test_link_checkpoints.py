"""A checkpoint of `sweep_link` resumes with its own link, and with no other."""

import random
import shutil
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.fec.interleaving import RandomInterleaver
from stack import ON_TORCH, numpy, tensor
from test_sweep_link import SAMPLES, STEERED, draws_twice, flat, make_link, returning, usual_sweep

import cdp_channel as cdp

if ON_TORCH:
    import torch

    OF_THE_FRAMEWORK = {"torch": lambda count: torch.rand(count)}
else:
    import tensorflow as tf

    OF_THE_FRAMEWORK = {
        "tf.random": lambda count: tf.random.uniform([count]),
        "tf's generator": lambda count: tf.random.get_global_generator().uniform([count]),
    }
UNIFORM = {
    "Sionna": lambda count: config.np_rng.random(count),
    "NumPy": lambda count: np.random.rand(count),
    "Python": lambda count: np.array([random.random() for _ in range(count)]),
    "Keras": lambda count: keras.random.uniform([count]),
    "interleaver": lambda count: RandomInterleaver()(
        tensor(np.float32([np.arange(count) / count]))
    )[0],
    **OF_THE_FRAMEWORK,
}


COLUMNS = "examples", "bler", "ber_high"


def noisy(uniform, loss_db=0.0, interference=0.0, calls=None, max_calls=np.inf):
    """It fails if the SINR is below a random need."""

    def make(model):
        def link(batch_size, snr_db):
            if calls is not None:
                calls.append(snr_db)
                if len(calls) > max_calls:
                    raise KeyboardInterrupt
            power = abs(numpy(model(batch_size, 1, 1.0)[0]).ravel()) ** 2
            no = 10 ** ((loss_db - float(snr_db)) / 10) + interference
            fails = power / no < 2 * numpy(uniform(batch_size))
            return 0 * fails[:, None], 1 * fails[:, None]

        return link

    return make


@pytest.mark.parametrize("name", UNIFORM)
def test_a_link_that_draws_from_a_global_generator_resumes(tmp_path, name):
    job = {"snr_db": [-20, 10], "max_examples": 512, "checkpoint": tmp_path / "c"}
    first = cdp.sweep_link(noisy(UNIFORM[name]), flat(), **job)
    assert cdp.sweep_link(noisy(UNIFORM[name]), flat(), **job) == first
    assert cdp.sweep_link(noisy(UNIFORM[name]), flat(), **job | {"checkpoint": None}) == first
    with pytest.raises(ValueError, match="differs in the link of the curve 'link'"):
        cdp.sweep_link(noisy(UNIFORM[name], loss_db=1), flat(), **job)


@pytest.mark.parametrize("name", UNIFORM)
def test_each_batch_gets_new_numbers_and_the_generator_is_left_as_it_was(name):
    seen = []

    def uniform(count):
        seen.append(numpy(UNIFORM[name](count)))
        return seen[-1]

    def draws(disturb):
        keras.utils.set_random_seed(4)
        config.seed = 4
        if not ON_TORCH:
            tf.random.get_global_generator().reset_from_seed(4)
        disturb()
        return numpy(UNIFORM[name](16))

    swept = draws(lambda: cdp.sweep_link(noisy(uniform), flat(), 20, max_examples=512))
    np.testing.assert_array_equal(swept, draws(lambda: None))
    assert len(np.unique(seen, axis=0)) == len(seen) == 4


def test_a_link_with_a_generator_of_its_own_is_not_resumed(tmp_path):
    make, job = noisy(np.random.default_rng(0).random), {"checkpoint": tmp_path / "c"}
    with pytest.warns(UserWarning, match="will not be resumed.*makes other errors each time"):
        first = cdp.sweep_link(make, flat(), 0, **job)
    with pytest.raises(ValueError, match=r"cannot be resumed.*makes other errors each time"):
        cdp.sweep_link(make, flat(), 0, **job)
    assert cdp.SweepResult.load(tmp_path / "c") == first


@pytest.mark.parametrize("options", [{"max_examples": 256}, STEERED], ids=["counted", "steered"])
def test_a_change_that_shows_only_at_the_highest_snr_is_noticed(tmp_path, options):
    job = {"snr_db": [0, 50], "checkpoint": tmp_path / "c", **options}
    cdp.sweep_link(noisy(UNIFORM["Sionna"]), flat(), **job)
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(ValueError, match="other errors on the same draws at 50 dB"):
        cdp.sweep_link(noisy(UNIFORM["Sionna"], interference=1e-4), flat(), **job)
    assert (tmp_path / "c").read_bytes() == before
    with pytest.raises(ValueError, match="not one of sweep"):
        cdp.sweep(flat(), 0, checkpoint=tmp_path / "c")


def test_another_channel_gets_nothing_of_the_saved_one(tmp_path):
    cdp.sweep_link(make_link, flat(), 3, checkpoint=tmp_path / "c")
    other = make_link, flat(gain_db=1), 3
    assert cdp.sweep_link(*other, checkpoint=tmp_path / "c") == cdp.sweep_link(*other)


@pytest.mark.slow
def test_a_checkpoint_survives_a_kill(tmp_path):
    path, calls, all_calls = tmp_path / "link.checkpoint", [], []
    whole = usual_sweep(noisy(UNIFORM["NumPy"], calls=all_calls), checkpoint=tmp_path / "whole")
    program = (
        "import os, test_link_checkpoints as t\n"
        "class Calls(list):\n"
        "    def __len__(self):\n"
        f"        return list.__len__(self) < {len(all_calls)} or os.kill(os.getpid(), 9)\n"
        "t.usual_sweep(t.noisy(t.UNIFORM['NumPy'], calls=Calls()), checkpoint=sys.argv[1])"
    )
    folders = [str(Path(__file__).parent), str(SAMPLES.parent)]
    run = subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path += {folders}\n{program}", path]
    )
    assert run.returncode == -9
    assert usual_sweep(noisy(UNIFORM["NumPy"], calls=calls), checkpoint=path) == whole
    assert len(calls) <= 5  # Four to know the link, and the one that was killed.


def test_the_counts_of_release_0_4_are_kept_and_its_rounds_drawn_anew(tmp_path):
    saved = cdp.SweepResult.load(SAMPLES / "link_sweep_v1.json")
    assert saved["method"].tolist() == [["counting", "steering"]]
    path = shutil.copy(SAMPLES / "link_sweep_v1.checkpoint", tmp_path)
    with pytest.raises(ValueError, match="differs in the link"):
        usual_sweep(returning(lambda a, b: (a, b[::-1])), checkpoint=path)
    resumed = usual_sweep(checkpoint=path)
    assert resumed["bler"][0].tolist() == [saved["bler"][0, 0], usual_sweep()["bler"][0, 1]]
    assert usual_sweep(checkpoint=path) == resumed == cdp.SweepResult.load(path)


def test_the_counts_of_a_search_for_targets_of_release_0_4_are_kept(tmp_path):
    saved = cdp.SweepResult.load(SAMPLES / "link_sweep_v1_targets.json")
    path = shutil.copy(SAMPLES / "link_sweep_v1_targets.checkpoint", tmp_path)
    # A second draw takes the framework's own random numbers, and the sample is TensorFlow's.
    links = {"one draw": make_link} | ({} if ON_TORCH else {"two draws": draws_twice})
    job = saved.settings | {"snr_db": saved.snr_db, "target_bler": None}
    resumed = cdp.sweep_link(links, flat(), **job, checkpoint=path)
    saved = {name: saved[name][: len(links)] for name in (*COLUMNS, "method", "converged")}
    was_counted = (saved["method"] == "counting") & (resumed["method"] == "counting")
    # A point with few failures goes on counting.
    is_whole = was_counted & ((saved["bler"] * saved["examples"] >= 50) | ~saved["converged"])
    assert is_whole.sum() >= 5 * len(links)
    assert (resumed["examples"] >= saved["examples"])[was_counted].all()
    for column in COLUMNS:
        np.testing.assert_array_equal(resumed[column][is_whole], saved[column][is_whole])
