"""A track in the framework's own checkpoints."""

from pathlib import Path

import numpy as np
import pytest
from stack import COMPILERS, ON_TORCH, compiled, numpy, torch_only

import cdp_channel as cdp

SAMPLES = Path(__file__).parents[1] / "samples"
CHANNEL = cdp.CDPChannel(
    cdp.CorrelationDelayProfile([0], [1], k_factor=1), max_doppler_frequency=50
)

if ON_TORCH:
    import torch

    def save(track, path):
        torch.save(torch.nn.ModuleDict({"track": track}).state_dict(), f"{path}.pt")

    def restore(track, path):
        torch.nn.ModuleDict({"track": track}).load_state_dict(torch.load(f"{path}.pt"))
else:
    import tensorflow as tf

    def held(track):
        holder = tf.Module()
        holder.track = track
        return tf.train.Checkpoint(holder=holder, track=track)

    def save(track, path):
        held(track).write(str(path))

    def restore(track, path):
        held(track).read(str(path)).assert_consumed()


def test_a_track_resumes(tmp_path):
    track, other = CHANNEL.continuous(3), CHANNEL.continuous(3)
    track(3, 5, 1e3)
    save(track, tmp_path / "state")
    expected = numpy(track(3, 4, 1e3)[0])
    restore(other, tmp_path / "state")
    np.testing.assert_array_equal(numpy(other(3, 4, 1e3)[0]), expected)
    with pytest.raises((RuntimeError, ValueError), match="shape"):
        restore(CHANNEL.continuous(2), tmp_path / "state")


def test_state_with_the_64_waves_of_release_0_4_resumes_in_a_default_track(tmp_path):
    channel = cdp.CDPChannel(cdp.CorrelationDelayProfile([0], [1]), max_doppler_frequency=50)
    old, new = channel.continuous(3, num_sinusoids=64), channel.continuous(3)
    save(old, tmp_path / "state")
    restore(new, tmp_path / "state")
    for mode in [mode for mode in COMPILERS if mode != "inductor"] or [None]:
        found = compiled(lambda: new(3, 4, 1e3)[0], mode)()
        np.testing.assert_allclose(numpy(found), numpy(old(3, 4, 1e3)[0]), atol=1e-5)


def test_the_stored_state_of_format_1_opens():
    # Eight waves and a ray, each of weight 1, at 0, 10, ..., 80 Hz, after 25 steps at 1 kHz.
    track = CHANNEL.continuous(1, num_sinusoids=8)
    restore(track, SAMPLES / "track_v1")
    waves = np.exp(2j * np.pi * np.outer([25, 26], np.arange(9) / 100))
    expected = waves[:, :8].sum(1) / np.sqrt(8) + waves[:, 8]
    np.testing.assert_allclose(numpy(track(1, 2, 1e3)[0]).ravel(), expected, atol=1e-6)


@torch_only
def test_empty_state_loads_and_partial_or_newer_state_does_not():
    track = CHANNEL.continuous(1)
    state = track.state_dict()
    assert not any(track.load_state_dict({}))
    with pytest.raises(RuntimeError, match=r"Missing.*clock"):
        track.load_state_dict({key: state[key] for key in state if key != "clock"})
    with pytest.raises(RuntimeError, match=r"version 2.*newer"):
        track.load_state_dict({**state, "format_version": torch.tensor([2])})
