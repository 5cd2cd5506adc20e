"""What a channel needs of Sionna 2."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from sionna import phy
from sionna.phy import config
from sionna.phy.channel import ChannelModel

from ..._backends import Size, Tensor, native, torch_ops
from ..._backends.torch_calls import workplace
from ..._backends.torch_random import recomputing
from ..._tensors.context import Context
from . import torch_operators as operations
from .contract import STRIDE, OutputSpec

xp = torch_ops
outside_graphs = contextlib.nullcontext

_PRECISIONS = {torch.float32: "single", torch.float64: "double"}
_KERAS_WRAPPER = "TorchModuleWrapper"
_COUNTING = threading.Lock()


def options(precision: str | None, device: str | None) -> dict[str, Any]:
    """The keyword arguments that every Sionna object takes."""
    return {"precision": precision, "device": None if device is None else str(device)}


class _Placed(torch.nn.Module):
    """A Sionna object whose precision and device follow `.to()`, and that operations can find."""

    def _place(self) -> None:
        anchor = torch.zeros(1, dtype=self.dtype, device=self.device)
        self.register_buffer("_anchor", anchor, persistent=False)
        operations.OWNERS[id(self)] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        operations.OWNERS[id(self)] = self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Placed:
        anchor = fn(self._anchor)  # Half precision would lose weak taps, so it becomes single.
        super()._apply(fn, recurse)
        self._anchor: Tensor = anchor if anchor.dtype in _PRECISIONS else anchor.float()
        self._precision, self._device_str = _PRECISIONS[self._anchor.dtype], str(anchor.device)
        return self


def _unwrapped(parent: torch.nn.Module, name: str, module: Any) -> Any:
    """Keras wraps a module that a layer holds, and then lets only tensors into its call."""
    inner = getattr(module, "module", None) if type(module).__name__ == _KERAS_WRAPPER else None
    if not isinstance(inner, _Placed) or list(inner.parameters()):
        return None
    inner.__dict__["module"] = inner  # Programs that reach through the wrapper still work.
    return inner


torch.nn.modules.module.register_module_module_registration_hook(_unwrapped)


class Model(_Placed, ChannelModel):
    """A `ChannelModel` with a context and random numbers."""

    def __init__(self, precision: str | None, device: str | None) -> None:
        ChannelModel.__init__(self, **options(precision, device))
        self._place()

    def _context(self) -> Context:
        return Context(
            xp, xp.dtype(self._anchor), torch.empty(0, device=workplace(self._anchor.device))
        )

    def _sionna_key(self) -> Tensor:
        return torch.randint(2**62, (2,), generator=config.torch_rng("cpu"), device="cpu")

    def _run(
        self, owner: Any, method: str, results: Sequence[OutputSpec], *args: Any
    ) -> list[Tensor]:
        return operations.draw(self._anchor, owner, method, results, args)


class Stateful(torch.nn.Module):
    """State for `state_dict`. As a buffer, `.half()` would round it and DDP would share it."""

    _state_names: tuple[str, ...]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name[1:]: getattr(self, name) for name in self._state_names})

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
        names = [name[1:] for name in self._state_names]
        unexpected += [prefix + key for key in given if key not in names]
        absent = [prefix + name for name in names if name not in given]
        if absent or not names:  # Release 0.1 saved no state at all.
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

    def _advance(self, name: str) -> Tensor:
        with _COUNTING:
            state = getattr(self, name)
            setattr(self, name, state + state.new_tensor([STRIDE, 0, 0]))
        return state

    def _require(self, holds: Tensor, message: str) -> None:
        if not holds:
            raise ValueError(message)


class Block(_Placed, phy.Block):
    """A `Block` that takes Keras variables as tensors."""

    def __init__(self, precision: str | None, device: str | None, **kwargs: Any) -> None:
        phy.Block.__init__(self, **options(precision, device), **kwargs)
        self._place()

    def _linear(self, shape: Sequence[Size], x: Tensor, channel: Tensor) -> Tensor:
        return operations.through(self, shape, x, channel)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*map(native, args), **{k: native(v) for k, v in kwargs.items()})
