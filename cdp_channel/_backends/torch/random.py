"""Random numbers on PyTorch."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch.utils.module_tracker import ModuleTracker

from ... import _threads
from .. import Random, Tensor
from ..contract import Axis
from .calls import is_exporting
from .unstable import runs_in_a_checkpoint

_REMEMBERED = 4096  # Calls between a forward pass and its backward pass.
_MANY = 2**12  # Normals for which it pays to use all threads.


@dataclasses.dataclass
class _ForwardDraw:
    """A draw inside a checkpoint. It is ambiguous if one that still waits had the same call id."""

    key: list[int]
    is_ambiguous: bool
    was_recomputed: bool = False


_forward_draws: collections.OrderedDict[int, _ForwardDraw] = collections.OrderedDict()
_tracker = ModuleTracker()


class CPURandom:
    """NumPy's bits, which come faster than PyTorch's and from a state of more than 32 bits."""

    def __init__(self, seed: np.random.SeedSequence) -> None:
        self._generator = np.random.Generator(np.random.SFC64(seed))

    def normal(self, shape: Sequence[int], dtype: str, example_axis: Axis = None) -> Tensor:
        count = math.prod(shape)
        if dtype != "float32" or count < _MANY or count % 2:
            return torch.from_numpy(self._generator.standard_normal(shape, np.dtype(dtype)))
        # Only the bits come from one thread, and the inverse distribution function runs on all.
        # The scale keeps its argument just inside ±1.
        bits = torch.from_numpy(self._generator.bit_generator.random_raw(count // 2).view(np.int32))
        uniform = bits.view(torch.float32).copy_(bits).mul_((1 - 2**-24) / 2**31)
        return uniform.erfinv_().mul_(math.sqrt(2)).view(shape)

    def uniform(self, shape: Sequence[int], dtype: str, example_axis: Axis = None) -> Tensor:
        return torch.from_numpy(self._generator.random(shape, np.dtype(dtype)))

    def for_block(self, index: Tensor) -> CPURandom:
        return self


class DeviceRandom:
    """A device's own generator. The meta device has none."""

    def __init__(self, generator: torch.Generator | None, device: torch.device) -> None:
        self._options = {"generator": generator, "device": device}

    def normal(self, shape: Sequence[int], dtype: str, example_axis: Axis = None) -> Tensor:
        return torch.randn(shape, dtype=getattr(torch, dtype), **self._options)

    def uniform(self, shape: Sequence[int], dtype: str, example_axis: Axis = None) -> Tensor:
        return torch.rand(shape, dtype=getattr(torch, dtype), **self._options)

    def for_block(self, index: Tensor) -> DeviceRandom:
        return self


def recomputing() -> bool:
    """Whether this call repeats a forward pass, as `torch.utils.checkpoint` does."""
    return bool(_tracker.is_bw)


def _may_be_recomputed() -> bool:
    """Whether a checkpoint is running, of PyTorch or of another library."""
    if runs_in_a_checkpoint():
        return True
    try:  # Some checkpoints are no callers, but all of those take over the saved tensors.
        with torch.autograd.graph.disable_saved_tensors_hooks("Only asking."):
            return False
    except RuntimeError:
        return True


def _remember(call_id: int, key: list[int]) -> None:
    earlier = _forward_draws.pop(call_id, None)
    if earlier is not None:  # The generator was seeded again, so other ids will recur too.
        for stale in [each for each, draw in _forward_draws.items() if draw.was_recomputed]:
            del _forward_draws[stale]
    is_ambiguous = bool(
        earlier and not earlier.was_recomputed and (earlier.is_ambiguous or earlier.key != key)
    )
    _forward_draws[call_id] = _ForwardDraw(key, is_ambiguous)
    if len(_forward_draws) > _REMEMBERED:
        _forward_draws.popitem(last=False)


def _key(next_key: Callable[[], Tensor]) -> list[int]:
    """The next key, or when a call is recomputed the key that it had the first time.

    Checkpointing restores PyTorch's global generator alone, so a number from that, the call id,
    names the call.
    """

    def new_key() -> list[int]:
        return [int(word) % 2**64 for word in next_key()]

    if not (recomputing() or _may_be_recomputed()):
        return new_key()
    call_id = int(torch.randint(2**62, (), device="cpu"))
    if not recomputing():
        _remember(call_id, key := new_key())
        return key
    if (draw := _forward_draws.get(call_id)) is None:
        raise _wrong_gradient(
            "A backward pass cannot find the channel that was drawn in its forward pass",
            f"Keep preserve_rng_state=True, with at most {_REMEMBERED} draws before backward()",
        )
    if draw.is_ambiguous:
        raise _wrong_gradient(
            "Two forward passes drew different channels under the same seed of PyTorch, and a "
            "backward pass cannot tell them apart",
            "Call backward() before you set the seed again",
        )
    draw.was_recomputed = True
    return draw.key


def _wrong_gradient(cause: str, remedy: str) -> RuntimeError:
    return RuntimeError(
        f"{cause}, so the gradient would be wrong. {remedy}, or draw outside the checkpoint."
    )


def stream(next_key: Callable[[], Tensor], address: Sequence[int], like: Tensor) -> Random:
    if like.is_meta:  # Keras finds shapes with tensors that hold no data.
        return DeviceRandom(None, like.device)
    if is_exporting():
        raise ValueError(
            "torch.jit.trace and torch.export would keep one draw of the channel for all calls. "
            "Use torch.compile, or record the link without the channel and pass its output in."
        )
    with _threads.state_lock():
        key = _key(next_key)
    seed = np.random.SeedSequence(key, spawn_key=address)
    if like.is_cpu:
        return CPURandom(seed)
    generator = torch.Generator(like.device).manual_seed(int(seed.generate_state(1, np.uint64)[0]))
    return DeviceRandom(generator, like.device)
