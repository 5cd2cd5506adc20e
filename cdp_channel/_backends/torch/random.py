"""Random numbers on PyTorch."""

from __future__ import annotations

import collections
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch.utils.module_tracker import ModuleTracker

from ... import _threads
from .. import Random, Tensor

_REMEMBERED = 4096  # Calls between a forward pass and its backward pass.
_MANY = 2**12  # Normals for which it pays to use all threads.

_keys: collections.OrderedDict[int, list[int]] = collections.OrderedDict()
_tracker = ModuleTracker()


class CPURandom:
    """NumPy's bits, which come faster than PyTorch's and from a state of more than 32 bits."""

    def __init__(self, seed: np.random.SeedSequence) -> None:
        self._generator = np.random.Generator(np.random.SFC64(seed))

    def normal(self, shape: Sequence[int], dtype: str) -> Tensor:
        count = math.prod(shape)
        if dtype != "float32" or count < _MANY or count % 2:
            return torch.from_numpy(self._generator.standard_normal(shape, np.dtype(dtype)))
        # Only the bits come from one thread, and the inverse distribution function runs on all.
        # The scale keeps its argument just inside ±1.
        bits = torch.from_numpy(self._generator.bit_generator.random_raw(count // 2).view(np.int32))
        uniform = bits.view(torch.float32).copy_(bits).mul_((1 - 2**-24) / 2**31)
        return uniform.erfinv_().mul_(math.sqrt(2)).view(shape)

    def uniform(self, shape: Sequence[int], dtype: str) -> Tensor:
        return torch.from_numpy(self._generator.random(shape, np.dtype(dtype)))

    def for_block(self, index: Tensor) -> CPURandom:
        return self


class DeviceRandom:
    """A device's own generator. The meta device has none."""

    def __init__(self, generator: torch.Generator | None, device: torch.device) -> None:
        self._options = {"generator": generator, "device": device}

    def normal(self, shape: Sequence[int], dtype: str) -> Tensor:
        return torch.randn(shape, dtype=getattr(torch, dtype), **self._options)

    def uniform(self, shape: Sequence[int], dtype: str) -> Tensor:
        return torch.rand(shape, dtype=getattr(torch, dtype), **self._options)

    def for_block(self, index: Tensor) -> DeviceRandom:
        return self


def recomputing() -> bool:
    """Whether this call repeats a forward pass, as `torch.utils.checkpoint` does."""
    return bool(_tracker.is_bw)


def _key(next_key: Callable[[], Tensor]) -> list[int]:
    """The next key, or when a call is recomputed the key that it had the first time.

    Checkpointing restores PyTorch's global generator alone, so a number from that names the call.
    """
    ticket = int(torch.randint(2**62, (), device="cpu"))
    if recomputing():
        if ticket in _keys:
            return _keys[ticket]
        warnings.warn(
            "A channel is drawn anew in a backward pass, so the gradient is wrong if this repeats "
            "a forward pass. Keep preserve_rng_state=True, or draw outside the checkpoint.",
            RuntimeWarning,
            stacklevel=2,
        )
    while ticket in _keys:  # The generator was seeded again, so the later tickets will recur too.
        _keys.popitem()
    key = _keys[ticket] = [int(word) % 2**64 for word in next_key()]
    if len(_keys) > _REMEMBERED:
        _keys.popitem(last=False)
    return key


def stream(next_key: Callable[[], Tensor], salt: Sequence[int], like: Tensor) -> Random:
    if like.is_meta:  # Keras finds shapes with tensors that hold no data.
        return DeviceRandom(None, like.device)
    with _threads.state_lock():
        key = _key(next_key)
    seed = np.random.SeedSequence(key, spawn_key=salt)
    if like.is_cpu:
        return CPURandom(seed)
    generator = torch.Generator(like.device).manual_seed(int(seed.generate_state(1, np.uint64)[0]))
    return DeviceRandom(generator, like.device)
