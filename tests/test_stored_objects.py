"""Pickles and checkpoints of each release. They name private modules and attributes."""

import json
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


def test_pickled_objects_of_release_0_3_open():
    saved = pickle.loads((SAMPLES / "objects_0.3.pickle").read_bytes())
    assert saved["profile"] == Profile([0, 2e-7], [3, 1], 0.5, 0.8j, [2, 0])
    assert saved["panel"] == cdp.Panel(2, 1, (0.0, 1.5))
    assert saved["ensemble"] == cdp.load_profile(SAMPLES / "ensemble_v1_paths_v3.json")
    assert saved["sweep"] == cdp.SweepResult.load(SAMPLES / "sweep_v3.json")
    assert str(saved["fit"]).startswith("Fit ok: 2 taps")


def test_a_channel_of_format_2_and_a_model_of_format_3_open():
    import keras

    train = cdp.high_speed_train(300, 2, 80, 750)
    channel = cdp.CDPChannel.from_config(json.loads((SAMPLES / "channel_v2.json").read_text()))
    assert (channel.doppler_shift, channel.doppler_tolerance) == (train, 1e-9)
    assert cdp.layers.Mapper  # The layers must be imported.
    model = keras.saving.load_model(SAMPLES / "model_v3.keras")
    assert (model.get_layer("fade").doppler_shift, model.get_layer("detect").snr_db) == (train, 7)
    np.testing.assert_allclose(model.get_layer("map").points, [1, 1j, -1j, -1], atol=1e-6)
    bits = np.random.default_rng(0).integers(2, size=(8, 3, 2, 2)).astype(np.float32)
    llrs, log_bounds = map(numpy, model(bits))
    assert ((llrs > 0) == bits).all() and (log_bounds < 0).all()


def test_a_channel_of_format_3_and_a_model_of_format_4_open():
    import keras

    channel = cdp.CDPChannel.from_config(json.loads((SAMPLES / "channel_v3.json").read_text()))
    assert (channel.max_doppler_frequency, channel.doppler_tolerance) == (10, None)
    assert cdp.layers.Mapper
    model = keras.saving.load_model(SAMPLES / "model_v4.keras")
    (snr_db,) = model.trainable_weights
    snr_db.assign(60.0)
    assert model.get_layer("fade").snr_db == model.get_layer("detect").snr_db == 60
    bits = np.random.default_rng(0).integers(2, size=(8, 2, 2)).astype(np.float32)
    assert ((numpy(model(bits)) > 0) == bits).all()


def test_a_model_that_todays_defaults_would_change_or_refuse_opens_as_it_was():
    """It has a real `Input`, seven axes with no layout, and `xpr` with no panel."""
    import keras

    assert cdp.layers.Mapper
    model = keras.saving.load_model(SAMPLES / "model_v2_old_defaults.keras")
    assert model.get_layer("fade").doppler_tolerance == 1e-4
    assert model.get_layer("detect").max_nodes == 2**24
    assert model.get_layer("capacity").layout == "matrix"
    decided, rates = model(np.ones((2, 1, 1, 3, 4, 1), np.float32))
    assert numpy(rates).shape == (2, 1, 1, 3, 4) and not numpy(decided).any()
