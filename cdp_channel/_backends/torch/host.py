"""Calls from PyTorch to compiled code on the CPU."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from ..._array import Array
from .. import Tensor
from ..contract import Branch, HostFunction
from .calls import RUNS_PYTHON, is_exporting
from .unstable import in_torch_func


def obstacle() -> str | None:
    if is_exporting():
        return "an exported program cannot call it, so detect outside that"
    return None


def _to_host(tensors: list[Tensor]) -> list[Array]:
    """The tensors as arrays. From an accelerator they come in one copy, as each makes it wait."""
    if all(x.is_cpu for x in tensors):
        return [x.numpy(force=True) for x in tensors]
    flat = [x.resolve_conj().contiguous().as_strided([x.numel()], [1]) for x in tensors]
    joined = torch.cat([x.view(torch.uint8) for x in flat]).numpy(force=True)
    parts = np.split(joined, np.cumsum([x.nbytes for x in flat])[:-1])
    return [
        part.view(str(x.dtype).removeprefix("torch.")).reshape(x.shape)
        for part, x in zip(parts, tensors, strict=True)
    ]


def _from_host(arrays: tuple[Array, Array], device: torch.device) -> tuple[Tensor, Tensor]:
    """A float64 and an int32 array as tensors, again in one copy."""
    first, second = map(torch.from_numpy, arrays)
    if device.type == "cpu":
        return first, second
    joined = torch.cat([x.reshape(-1).view(torch.uint8) for x in (first, second)]).to(device)
    return (  # The outputs of an operator may not share memory.
        joined[: first.nbytes].clone().view(first.dtype).reshape(first.shape),
        joined[first.nbytes :].clone().view(second.dtype).reshape(second.shape),
    )


# One operation, so that the compiler and torch.func can pass through. It finds `fn` by its name.
# Complex tensors come as pairs of real numbers, and `pairs` lists their places among `batched`.
@torch.library.custom_op(
    "cdp_channel::on_host",
    mutates_args=(),
    tags=RUNS_PYTHON,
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
    results = pkgutil.resolve_name(fn)(numbers, _to_host([*shared, *tensors]))
    return _from_host(results, batched[0].device)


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


def call(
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


@torch.compiler.assume_constant_result
def _call_by_name(name: str, *constants: Any) -> Any:
    return pkgutil.resolve_name(name)(*constants)


def ask(fn: Callable[..., Any], *constants: Any) -> Any:
    return _call_by_name(f"{fn.__module__}:{fn.__name__}", *constants)


def prefers_no_host(*tensors: Tensor) -> bool:
    return False


def host_or_portable(on_host: Branch, portable: Branch | None) -> list[Tensor]:
    return on_host()  # `obstacle` sees every export.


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
