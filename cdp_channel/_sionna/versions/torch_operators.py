"""Draws and filters as operations that `torch.compile` does not look into.

They then use Sionna's generator as an eager call does, and are no slower: compiled random numbers
are slow on a CPU, and the compiler makes no code for complex numbers. Those travel as pairs, as
PyTorch 2.13 cannot compile a mutating operation on them.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import torch

from ..._backends import Size, Tensor
from ..._backends import torch_ops as xp
from ..._backends.torch_calls import moved, without_autocast, workplace
from .contract import OutputSpec

OWNERS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_RESULTS = 4  # An operation that mutates cannot return a list.


@torch.compiler.disable  # After a graph break the compiler would otherwise step in here.
def _eagerly(anchor: Tensor, owner: Any, method: str, args: Sequence[Any]) -> list[Tensor]:
    place = workplace(anchor.device)
    with without_autocast(place):
        return list(moved(getattr(owner, method)(*moved(args, place)), anchor.device))


# `anchor` is declared to change, so that calls are kept in order and never merged.
@torch.library.custom_op(
    "cdp_channel::draw",
    mutates_args=("anchor",),
    schema="(Tensor(a!) anchor, SymInt owner, str method, Tensor[] args, SymInt[] a, SymInt[] b, "
    "SymInt[] c, SymInt[] d) -> (Tensor, Tensor, Tensor, Tensor)",
)
def _draw(anchor: Any, owner: int, method: str, args: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    results = _eagerly(anchor, OWNERS[owner], method, args)
    real = [xp.to_pairs(out) if out.is_complex() else out.contiguous() for out in results]
    return *real, *(anchor.new_empty([]) for _ in range(_RESULTS - len(real)))


@_draw.register_fake
def _(anchor: Any, owner: int, method: str, args: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return tuple(anchor.new_empty(shape) for shape in (a, b, c, d))


def draw(
    anchor: Tensor, owner: Any, method: str, results: Sequence[OutputSpec], args: Sequence[Any]
) -> list[Tensor]:
    """`owner.method(*args)`, in the precision and on the device of `anchor`."""
    if not torch.compiler.is_compiling():
        return _eagerly(anchor, owner, method, args)
    shapes = [
        [*(int(n) if torch.is_tensor(n) else n for n in result.shape), *[2] * result.is_complex]
        for result in results
    ]
    numbers = [a if torch.is_tensor(a) else torch.ones((), dtype=torch.float64) * a for a in args]
    found = _draw(anchor, id(owner), method, numbers, *shapes, *[[]] * (_RESULTS - len(shapes)))
    return [xp.from_pairs(x) if r.is_complex else x for r, x in zip(results, found, strict=False)]


@torch.library.custom_op(
    "cdp_channel::through",
    mutates_args=(),
    schema="(Tensor x, Tensor channel, SymInt owner, SymInt[] shape, bool adjoint) -> Tensor",
)
def _through(x: Any, channel: Any, owner: int, shape: Any, adjoint: bool) -> Any:
    def forward(x: Tensor) -> Tensor:
        return xp.to_pairs(xp.run(OWNERS[owner]._through, xp.from_pairs(x), xp.from_pairs(channel)))

    if not adjoint:
        return forward(x)
    return torch.func.vjp(forward, x.new_zeros(shape))[1](x.contiguous())[0].contiguous()


def _remember(ctx: Any, inputs: Any, output: Any) -> None:
    x, channel, ctx.owner, _, ctx.adjoint = inputs
    ctx.shape = list(x.shape)
    ctx.save_for_backward(channel)


def _backward(ctx: Any, slope: Tensor) -> Any:
    return _through(slope, *ctx.saved_tensors, ctx.owner, ctx.shape, not ctx.adjoint), *[None] * 4


_through.register_fake(lambda x, channel, owner, shape, adjoint: x.new_empty(shape))
_through.register_autograd(_backward, setup_context=_remember)


def through(owner: Any, shape: Sequence[Size], x: Tensor, channel: Tensor) -> Tensor:
    """`owner._through(x, channel)`."""
    if not torch.compiler.is_compiling():
        return xp.untraced(xp.run)(owner._through, x, channel)
    pairs = _through(xp.to_pairs(x), xp.to_pairs(channel), id(owner), [*shape, 2], False)
    return xp.from_pairs(pairs)
