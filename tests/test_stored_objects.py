"""Pickles and checkpoints that release 0.2 wrote. They name private modules and attributes."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from stack import ON_TORCH, numpy

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile

SAMPLES = Path(__file__).parent / "samples"

PROFILE = Profile([0, 5e-8], [3, 1], 0.3j, [0.9, 0.1], [2, 0], r_rx_vertical=0.5, xpr=6)


def unpickled(name):
    return pickle.loads((SAMPLES / f"{name}_0.2.pickle").read_bytes())


def test_pickled_profiles_open():
    plain, standard, with_matrices = unpickled("profiles")
    assert plain == PROFILE
    assert standard == Profile.standard("TDL-C300")
    assert numpy(cdp.CDPChannel(standard).delay_spread) == np.float32(300e-9)  # Not the rms one.
    assert with_matrices == cdp.load_profile(SAMPLES / "profile_v2_matrices.json")


def test_a_pickled_ensemble_opens():
    ensemble = unpickled("ensemble")
    assert ensemble == cdp.Ensemble([PROFILE, Profile.standard("EPA")], weights=[3, 1])
    assert ensemble.num_taps == 7


def test_a_pickled_panel_opens():
    assert unpickled("panel") == cdp.Panel(2, 4, (0.0, np.pi / 2))


def test_a_pickled_fit_opens():
    # The matrices were exponential, with coefficients of 0.5 to transmit and 0.8 to receive.
    fit = unpickled("fit")
    assert fit.ok and fit.capacity_error < 1e-9 and fit.shape == {"rx": 2, "tx": 2}
    assert (fit.profile.r_tx[0], fit.profile.r_rx[0]) == pytest.approx((0.5, 0.8))
    assert str(fit).startswith("Fit ok: 1 taps from two matrices")


def test_a_pickled_sweep_result_opens():
    result, saved = unpickled("sweep"), cdp.SweepResult.load(SAMPLES / "sweep_v2.json")
    assert result == saved and str(result) == str(saved)
    assert result.settings == saved.settings


def seeded_blocks(seed):
    from sionna.phy import ofdm

    class OwnCall(cdp.CDPChannel):
        """The blocks leave a model with a call of its own to Sionna's code."""

        def __call__(self, *args):
            return super().__call__(*args)

    grid = ofdm.ResourceGrid(2, 4, 30e3)
    profile = Profile([0], [1])
    return {
        "ofdm": cdp.OFDMChannel(cdp.CDPChannel(profile, seed=seed), grid),
        "time": cdp.TimeChannel(cdp.CDPChannel(profile, seed=seed), 1e6, 8),
        "other": cdp.OFDMChannel(OwnCall(profile, seed=seed), grid),
    }


def outputs(blocks):
    on_grid = np.ones((1, 1, 1, 2, 4), np.complex64)
    inputs = {"ofdm": on_grid, "time": on_grid.reshape(1, 1, 1, 8), "other": on_grid}
    return {name: numpy(block(inputs[name])) for name, block in blocks.items()}


def test_the_checkpoint_of_blocks_opens():
    # Each channel had the seed 5, and had been called once.
    expected, restored = seeded_blocks(5), seeded_blocks(6)
    outputs(expected)
    if ON_TORCH:
        import torch

        torch.nn.ModuleDict(restored).load_state_dict(torch.load(SAMPLES / "blocks_v1.pt"))
    else:
        import tensorflow as tf

        del expected["other"], restored["other"]  # Sionna's own blocks save nothing here.
        tf.train.Checkpoint(**restored).read(str(SAMPLES / "blocks_v1")).assert_consumed()
    np.testing.assert_equal(outputs(restored), outputs(expected))
