"""Calls from PyTorch to compiled code on the CPU."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

from . import Tensor
from .contract import HostFunction
from .torch_calls import in_torch_func


def host_obstacle(like: Tensor, insist: bool) -> str | None:
    if torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)():
        return "an exported program cannot call it, so detect outside that"
    if not (like.is_cpu or like.is_meta or insist):
        return f"the tensors are on {like.device.type}; pass search='tree' to copy them to the CPU"
    return None


# One operation, so that the compiler and torch.func can pass through. It finds `fn` by its name.
@torch.library.custom_op(
    "cdp_channel::on_host",
    mutates_args=(),
    schema="(str fn, float[] numbers, Tensor[] tensors, int[] pairs, SymInt[] first, "
    "SymInt[] second) -> (Tensor, Tensor)",
)
def _on_host(fn: str, numbers: Any, tensors: Any, pairs: Any, first: Any, second: Any) -> Any:
    arrays = [x.numpy(force=True) for x in tensors]
    for i in pairs:
        arrays[i] = torch.view_as_complex(tensors[i].contiguous()).numpy(force=True)
    results = pkgutil.resolve_name(fn)(numbers, arrays)
    return tuple(torch.from_numpy(x).to(tensors[0].device) for x in results)


@_on_host.register_fake
def _(fn: str, numbers: Any, tensors: Any, pairs: Any, first: Any, second: Any) -> Any:
    like = tensors[0]
    return like.new_empty(first, dtype=torch.float64), like.new_empty(second, dtype=torch.int32)


def on_host(
    fn: HostFunction, numbers: Sequence[float], tensors: Sequence[Tensor], shapes: Sequence[Any]
) -> tuple[Tensor, Tensor]:
    pairs = [i for i, x in enumerate(tensors) if x.is_complex()]
    real = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in tensors]
    name = f"{fn.__module__}:{fn.__name__}"
    return _on_host(name, [float(number) for number in numbers], real, pairs, *shapes)


def with_gradient(value: Tensor, fn: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    wanted = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    if not torch.compiler.is_compiling():
        wanted = wanted or in_torch_func()
        wanted = wanted or any(forward_ad.unpack_dual(x).tangent is not None for x in inputs)
    if not wanted:
        return value
    again = fn(*inputs)
    return value + (again - again.detach())


def unless_exported(here: Callable[[], Tensor], portable: Any) -> Tensor:
    return here()  # `host_obstacle` sees every export.
