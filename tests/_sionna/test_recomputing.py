"""Draws that a framework would repeat: in a backward pass, or in a recorded program."""

import keras
import numpy as np
import pytest
from sionna.phy import config, ofdm
from stack import ON_TORCH, gradient, numpy, tensorflow_only, torch_only

import cdp_channel as cdp
from cdp_channel import layers

FLAT = cdp.CorrelationDelayProfile([0], [1])


@pytest.fixture(autouse=True)
def _no_forward_pass_of_another_test():
    if ON_TORCH:
        from cdp_channel._backends.torch import random

        random._forward_draws.clear()


def through(kind):
    """A function that gives `h x` for a new `h`."""
    if kind in ("seeded", "unseeded"):
        layer = layers.CDPFading(FLAT, 1, 150.0, seed=0 if kind == "seeded" else None)
        return lambda x: layer(x)[0]
    channel = cdp.CDPChannel(FLAT)
    model = channel.continuous(5) if kind == "track" else channel
    return lambda x: model(5, 1, 1.0)[0].reshape(5, 1) * x


def slope_and_gain(kind, **options):
    import torch
    from torch.utils.checkpoint import checkpoint

    send, x = (
        through(kind),
        torch.ones(5, 1, dtype=torch.complex64, device=config.device, requires_grad=True),
    )
    gain = sum(checkpoint(lambda x: send(x).abs() ** 2, x, **options) for _ in range(2))
    gain.sum().backward()
    return numpy(x.grad), numpy(gain)


@torch_only
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("kind", ["seeded", "unseeded", "channel"])
def test_the_backward_pass_sees_the_same_channel(kind, reentrant):
    slope, gain = slope_and_gain(kind, use_reentrant=reentrant)
    np.testing.assert_allclose(slope, 2 * gain, atol=1e-4)


@torch_only
def test_what_cannot_be_repeated_is_refused():
    config.seed = 1  # Keys left from before a new seed must not pass for the forward pass's.
    for _ in range(3):
        slope_and_gain("channel", use_reentrant=False)
    config.seed = 1
    with pytest.raises(RuntimeError, match="preserve_rng_state"):
        slope_and_gain("channel", use_reentrant=False, preserve_rng_state=False)
    with pytest.raises(RuntimeError, match=r"track cannot be recomputed.*outside"):
        slope_and_gain("track", use_reentrant=False)


@torch_only
@pytest.mark.parametrize("kind", ["seeded", "channel"])
def test_a_seed_between_two_forward_passes_is_noticed(kind):
    import torch
    from torch.utils.checkpoint import checkpoint

    send, x = (
        through(kind),
        torch.ones(5, 1, dtype=torch.complex64, device=config.device, requires_grad=True),
    )

    def forward():
        torch.manual_seed(0)
        return checkpoint(lambda x: send(x).abs() ** 2, x, use_reentrant=False)

    for _ in range(2):  # A backward pass in between leaves no doubt.
        gain = forward()
        (slope,) = torch.autograd.grad(gain.sum(), x)
        np.testing.assert_allclose(numpy(slope), 2 * numpy(gain), atol=1e-4)
    with pytest.raises(RuntimeError, match="before you set the seed again"):
        (forward() + forward()).sum().backward()


@torch_only
@pytest.mark.parametrize("kind", ["seeded", "channel", "track"])
def test_a_plain_draw_leaves_pytorchs_generator_alone(kind):
    import torch

    send, before = through(kind), torch.get_rng_state()
    send(torch.ones(5, 1, dtype=torch.complex64, device=config.device))
    assert torch.equal(torch.get_rng_state(), before)


@torch_only
@pytest.mark.filterwarnings("ignore:.*(trace|Trace)")
@pytest.mark.parametrize("kind", ["seeded", "channel", "track"])
def test_a_jit_trace_is_refused(kind):
    import torch

    with pytest.raises(ValueError, match=r"would keep one draw.*torch\.compile"):
        torch.jit.trace(
            through(kind), torch.ones(5, 1, dtype=torch.complex64, device=config.device)
        )


@torch_only
def test_an_exported_program_draws_from_its_own_channel_or_from_none():
    import torch

    from cdp_channel._sionna.versions import torch_operators

    block = cdp.OFDMChannel(cdp.CDPChannel(FLAT), ofdm.ResourceGrid(1, 2, 30e3))
    x = torch.ones(3, 1, 1, 1, 2, dtype=torch.complex64, device=config.device)
    program = torch.export.export(block, (x,)).module()
    assert not torch.equal(program(x), program(x))
    handles = list(torch_operators._OWNERS)
    assert min(handles) > 2**32  # They are random, so those of another process are others.
    owners = {handle: torch_operators._OWNERS.pop(handle) for handle in handles}
    try:
        with pytest.raises(ValueError, match=r"another process.*pass the channel's output in"):
            program(x)
    finally:
        torch_operators._OWNERS.update(owners)


def test_a_layer_in_a_remat_scope_has_the_gradient_of_its_own_draw():
    with keras.RematScope("full"):
        send, gains = through("seeded"), []

    def energy(x):
        gains.append(keras.ops.abs(send(x)) ** 2)
        return gains[-1]

    slope = gradient(energy, np.ones((5, 1), np.complex64))
    np.testing.assert_allclose(slope, 2 * numpy(gains[0]), atol=1e-4)


@tensorflow_only
@pytest.mark.parametrize("kind", ["seeded", "channel", "track"])
def test_tensorflow_refuses_to_recompute_a_draw(kind):
    import tensorflow as tf

    layer, channel = layers.CDPFading(FLAT, 1, 9.0, seed=0), cdp.CDPChannel(FLAT)
    model = channel.continuous(5) if kind == "track" else channel

    def send(x):
        return abs(layer(x)[0] if kind == "seeded" else model(5, 1, 1.0)[0][:, 0, 0, 0, 0, 0] * x)

    with pytest.raises(ValueError, match="Draw outside them"):
        gradient(tf.recompute_grad(send), np.ones((5, 1), np.complex64))
