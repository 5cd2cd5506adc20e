"""Sionna 2, on PyTorch. `contract` describes each name."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from sionna import phy
from sionna.phy import config
from sionna.phy.channel import ChannelModel

from ... import _threads
from ..._backends import Tensor, native
from ..._backends.torch import ops as torch_ops
from ..._backends.torch.calls import compute_device
from ..._backends.torch.random import recomputing
from ..._tensors.context import Context
from . import torch_operators
from .contract import HOST_KEYS, POSITIONS_PER_CALL, OutputSpec

xp = torch_ops
outside_graphs = contextlib.nullcontext
run_linear = torch_operators.run_linear

_PRECISIONS = {torch.float32: "single", torch.float64: "double"}
_KERAS_WRAPPER = "TorchModuleWrapper"


def options(precision: str | None, device: str | None) -> dict[str, Any]:
    """The keyword arguments that every Sionna object takes."""
    return {"precision": precision, "device": None if device is None else str(device)}


def options_of(sionna_object: Any) -> dict[str, Any]:
    return options(sionna_object.precision, sionna_object.device)


def runs_on_accelerator(sionna_object: Any) -> bool:
    return not torch.compiler.is_compiling() and sionna_object.device not in ("cpu", "meta")


class _AnchoredModule(torch_operators.Owner):
    """A Sionna object whose precision and device follow `.to()`, and that the operators can find.

    Its "anchor" is a buffer of one number, which PyTorch converts and moves like any other.
    """

    def _register_anchor(self) -> None:
        anchor = torch.zeros(1, dtype=self.dtype, device=self.device)
        self.register_buffer("_anchor", anchor, persistent=False)
        self._register_handle()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register_handle()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _AnchoredModule:
        anchor = fn(self._anchor)  # Half precision would lose weak taps, so it becomes single.
        super()._apply(fn, recurse)
        self._anchor: Tensor = anchor if anchor.dtype in _PRECISIONS else anchor.float()
        self._precision, self._device_str = _PRECISIONS[self._anchor.dtype], str(anchor.device)
        return self


def _unwrapped(parent: torch.nn.Module, name: str, module: Any) -> Any:
    """Keras wraps a module that a layer holds, and then lets only tensors into its call."""
    inner = getattr(module, "module", None) if type(module).__name__ == _KERAS_WRAPPER else None
    if not isinstance(inner, _AnchoredModule) or list(inner.parameters()):
        return None
    inner.__dict__["module"] = inner  # Programs that reach through the wrapper still work.
    return inner


torch.nn.modules.module.register_module_module_registration_hook(_unwrapped)


class Model(_AnchoredModule, ChannelModel):
    """A `ChannelModel` with a context and random numbers."""

    def __init__(self, precision: str | None, device: str | None) -> None:
        ChannelModel.__init__(self, **options(precision, device))
        self._register_anchor()

    def _context(self) -> Context:
        like = torch.empty(0, device=compute_device(self._anchor.device))
        return Context(xp, xp.dtype(self._anchor), like)

    def _on_device(self, values: Any) -> Tensor:
        dtype = None if isinstance(values, np.ndarray) else xp.dtype(self._anchor)
        return xp.asarray(values, dtype, self._anchor)

    def _sionna_key(self) -> Tensor:
        return torch.randint(2**62, (2,), generator=config.torch_rng("cpu"), device="cpu")

    def _run_opaque(
        self, method: Callable[..., list[Tensor]], outputs: Sequence[OutputSpec], *args: Any
    ) -> list[Tensor]:
        return torch_operators.run_opaque(self._anchor, method, outputs, args)


class Stateful(torch.nn.Module):
    """State for `state_dict`. As a buffer, `.half()` would round it and DDP would share it."""

    _state_keys: tuple[str, ...]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for key in self._state_keys:
            destination[prefix + key.removeprefix("_")] = getattr(self, key)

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
        saved = {name: state[name] for name in state if name.startswith(prefix)}
        if not saved:  # Release 0.1 saved no state at all.
            return
        keys = {prefix + key.removeprefix("_"): key for key in self._state_keys}
        unexpected += [name for name in saved if name not in keys]
        absent = [name for name in keys if name not in saved]
        missing += absent
        if absent or not keys:
            return
        try:
            self._restore({key: torch.as_tensor(saved[name]).clone() for name, key in keys.items()})
        except ValueError as error:
            errors.append(f"{prefix}{error}")

    def _require_one_caller(self) -> None:
        if recomputing():
            raise RuntimeError(
                "A track cannot be recomputed in a backward pass, as it has moved on. Call it "
                "outside torch.utils.checkpoint, and pass its result in."
            )

    def _store(self, key: str, value: Tensor) -> None:
        setattr(self, key, value.cpu() if key in HOST_KEYS else value)

    def _load(self, key: str) -> Tensor:
        if key not in HOST_KEYS:  # The model may have been moved, or its state loaded elsewhere.
            setattr(self, key, getattr(self, key).to(self._context().like.device))
        return getattr(self, key)

    def _advance(self, key: str) -> Tensor:
        with _threads.state_lock():
            state = getattr(self, key)
            setattr(self, key, state + state.new_tensor([POSITIONS_PER_CALL, 0, 0]))
        return state

    def _assert_in_graph(self, condition: Tensor, message: str) -> None:
        if not condition:
            raise ValueError(message)


class Block(_AnchoredModule, phy.Block):
    """A `Block` that takes Keras variables as tensors."""

    def __init__(self, precision: str | None, device: str | None, **kwargs: Any) -> None:
        phy.Block.__init__(self, **options(precision, device), **kwargs)
        self._register_anchor()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*map(native, args), **{k: native(v) for k, v in kwargs.items()})
