"""Half precision around the package, and devices without double precision."""

import keras
import numpy as np
import pytest
from reference import gaussian
from sionna.phy import config, ofdm
from stack import numpy, torch_only

import cdp_channel as cdp
from cdp_channel import layers

pytestmark = torch_only
PROFILE = cdp.CorrelationDelayProfile.standard("TDL-D", 1e-7, r_tx=0.3j, r_rx=0.8)
WEAK = {"num_rx_ant": 2, "num_tx_ant": 2, "gain_db": -140, "max_doppler_frequency": 300}


def every_entry(device="cpu"):
    """The result of each public entry on single-precision input."""
    import torch

    config.seed = 1
    rng = np.random.default_rng(0)
    y, h, large = (
        torch.as_tensor(gaussian(rng, *shape, dtype=np.complex64)).to(device)
        for shape in ((6, 2), (6, 2, 2), (3, 9, 9))
    )
    s = torch.eye(2, dtype=torch.complex64).to(device)
    channel, grid = cdp.CDPChannel(PROFILE, **WEAK, device="cpu"), ofdm.ResourceGrid(3, 8, 30e3)
    track = channel.continuous(2).to(device)
    return [
        *channel.to(device)(2, 3, 1e4),
        channel.frequency_response(2, grid),
        *track(2, 3, 1e4),
        cdp.capacity(large, 10.0),
        cdp.ergodic_capacity(h, [0.0, 10.0], water_filling=True),
        cdp.outage_capacity(h, 10.0, 0.4),
        cdp.ml_detect(y, h, "qam16", 0.1, output="llr"),
        cdp.MLDetector("bit", "app", 2, "qam", 2).call(y, h, s),
        *layers.CDPFading(PROFILE, 2, 10.0, seed=0).call(y),
        *layers.CDPFading(PROFILE, 2, 10.0, seed=0, trainable_correlation=True).call(y),
        layers.Capacity(10.0).call(h),
        layers.MLDUnionBound("qpsk", 10.0).call(h),
        layers.MLDBitErrorRate("qpsk", 0.0, seed=0).call(h),
        layers.MLDetection("qpsk", 10.0, output="llr").call(y, h),
    ]


def assert_same(results, expected):
    for result, wanted in zip(results, expected, strict=True):
        assert result.dtype == wanted.dtype
        np.testing.assert_array_equal(numpy(result), numpy(wanted))


@pytest.mark.parametrize("half", ["float16", "bfloat16"])
def test_autocast_changes_nothing(half):
    import torch

    with torch.autocast("cpu", getattr(torch, half)):
        results = every_entry()
    assert_same(results, every_entry())


@pytest.mark.parametrize("method", ["half", "bfloat16"])
def test_a_module_in_half_precision_leaves_its_channel_in_single(method):
    import torch

    def draws(convert):
        config.seed = 1
        channel = cdp.CDPChannel(PROFILE, **WEAK)
        return [
            m(2, 3, 1e4)[0] for m in convert(torch.nn.ModuleList([channel, channel.continuous(2)]))
        ]

    assert_same(draws(lambda module: getattr(module, method)()), draws(lambda module: module))


def test_no_double_precision_reaches_a_device_that_lacks_it(monkeypatch):
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import tree_leaves, tree_map_only

    from cdp_channel._backends.torch import calls as torch_calls

    assert "mps" in torch_calls.WITHOUT_DOUBLE
    monkeypatch.setattr(torch_calls, "WITHOUT_DOUBLE", {"lazy"})  # A device that every build knows.
    seen = set()

    class OnDevice(torch.Tensor):
        """Stands in for a tensor on Apple's MPS, and notes its type."""

        def __new__(cls, held):
            seen.add(held.dtype)
            new = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device="lazy")
            new.held = held
            return new

        @classmethod
        def __torch_dispatch__(cls, *_):
            raise NotImplementedError

    class Device(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            there = any(isinstance(x, OnDevice) for x in tree_leaves(args))
            if kwargs and kwargs.get("device"):
                there, kwargs["device"] = kwargs["device"].type == "lazy", torch.device("cpu")
            out = operation(*tree_map_only(OnDevice, lambda x: x.held, args), **(kwargs or {}))
            return tree_map_only(torch.Tensor, OnDevice, out) if there else out

    with torch.no_grad(), Device():
        results = every_entry("lazy")
        with keras.device("lazy"):
            metric = layers.BitErrorRate()
            metric.update_state(*[torch.ones(4).to("lazy")] * 2)
            metric.reset_state()
    assert torch.complex64 in seen and not seen & {torch.float64, torch.complex128}
    assert_same([result.held for result in results], every_entry())
