"""Calls from PyTorch to compiled code on the CPU."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

from . import Tensor
from .contract import Branch, HostFunction
from .torch_calls import in_torch_func


def host_obstacle(like: Tensor, insist: bool) -> str | None:
    if torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)():
        return "an exported program cannot call it, so detect outside that"
    if not (like.is_cpu or like.is_meta or insist):
        return f"the tensors are on {like.device.type}; pass search='tree' to copy them to the CPU"
    return None


# One operation, so that the compiler and torch.func can pass through. It finds `fn` by its name.
# Complex tensors come as pairs of real numbers, and `pairs` lists their places among `batched`.
@torch.library.custom_op(
    "cdp_channel::on_host",
    mutates_args=(),
    schema="(str fn, float[] numbers, Tensor[] shared, Tensor[] batched, int[] pairs, "
    "SymInt[] first, SymInt[] second) -> (Tensor, Tensor)",
)
def _on_host(
    fn: str, numbers: Any, shared: Any, batched: Any, pairs: Any, first: Any, second: Any
) -> Any:
    tensors = [
        torch.view_as_complex(x.contiguous()) if place in pairs else x
        for place, x in enumerate(batched)
    ]
    arrays = [x.numpy(force=True) for x in (*shared, *tensors)]
    results = pkgutil.resolve_name(fn)(numbers, arrays)
    return tuple(torch.from_numpy(x).to(batched[0].device) for x in results)


@_on_host.register_fake
def _(fn: str, numbers: Any, shared: Any, batched: Any, pairs: Any, first: Any, second: Any) -> Any:
    like = batched[0]
    return (
        like.new_empty([like.shape[0], *first], dtype=torch.float64),
        like.new_empty([like.shape[0], *second], dtype=torch.int32),
    )


@_on_host.register_vmap
def _(info: Any, axes: Any, fn: str, numbers: Any, shared: Any, batched: Any, *rest: Any) -> Any:
    """The mapped axis joins the batch axis for one call."""
    if any(axis is not None for axis in axes[2]):
        raise ValueError("vmap cannot map the tree search over points. Pass search='tensor'.")
    mapped = [
        x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
        for x, axis in zip(batched, axes[3], strict=True)
    ]
    results = _on_host(fn, numbers, shared, [x.flatten(0, 1) for x in mapped], *rest)
    return tuple(x.unflatten(0, mapped[0].shape[:2]) for x in results), (0, 0)


def on_host(
    fn: HostFunction,
    numbers: Sequence[float],
    shared: Sequence[Tensor],
    batched: Sequence[Tensor],
    widths: Sequence[Sequence[int]],
) -> tuple[Tensor, Tensor]:
    pairs = [place for place, x in enumerate(batched) if x.is_complex()]
    real = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in batched]
    name = f"{fn.__module__}:{fn.__name__}"
    return _on_host(name, [float(number) for number in numbers], shared, real, pairs, *widths)


def prefers_no_host(*tensors: Tensor) -> bool:
    return False


def host_or_portable(on_host: Branch, portable: Branch | None) -> list[Tensor]:
    return on_host()  # `host_obstacle` sees every export.


def with_gradient(
    value: Tensor, fn: Callable[..., Tensor], portable: Any, *inputs: Tensor
) -> Tensor:
    is_backward = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    if not (is_backward or in_torch_func() or any(map(_has_tangent, inputs))):
        return value
    again = fn(*inputs)
    return value + (again - again.detach())


def _has_tangent(x: Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None
