"""Unusual calls and subclasses that work with Sionna's own classes."""

import numpy as np
import pytest
from problems import link
from reference import assert_covariance
from sionna.phy import channel as sc
from sionna.phy import mimo, ofdm
from sionna.phy.channel import tr38901
from stack import ON_TORCH, compiled, numpy, tensor, tensorflow_only, torch_only

import cdp_channel as cdp
from cdp_channel import layers

FLAT = cdp.CorrelationDelayProfile([0], [1])
GRID = ofdm.ResourceGrid(14, 12, 30e3)
MOVING = {"min_speed": 3.0, "max_speed": 40.0, "num_rx_ant": 2}


def ones(*shape):
    return tensor(np.ones(shape, np.complex64))


def test_an_empty_batch_has_sionnas_shapes():
    def shapes(blocks, model):
        options = {"normalize_channel": True, "return_channel": True}
        outputs = [
            *model(0, 3000, 1e3),
            *blocks.OFDMChannel(model, GRID, **options)(ones(0, 1, 1, 14, 12), 0.1),
            *blocks.TimeChannel(model, 1e6, 50, **options)(ones(0, 1, 1, 50), 0.1),
        ]
        return [(tuple(x.shape), x.dtype) for x in outputs]

    ours, theirs = (kind("D", 1e-7, 3e9, **MOVING) for kind in (cdp.TDL, tr38901.TDL))
    assert shapes(cdp, ours) == shapes(sc, theirs)
    if not ON_TORCH:
        assert compiled(lambda size: ours(size, 3, 1e3))(tensor(0))[0].shape[0] == 0


@pytest.mark.parametrize("name", ["k_factor", "mean_power_los"])
def test_a_missing_ray_raises_sionnas_error_and_a_value_error(name):
    with pytest.raises((RuntimeError, AssertionError)) as theirs:
        getattr(tr38901.TDL("A", 1e-7, 3e9), name)
    with pytest.raises(theirs.type, match="needs a Rician tap") as ours:
        getattr(cdp.TDL("A", 1e-7, 3e9), name)
    assert isinstance(ours.value, ValueError)


@torch_only
def test_vmap_gives_independent_or_equal_channels_as_it_is_told():
    import torch

    block = cdp.OFDMChannel(cdp.CDPChannel(FLAT), ofdm.ResourceGrid(1, 1, 30e3))
    x = ones(2, 3, 4000, 1, 1, 1, 1)

    def mapped(outer, inner):
        send = torch.vmap(lambda x: block(x, 1.0), randomness=inner)
        return numpy(torch.vmap(send, randomness=outer)(x)).reshape(6, -1).T

    assert_covariance(mapped("different", "different"), 2 * np.eye(6))
    assert_covariance(mapped("same", "different"), 2 * np.tile(np.eye(3), (2, 2)))
    with pytest.raises(RuntimeError, match="randomness"):
        mapped("error", "error")

    def energy(x):
        return block(x).abs().square().sum()

    slope, value = torch.vmap(torch.func.grad_and_value(energy), randomness="different")(x[0])
    np.testing.assert_allclose(numpy(slope.real.flatten(1).sum(1)), 2 * numpy(value), rtol=1e-4)


@pytest.mark.slow
@tensorflow_only
@pytest.mark.parametrize(
    ("output", "method", "bits", "hard"),
    [("bit", "app", 2, False), ("bit", "maxlog", 4, False), ("symbol", "maxlog", 2, True)],
)
def test_the_detector_takes_a_signature_of_unknown_sizes(output, method, bits, hard):
    import tensorflow as tf

    arguments = output, method, 2, "qam", bits, None, hard, "double"
    ours, theirs = cdp.MLDetector(*arguments), mimo.MaximumLikelihoodDetector(*arguments)
    signature = [tf.TensorSpec([None] * rank, tf.complex128) for rank in (2, 3, 3)]
    traced = tf.function(lambda y, h, s: ours(y, h, s), input_signature=signature, autograph=False)
    for rows in (1, 3):
        y, h, no, _ = link(numpy(ours.constellation()), 20, rows, 2, 10)
        s = np.tile(no * (np.eye(rows, dtype=complex) + 0.3), (20, 1, 1))
        np.testing.assert_allclose(traced(y, h, s), theirs(y, h, s), atol=1e-8)


def test_a_subclass_may_store_its_arguments_before_or_after_they_are_used():
    arguments = {
        **MOVING,
        "carrier_frequency": 3.5e9,
        "rx_corr_mat": np.array([[1, 0.5j], [-0.5j, 1]]),
        "r_tx": cdp.decay(0.9, 0.1),
        "precision": None,
    }

    class Mine(cdp.TDL):
        def __init__(self, **changes):
            for name, value in {**arguments, **changes}.items():
                setattr(self, name, value)
            super().__init__("A", 1e-7, **arguments)
            for name, value in arguments.items():
                setattr(self, name, value)

    assert (Mine().num_rx_ant, Mine().min_speed, Mine().precision) == (2, 3.0, "single")
    for name, value in {"num_rx_ant": 4, "r_tx": 0.3, "precision": "double"}.items():
        with pytest.raises(AttributeError, match=f"{name} cannot be assigned"):
            Mine(**{name: value})
        with pytest.raises(AttributeError, match=f"{name} cannot be assigned"):
            setattr(Mine(), name, value)


@pytest.mark.parametrize("base", [cdp.CDPChannel, layers.CDPFading])
def test_a_subclass_cannot_claim_a_gain_that_its_draws_lack(base):
    class Plain(base):
        pass

    class InTheBody(base):
        gain_db = -30

    class Early(base):
        def __init__(self, *args, **kwargs):
            vars(self)["gain_db"] = -30
            super().__init__(*args, **kwargs)

    for kind in (base, Plain):
        mine = kind(FLAT, num_rx_ant=1)
        mine.gain_db = 0
        for name in ("gain_db", "seed"):
            with pytest.raises(AttributeError, match=f"{name} cannot be assigned"):
                setattr(mine, name, 30)
        assert (mine.gain_db, mine.seed) == (0, None)
    for kind in (InTheBody, Early):
        assert kind(FLAT, num_rx_ant=1, gain_db=-30).gain_db == -30
        with pytest.raises(AttributeError, match="gain_db cannot be assigned"):
            kind(FLAT, num_rx_ant=1)
