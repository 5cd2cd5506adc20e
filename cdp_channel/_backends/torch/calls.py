"""How PyTorch runs a kernel: where, in which precision, and in which blocks."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from .. import Tensor, native
from ..contract import Map
from .unstable import in_torch_func

# Phases and metrics need double precision. For these devices the work is done on the host.
WITHOUT_DOUBLE = {"mps"}

# For operators. A CUDA graph would replay their kernels without running their Python again.
RUNS_PYTHON = (torch.Tag.cudagraph_unsafe,)

_LARGE = 2**23  # Bytes.
_ALIGNMENT = 64


def compute_device(device: torch.device) -> torch.device:
    """The device on which to compute for tensors on `device`."""
    return torch.device("cpu") if device.type in WITHOUT_DOUBLE else device


def to_device(value: Any, device: torch.device) -> Any:
    """A tensor, or those in a list or tuple, on `device`."""
    if isinstance(value, list | tuple):
        return type(value)(to_device(item, device) for item in value)
    return value.to(device) if torch.is_tensor(value) else value


def without_autocast(device: torch.device) -> Any:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def run(kernel: Callable[..., Any], *args: Any) -> Any:
    args = tuple(native(arg) for arg in args)
    devices = [arg.device for arg in args if torch.is_tensor(arg)] or [torch.device("cpu")]
    device = compute_device(devices[0])
    with without_autocast(device):
        if device == devices[0]:
            return kernel(*args)
        return to_device(kernel(*to_device(args, device)), devices[0])


def large_result(shape: Sequence[int], like: Tensor) -> Tensor | None:
    """Memory for a result that is too large for the allocator to reuse, or else None.

    Such a result costs more in page faults than in arithmetic. NumPy asks for huge pages.
    """
    size = math.prod(shape) * like.element_size()
    if size < _LARGE or not like.is_cpu or not _is_plain_call():
        return None
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return torch.from_numpy(memory[start : start + size]).view(like.dtype).view(shape)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fn: Map, adjoint: Map, x: Tensor) -> Tensor:
        ctx.maps = adjoint, fn
        return fn(x)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, upstream: Tensor) -> Any:
        return None, None, _Linear.apply(*ctx.maps, upstream)


def linear(fn: Map, adjoint: Map, x: Tensor, fixed: Tensor) -> Tensor:
    if x.requires_grad and not fixed.requires_grad and _is_plain_call():
        return _Linear.apply(fn, adjoint, x)
    return fn(x)


def map_blocks(
    fn: Callable[..., Tensor],
    total: Any,
    size: int,
    dtype: str,
    *tensors: Tensor,
    shared: Sequence[Tensor] | None = None,
) -> Any:
    if total <= size:
        return fn(total, *tensors, *(shared or ()))
    return _in_blocks(fn, total, size, tensors, shared)


# One block is compiled, as the loop would be unrolled.
_not_unrolled = torch.compiler.disable(
    recursive=False, reason="This batch needs blocks to fit in memory."
)


@_not_unrolled
def _in_blocks(
    fn: Callable[..., Tensor],
    total: int,
    size: int,
    tensors: Sequence[Tensor],
    shared: Sequence[Tensor] | None,
) -> Tensor:
    inputs = [*tensors, *(shared or ())]
    if shared is not None and _has_only_a_backward_pass(inputs):
        return _Recomputed.apply(fn, size, len(tensors), *inputs)
    return _loop(fn, total, size, tensors, shared or ())


@torch.compiler.disable
def _has_only_a_backward_pass(tensors: Sequence[Tensor]) -> bool:
    if is_exporting() or in_torch_func() or not _needs_gradient(tensors):
        return False
    return all(torch.autograd.forward_ad.unpack_dual(x).tangent is None for x in tensors)


def _needs_gradient(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


class _Recomputed(torch.autograd.Function):
    """A loop whose gradient is a second loop. The first `num_own` inputs are cut into blocks.

    `torch.utils.checkpoint` on each block would leave small objects among the freed intermediates.
    The allocator then cannot reuse those, and the memory grows with every block.
    """

    @staticmethod
    @_not_unrolled
    def forward(ctx: Any, fn: Any, size: int, num_own: int, *inputs: Tensor) -> Tensor:
        ctx.settings = fn, size, num_own
        ctx.save_for_backward(*inputs)
        return _loop(fn, len(inputs[0]), size, inputs[:num_own], inputs[num_own:])

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, upstream: Tensor) -> Any:
        (fn, size, num_own), inputs = ctx.settings, ctx.saved_tensors
        watched = [index for index, needed in enumerate(ctx.needs_input_grad[3:]) if needed]
        keeps_graph, totals = torch.is_grad_enabled(), {}
        for start in range(0, len(upstream), size):
            rows = slice(start, start + size)
            with torch.enable_grad(), without_autocast(upstream.device):
                given = [x[rows] if i < num_own else x.view_as(x) for i, x in enumerate(inputs)]
                result = fn(len(given[0]), *given)
            if not result.requires_grad:
                continue
            sources = [given[index] for index in watched]
            found = torch.autograd.grad(
                result, sources, upstream[rows], create_graph=keeps_graph, allow_unused=True
            )
            for index, slope in zip(watched, found, strict=True):
                if slope is not None:
                    if index not in totals:
                        totals[index] = slope.new_zeros(inputs[index].shape)
                    (totals[index][rows] if index < num_own else totals[index]).add_(slope)
        return None, None, None, *map(totals.get, range(len(inputs)))


@torch.compiler.assume_constant_result  # Traced by PyTorch 2.11, it would always be true.
def is_exporting() -> bool:
    """Whether a program is being recorded, to be run later without the Python that made it."""
    return torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)()


def _is_plain_call() -> bool:
    """Not traced, nor inside `torch.func`, which forbids `out=` and custom gradients."""
    return not (torch.compiler.is_compiling() or in_torch_func())


@_not_unrolled
def _loop(
    fn: Callable[..., Tensor],
    total: int,
    size: int,
    tensors: Sequence[Tensor],
    shared: Sequence[Tensor],
) -> Tensor:
    if _needs_gradient([*tensors, *shared]):
        blocks = zip(*(x.split(size) for x in tensors), strict=True)
        return torch.cat([fn(len(block[0]), *block, *shared) for block in blocks])
    out = None
    for start in range(0, total, size):
        count = size if start + size <= total else total - start
        block = fn(count, *(x[start : start + count] for x in tensors), *shared)
        if out is None:
            shape = (total, *block.shape[1:])
            out = large_result(shape, block)
            out = block.new_empty(shape) if out is None else out
        out[start : start + count] = block
    return out
