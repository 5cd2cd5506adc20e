"""What differs between the CPU and an accelerator on PyTorch: memory, and the cost of a transfer."""

from __future__ import annotations

import torch

from .._memory import installed_memory
from . import Tensor
from .contract import BLOCKS_IN_MEMORY

_ASSUMED_MEMORY = 8 * 2**30  # Bytes, for a device that does not say.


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


def _is_compiling_one_graph() -> bool:
    """Whether `torch.compile` was given `fullgraph=True`. PyTorch has no public way to ask."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    try:
        return bool(InstructionTranslator.current_tx().one_graph)
    except AttributeError:  # Nothing is being compiled.
        return False


@torch.compiler.assume_constant_result
def _block_bytes(device: torch.device, is_compiling: bool) -> int | None:
    if device.type not in ("cpu", "meta"):
        return _memory_of(device) // BLOCKS_IN_MEMORY
    if is_compiling and _is_compiling_one_graph():  # A loop over blocks would break the graph.
        return installed_memory() // BLOCKS_IN_MEMORY
    return None


def block_bytes(like: Tensor) -> int | None:
    return _block_bytes(like.device, torch.compiler.is_compiling())
