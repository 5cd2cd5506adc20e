"""Draws in worker processes: distinct, and the same on every run."""

import os
import subprocess
import sys

import pytest
from stack import torch_only

SOURCES = """
import multiprocessing, sys, warnings
import keras, numpy as np
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid
import cdp_channel as cdp
from cdp_channel import layers

warnings.simplefilter("ignore")
FLAT = cdp.CorrelationDelayProfile([0], [1])

class Source:
    def __init__(self):
        config.seed = 1
        keras.utils.set_random_seed(1)
        self.channel = cdp.CDPChannel(FLAT, max_doppler_frequency=100)
        self.track = self.channel.continuous(1)
        self.layers = [layers.CDPFading(FLAT, 1, 10.0, seed=seed) for seed in (0, None)]
        self.rare = cdp.CDPChannel(FLAT).with_rare_fades(ResourceGrid(1, 1, 15e3), 0.1)
        seeded = cdp.CDPChannel(FLAT, seed=2).with_rare_fades(ResourceGrid(1, 1, 15e3), 0.1)
        self.layers.append(layers.CDPFading(seeded, snr_db=10.0))

    def __len__(self):
        return 8

    def __getitem__(self, index):
        new = cdp.CDPChannel(FLAT)
        drawn = [model(1, 1, 1e3)[0] for model in (self.channel, self.track, new, self.rare)]
        drawn += [layer(np.ones((1, 1), "complex64"))[1] for layer in self.layers]
        return np.array([np.asarray(a).item() for a in drawn])

def report(first, again):
    print([len(set(column)) for column in np.transpose(first)], np.array_equal(first, again))
"""

LOADER = """
from torch.utils.data import DataLoader

def epochs():
    loader = DataLoader(Source(), None, num_workers=2)
    return [item.numpy() for _ in range(3) for item in loader]

report(epochs(), epochs())

class Batches(keras.utils.PyDataset):
    source, num_batches = Source(), 8
    def __getitem__(self, index):
        x = self.source[index].real[None]
        return x, x

model = keras.Sequential([keras.layers.Identity()])
data = Batches(workers=2, use_multiprocessing=True)
print(len(np.unique([model.predict(data, verbose=0) for _ in range(3)])))

def reseeded(queue):
    config.seed = 5
    queue.put(np.asarray(cdp.CDPChannel(FLAT)(1, 1, 1.0)[0]).item())

queue = multiprocessing.SimpleQueue()
reseeded(queue)
multiprocessing.Process(target=reseeded, args=(queue,)).start()
print(queue.get() == queue.get())
"""

SPAWNED = """
def work(source, queue):
    queue.put(source[0])

if __name__ == "__main__":
    context, first, second = multiprocessing.get_context("spawn"), Source(), Source()
    queues = [context.SimpleQueue() for _ in range(3)]
    for number, (source, queue) in enumerate(zip((first, first, second), queues)):
        if number == 2:
            config.seed = 1
        context.Process(target=work, args=(source, queue)).start()
    a, b, again = (queue.get() for queue in queues)
    report([a, b], [again, b])
"""

AT_THE_TOP = """
source, seeded = Source(), cdp.CDPChannel(FLAT, seed=1)

def work(queue):
    drawn = [*source[0], np.asarray(seeded(1, 1, 1.0)[0]).item()]
    config.seed = 5
    queue.put((drawn, np.asarray(source.channel(1, 1, 1.0)[0]).item()))

if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    queue = context.SimpleQueue()
    for _ in range(2):
        context.Process(target=work, args=(queue,), name="alike").start()
    work(queue)
    drawn, reseeded = zip(*(queue.get() for _ in range(3)))
    print([len(set(column)) for column in np.transpose(drawn)], len(set(reseeded)))
"""


def output(code, folder):
    (folder / "script.py").write_text(SOURCES + code)
    environment = {**os.environ, "CUDA_VISIBLE_DEVICES": ""}  # No forked process can use CUDA.
    command = [sys.executable, folder / "script.py"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=200, env=environment)
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()


@pytest.mark.slow
@torch_only
@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux only")
def test_forked_workers(tmp_path):
    assert output(LOADER, tmp_path) == [f"{[24] * 7} True", "168", "True"]


@pytest.mark.slow
def test_spawned_workers(tmp_path):
    assert output(SPAWNED, tmp_path) == [f"{[2] * 7} True"]


@pytest.mark.slow
def test_spawned_workers_that_run_the_top_of_the_script_again(tmp_path):
    assert output(AT_THE_TOP, tmp_path) == [f"{[3] * 8} 1"]
