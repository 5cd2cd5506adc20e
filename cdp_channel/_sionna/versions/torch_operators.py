"""Draws and filters as custom operators, which `torch.compile` does not look into.

They then use Sionna's generator as an eager call does, and are no slower: compiled random numbers
are slow on a CPU, and the compiler makes no code for complex numbers. Those travel as pairs of real
numbers, as PyTorch 2.13 cannot compile a mutating operator on them.

An operator takes no Python objects. So in this file, and only here, a method travels as its name
and a handle of the object that owns it. The handle is a tensor, and so an input of the graph. A
number would be compiled in, and no two objects or runs of a program could share a graph.
"""

from __future__ import annotations

import secrets
import weakref
from collections.abc import Sequence
from typing import Any

import torch

from ..._backends import Size, Tensor
from ..._backends.torch import ops as xp
from ..._backends.torch.calls import RUNS_PYTHON, compute_device, to_device, without_autocast
from ..._backends.torch.unstable import in_torch_func
from .contract import DrawRequest, OutputSpec

_OWNERS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_NUM_OUTPUTS = 4  # An operator that mutates cannot return a list, so unused outputs are dummies.


def new_handle(owner: Any) -> Tensor:
    """The handle by which the operators find the methods of an object, which keeps it."""
    number = secrets.randbits(63)  # So that the handle of another process finds nothing here.
    _OWNERS[number] = owner
    with torch.inference_mode(False):
        return torch.tensor(number, device="cpu")


def _method(handle: Tensor, name: str) -> Any:
    if (owner := _OWNERS.get(int(handle))) is None:
        raise ValueError(
            "This exported program draws from a channel of another process, or from one that was "
            "deleted. Export the link without the channel, and pass the channel's output in."
        )
    return getattr(owner, name)


def _handle_of(method: Any) -> Tensor:
    return method.__self__._handle


def _name_of(method: Any) -> str:
    return method.__func__.__name__  # The compiler of PyTorch 2.11 cannot read a method's own.


class _TransformedDraw(torch.autograd.Function):
    """A draw under `torch.func`. For `vmap` it is one draw of a batch that many times as large."""

    @staticmethod
    def forward(probe: Tensor, copies: int, method: Any, *fields: Any) -> Any:
        request = DrawRequest(*fields)
        if copies != 1:
            request = request.replace(batch_size=copies * request.batch_size)
        return tuple(x.contiguous() for x in method(request))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, axes: Any, probe: Tensor, copies: int, *rest: Any) -> Any:
        if any(axis is not None for axis in axes[1:]):
            raise ValueError(
                "vmap cannot map over the sizes or the delay_spread of a channel. For a delay "
                "spread in each example, give CDPChannel a max_delay_spread."
            )
        probe, count = probe.select(axes[0], 0), info.batch_size
        drawn = _TransformedDraw.apply(probe, copies * count, *rest)
        return tuple(x.unflatten(0, (count, len(x) // count)) for x in drawn), 0


@torch.compiler.disable  # After a graph break the compiler would otherwise step in here.
def _run_eagerly(anchor: Tensor, method: Any, request: Sequence[Any]) -> list[Tensor]:
    """`request` has the fields of a `DrawRequest`, or none for a method that takes none."""
    device = compute_device(anchor.device)
    with without_autocast(device):
        # The fields are single numbers. Those on the host mix with tensors on any device.
        fields = to_device(list(request), device) if device.type == "cpu" else request
        if not fields:
            tensors = method()
        elif in_torch_func():
            # As with any random operation, vmap refuses this or says whether its examples differ.
            probe = torch.rand((), generator=torch.Generator(), device="cpu")
            tensors = _TransformedDraw.apply(probe, 1, method, *fields)
        else:
            tensors = method(DrawRequest(*fields))
        return list(to_device(tensors, anchor.device))


# `anchor` is declared to change, so that calls are kept in order and never merged.
@torch.library.custom_op(
    "cdp_channel::draw",
    mutates_args=("anchor",),
    tags=RUNS_PYTHON,
    schema="(Tensor(a!) anchor, Tensor[] owners, str names, Tensor?[] values, SymInt[] a, "
    "SymInt[] b, SymInt[] c, SymInt[] d) -> (Tensor, Tensor, Tensor, Tensor)",
)
def _draw(anchor: Any, owners: Any, names: str, values: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Call a method on the request of any view and `values`. `a` to `d` are output shapes."""
    method, *view = map(_method, owners, names.split())
    tensors = _run_eagerly(anchor, method, [*view, *values])
    outputs = [xp.to_pairs(x) if x.is_complex() else x.contiguous() for x in tensors]
    return *outputs, *(anchor.new_empty([]) for _ in range(_NUM_OUTPUTS - len(outputs)))


@_draw.register_fake
def _(anchor: Any, owners: Any, names: str, values: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return tuple(anchor.new_empty(shape) for shape in (a, b, c, d))


def _real_shape(output: OutputSpec) -> list[Size]:
    shape = [int(size) if torch.is_tensor(size) else size for size in output.shape]
    return [*shape, 2] if output.is_complex else shape


def _as_operand(value: Any) -> Tensor | None:
    if value is None or torch.is_tensor(value):
        return value
    # The product keeps a symbolic size symbolic.
    return torch.ones((), dtype=torch.float64, device="cpu") * value


def run_opaque(
    anchor: Tensor, method: Any, outputs: Sequence[OutputSpec], request: DrawRequest | None
) -> list[Tensor]:
    """`method(request)` or `method()`, in the precision and on the device of `anchor`."""
    fields = [] if request is None else list(request)
    if not torch.compiler.is_compiling():
        return _run_eagerly(anchor, method, fields)
    methods = [method, *fields[:1]]
    owners = [_handle_of(each) for each in methods]
    names = " ".join([_name_of(each) for each in methods])
    values = [_as_operand(value) for value in fields[1:]]
    shapes = [_real_shape(output) for output in outputs]
    tensors = _draw(anchor, owners, names, values, *shapes, *[[]] * (_NUM_OUTPUTS - len(shapes)))
    pairs = zip(outputs, tensors, strict=False)
    return [xp.from_pairs(x) if output.is_complex else x for output, x in pairs]


@torch.library.custom_op(
    "cdp_channel::apply_channel",
    mutates_args=(),
    tags=RUNS_PYTHON,
    schema="(Tensor x, Tensor channel, Tensor owner, str name, SymInt[] shape, bool adjoint) "
    "-> Tensor",
)
def _apply_channel(x: Any, channel: Any, owner: Any, name: str, shape: Any, adjoint: bool) -> Any:
    """A linear method of a block, or its adjoint, with a result of that `shape`."""
    method = _method(owner, name)

    def forward(x: Tensor) -> Tensor:
        return xp.to_pairs(xp.run(method, xp.from_pairs(x), xp.from_pairs(channel)))

    if not adjoint:
        return forward(x)
    _, backward = torch.func.vjp(forward, x.new_zeros(shape))
    return backward(x.contiguous())[0].contiguous()


def _save_for_backward(ctx: Any, inputs: Any, output: Any) -> None:
    x, channel, owner, ctx.method_name, _, ctx.adjoint = inputs
    ctx.shape = list(x.shape)
    ctx.save_for_backward(channel, owner)


def _backward(ctx: Any, upstream: Tensor) -> Any:
    channel, owner = ctx.saved_tensors
    method = owner, ctx.method_name
    return _apply_channel(upstream, channel, *method, ctx.shape, not ctx.adjoint), *[None] * 5


_apply_channel.register_fake(lambda x, channel, owner, name, shape, adjoint: x.new_empty(shape))
_apply_channel.register_autograd(_backward, setup_context=_save_for_backward)


def run_linear(method: Any, shape: Sequence[Size], x: Tensor, channel: Tensor) -> Tensor:
    """`method(x, channel)`, which is complex, of that shape and linear in `x`."""
    if not torch.compiler.is_compiling():
        return xp.untraced(xp.run)(method, x, channel)
    pairs, name = (xp.to_pairs(x), xp.to_pairs(channel)), _name_of(method)
    return xp.from_pairs(_apply_channel(*pairs, _handle_of(method), name, [*shape, 2], False))
