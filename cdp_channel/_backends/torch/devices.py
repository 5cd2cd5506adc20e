"""What differs between the CPU and an accelerator on PyTorch: memory, and costly transfers."""

from __future__ import annotations

import collections
import hashlib

import torch

from ... import _threads
from ..._array import Array
from ..._memory import installed_memory
from .. import Tensor
from ..contract import BLOCKS_IN_MEMORY
from .unstable import in_torch_func, is_compiling_one_graph

_ASSUMED_MEMORY = 8 * 2**30  # Bytes, for a device that does not say.
_MAX_KEPT, _MAX_KEPT_BYTES = 1024, 2**26

_kept: collections.OrderedDict[tuple[object, ...], Tensor] = collections.OrderedDict()


def is_accelerator(like: Tensor) -> bool:
    return like is not None and like.device.type not in ("cpu", "meta")


def _memory_of(device: torch.device) -> int:
    """The bytes that this process may use on an accelerator."""
    module = torch.get_device_module(device)
    if not hasattr(module, "get_device_properties"):
        return _ASSUMED_MEMORY
    total = getattr(module.get_device_properties(device), "total_memory", _ASSUMED_MEMORY)
    allowed_share = getattr(module, "get_per_process_memory_fraction", lambda _: 1.0)
    return int(total * allowed_share(device))


@torch.compiler.assume_constant_result
def _block_bytes(device: torch.device, is_compiling: bool) -> int | None:
    if device.type not in ("cpu", "meta"):
        return _memory_of(device) // BLOCKS_IN_MEMORY
    if is_compiling and is_compiling_one_graph():  # A loop over blocks would break the graph.
        return installed_memory() // BLOCKS_IN_MEMORY
    return None


def block_bytes(like: Tensor) -> int | None:
    return _block_bytes(like.device, torch.compiler.is_compiling())


def uploaded_once(values: Array, device: torch.device) -> Tensor:
    """A constant on an accelerator. An upload makes the host wait, so the latest ones are kept."""
    key = (device, values.dtype.str, values.shape, hashlib.blake2b(values.tobytes()).digest())
    with _threads.state_lock():
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
        with torch.inference_mode(False):  # Or no later gradient could pass through it.
            tensor = torch.from_numpy(values.copy()).to(device)
        if not (in_torch_func() or tensor.untyped_storage().device.type == "meta"):  # Stand-ins.
            _kept[key] = tensor
        while len(_kept) > _MAX_KEPT or sum(x.nbytes for x in _kept.values()) > _MAX_KEPT_BYTES:
            _kept.popitem(last=False)
        return tensor
