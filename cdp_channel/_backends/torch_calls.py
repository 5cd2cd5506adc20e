"""How PyTorch runs a kernel: where, in which precision, and in which blocks."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch

from . import Tensor, native

# Phases and metrics need double precision. For these devices the work is done on the host.
WITHOUT_DOUBLE = {"mps"}


def workplace(device: torch.device) -> torch.device:
    """The device on which to compute for tensors on `device`."""
    return torch.device("cpu") if device.type in WITHOUT_DOUBLE else device


def moved(value: Any, device: torch.device) -> Any:
    """A tensor, or those in a list or tuple, on `device`."""
    if isinstance(value, list | tuple):
        return type(value)(moved(item, device) for item in value)
    return value.to(device) if torch.is_tensor(value) else value


def without_autocast(device: torch.device) -> Any:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def run(kernel: Callable[..., Any], *args: Any) -> Any:
    args = tuple(native(arg) for arg in args)
    devices = [arg.device for arg in args if torch.is_tensor(arg)] or [torch.device("cpu")]
    place = workplace(devices[0])
    with without_autocast(place):
        if place == devices[0]:
            return kernel(*args)
        return moved(kernel(*moved(args, place)), devices[0])


def map_blocks(fn: Callable[..., Tensor], total: Any, size: int, dtype: str, *rows: Tensor) -> Any:
    return fn(total, *rows) if total <= size else _loop(fn, total, size, rows)


@torch.compiler.disable
def _can_recompute() -> bool:
    """Not inside `torch.func`, which forbids the hooks that checkpointing needs."""
    try:
        with torch.autograd.graph.saved_tensors_hooks(lambda x: x, lambda x: x):
            return True
    except RuntimeError:
        return False


@torch.compiler.disable(recursive=False)  # One block is compiled. The loop would be unrolled.
def _loop(fn: Callable[..., Tensor], total: int, size: int, rows: Sequence[Tensor]) -> Tensor:
    if torch.is_grad_enabled() and any(x.requires_grad for x in rows):
        from torch.utils.checkpoint import checkpoint

        blocks = zip(*(x.split(size) for x in rows), strict=True)
        if not _can_recompute():
            return torch.cat([fn(len(b[0]), *b) for b in blocks])
        return torch.cat([checkpoint(fn, len(b[0]), *b, use_reentrant=False) for b in blocks])
    out = None
    for start in range(0, total, size):
        count = size if start + size <= total else total - start
        block = fn(count, *(x[start : start + count] for x in rows))
        if out is None:
            out = block.new_empty((total, *block.shape[1:]))
        out[start : start + count] = block
    return out
