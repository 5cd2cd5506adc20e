"""What a channel needs of Sionna 2."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from sionna import phy
from sionna.phy import config
from sionna.phy.channel import ChannelModel

from .._backends import Tensor, native, torch_ops
from .._backends.torch_calls import moved, without_autocast, workplace
from .._backends.torch_random import recomputing
from .._tensors.products import Context

xp = torch_ops

_MODELS: weakref.WeakValueDictionary[int, Model] = weakref.WeakValueDictionary()
_PRECISIONS = {torch.float32: "single", torch.float64: "double"}


# To torch.compile a draw is one opaque operation. It then uses Sionna's generator as an eager
# call does, and is faster, because compiled random numbers are slow on a CPU. `anchor` is declared
# to change, so that calls are kept in order and never merged.
@torch.library.custom_op(
    "cdp_channel::run",
    mutates_args=("anchor",),
    schema="(Tensor(a!) anchor, SymInt model, str method, Tensor[] args, SymInt[] first, "
    "SymInt[] second) -> (Tensor, Tensor)",
)
def _opaque(anchor: Any, model: int, method: str, args: Any, first: Any, second: Any) -> Any:
    # Complex results travel as pairs: PyTorch 2.13 cannot compile a mutating operation on them.
    results = _MODELS[model]._run_eagerly(method, args)
    real = [xp.to_pairs(out) if out.is_complex() else out for out in results]
    return (*real, *_blanks(anchor, model, method, args, [], [])[len(real) :])


def _blanks(anchor: Any, model: int, method: str, args: Any, first: Any, second: Any) -> Any:
    return anchor.new_empty([*first, 2]), anchor.new_empty(second)


_opaque.register_fake(_blanks)


def options(precision: str | None, device: str | None) -> dict[str, Any]:
    """The keyword arguments that every Sionna object takes."""
    return {"precision": precision, "device": None if device is None else str(device)}


class Model(ChannelModel):
    """A `ChannelModel` with a context and random numbers, which follow `.to()`."""

    def __init__(self, precision: str | None, device: str | None) -> None:
        super().__init__(**options(precision, device))
        anchor = torch.zeros(1, dtype=self.dtype, device=self.device)
        self.register_buffer("_anchor", anchor, persistent=False)
        _MODELS[id(self)] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _MODELS[id(self)] = self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Model:
        anchor = fn(self._anchor)  # Half precision would lose weak taps, so it becomes single.
        self._anchor: Tensor = anchor if anchor.dtype in _PRECISIONS else anchor.float()
        self._precision, self._device_str = _PRECISIONS[self._anchor.dtype], str(anchor.device)
        return self

    def _context(self) -> Context:
        return Context(
            xp, xp.dtype(self._anchor), torch.empty(0, device=workplace(self._anchor.device))
        )

    def _sionna_key(self) -> Tensor:
        return torch.randint(2**62, (2,), generator=config.torch_rng("cpu"), device="cpu")

    def _run(self, method: str, shapes: Sequence[Sequence[Any]], *args: Any) -> list[Tensor]:
        """Call a method that draws or changes state, also from a compiled function."""
        if not torch.compiler.is_compiling():
            return self._run_eagerly(method, args)
        first, second = ([int(n) if torch.is_tensor(n) else n for n in s] for s in shapes)
        numbers = [
            a if torch.is_tensor(a) else torch.ones((), dtype=torch.float64) * a for a in args
        ]
        pairs, delays = _opaque(self._anchor, id(self), method, numbers, first, second)
        return [xp.from_pairs(pairs), delays]

    @torch.compiler.disable  # After a graph break the compiler would otherwise step in here.
    def _run_eagerly(self, method: str, args: Sequence[Any]) -> list[Tensor]:
        device = self._anchor.device
        with without_autocast(workplace(device)):
            return list(moved(getattr(self, method)(*moved(args, workplace(device))), device))


class Stateful(torch.nn.Module):
    """State for `state_dict`. As a buffer, `.half()` would round it and DDP would share it."""

    _STATE: ClassVar[tuple[str, ...]]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name[1:]: getattr(self, name) for name in self._STATE})

    def _load_from_state_dict(
        self,
        state: Any,
        prefix: str,
        _: Any,
        strict: bool,
        missing: Any,
        unexpected: Any,
        errors: Any,
    ) -> None:
        given = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
        names = [name[1:] for name in self._STATE]
        unexpected += [prefix + key for key in given if key not in names]
        absent = [prefix + name for name in names if name not in given]
        if absent:  # Release 0.1 saved no state at all.
            missing += absent if given else []
            return
        try:
            self._restore({f"_{name}": torch.as_tensor(given[name]).clone() for name in names})
        except ValueError as error:
            errors.append(f"{prefix}{error}")

    def _require_one_caller(self) -> None:
        if recomputing():
            raise RuntimeError(
                "A track cannot be recomputed in a backward pass, as it has moved on. Call it "
                "outside torch.utils.checkpoint, and pass its result in."
            )

    def _store(self, name: str, value: Tensor) -> None:
        setattr(self, name, value)

    def _load(self, name: str) -> Tensor:
        return getattr(self, name).to(self._context().like.device)

    def _require(self, holds: Tensor, message: str) -> None:
        if not holds:
            raise ValueError(message)


class Block(phy.Block):
    """A `Block` that takes Keras variables as tensors."""

    def __init__(self, precision: str | None, device: str | None, **kwargs: Any) -> None:
        super().__init__(**options(precision, device), **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*map(native, args), **{k: native(v) for k, v in kwargs.items()})
