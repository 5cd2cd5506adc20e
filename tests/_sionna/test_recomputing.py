"""Activations that are computed again in the backward pass."""

import numpy as np
import pytest
from sionna.phy import config
from stack import numpy, torch_only

import cdp_channel as cdp
from cdp_channel import layers

pytestmark = torch_only
FLAT = cdp.CorrelationDelayProfile([0], [1])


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

    send, x = through(kind), torch.ones(5, 1, dtype=torch.complex64, requires_grad=True)
    gain = sum(checkpoint(lambda x: send(x).abs() ** 2, x, **options) for _ in range(2))
    gain.sum().backward()
    return numpy(x.grad), numpy(gain)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("kind", ["seeded", "unseeded", "channel"])
def test_the_backward_pass_sees_the_same_channel(kind, reentrant):
    slope, gain = slope_and_gain(kind, use_reentrant=reentrant)
    np.testing.assert_allclose(slope, 2 * gain, atol=1e-4)


def test_what_cannot_be_repeated_says_so():
    with pytest.raises(RuntimeError, match=r"track cannot be recomputed.*outside"):
        slope_and_gain("track", use_reentrant=False)
    config.seed = 1  # Keys left from before a new seed must not pass for the forward pass's.
    for _ in range(3):
        slope_and_gain("channel", use_reentrant=False)
    config.seed = 1
    with pytest.warns(RuntimeWarning, match="preserve_rng_state"):
        slope_and_gain("channel", use_reentrant=False, preserve_rng_state=False)
