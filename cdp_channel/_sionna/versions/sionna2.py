"""Sionna 2, on PyTorch. `contract` describes each name."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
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
from .contract import HOST_KEYS, POSITIONS_PER_CALL, DrawRequest, OutputSpec
from .unstable import FollowsConversions, is_being_wrapped_by_keras

xp = torch_ops
outside_graphs = contextlib.nullcontext
without_gradients = torch.no_grad
run_linear = torch_operators.run_linear

_KERAS_WRAPPER = "TorchModuleWrapper"


def options(precision: str | None, device: str | None) -> dict[str, Any]:
    """The keyword arguments that every Sionna object takes."""
    return {"precision": precision, "device": None if device is None else str(device)}


def options_of(sionna_object: Any) -> dict[str, Any]:
    return options(sionna_object.precision, sionna_object.device)


def runs_on_accelerator(sionna_object: Any) -> bool:
    return not torch.compiler.is_compiling() and sionna_object.device not in ("cpu", "meta")


def sionna_key() -> Tensor:
    return torch.randint(2**62, (2,), generator=config.torch_rng("cpu"), device="cpu")


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    # Compiled Sionna blocks draw from PyTorch's own generators.
    generators = [config.torch_rng(device) for device in config.available_devices]
    generators += [torch.default_generator, *torch.cuda.default_generators]
    before = [generator.get_state() for generator in generators]
    seeds = np.random.SeedSequence(seed).generate_state(len(generators), np.uint64).tolist()
    for generator, own_seed in zip(generators, seeds, strict=True):
        generator.manual_seed(own_seed)
    try:
        yield
    finally:
        for generator, state in zip(generators, before, strict=True):
            generator.set_state(state)


@contextlib.contextmanager
def copied_generators() -> Iterator[dict[int, Any]]:
    own = [config.torch_rng(device) for device in config.available_devices]
    others = {id(x): torch.Generator(x.device).set_state(x.get_state()) for x in own}
    yield others
    for generator in own:
        generator.set_state(others[id(generator)].get_state())


def is_eager() -> bool:
    return not torch.compiler.is_compiling()


def framework_seeded(seed: int) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext()  # `seeded` has PyTorch's generators among its own.


def require_one_caller() -> None:
    if recomputing():
        raise RuntimeError(
            "A track cannot be recomputed in a backward pass, as it has moved on. Call it "
            "outside torch.utils.checkpoint, and pass its result in."
        )


def assert_in_graph(condition: Tensor, message: str) -> None:
    if not condition:
        raise ValueError(message)


class Store:
    """Plain tensors by name. As buffers, `.half()` would round them and DDP would share them."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.open_keys: tuple[str, ...] = ()

    def write(self, key: str, value: Tensor) -> None:
        self.tensors[key] = value.cpu() if key in HOST_KEYS else value

    def read(self, key: str, like: Tensor = None) -> Tensor:
        if like is not None:  # The model may have been moved, or its state loaded elsewhere.
            self.tensors[key] = self.tensors[key].to(like.device)
        return self.tensors[key]

    def advance(self, key: str) -> Tensor:
        with _threads.state_lock():
            state = self.tensors[key]
            self.tensors[key] = state + state.new_tensor([POSITIONS_PER_CALL, 0, 0])
        return state


class _Module(FollowsConversions):
    """A Sionna object that the operators can find, and that a Keras layer can hold as it is."""

    def _set_up(self) -> None:
        anchor = torch.zeros(1, dtype=self.dtype, device=self.device)
        self.register_buffer("_anchor", anchor, persistent=False)
        self._handle = torch_operators.new_handle(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._handle = torch_operators.new_handle(self)

    def to(self, *args: Any, **kwargs: Any) -> Any:
        """Move or convert it, as any PyTorch module.

        Args:
            *args: What `torch.nn.Module.to` takes.
            **kwargs: The same by name.

        Returns:
            This object.
        """
        if is_being_wrapped_by_keras():
            _unwrap_from_now_on()
        return super().to(*args, **kwargs)


@functools.cache
def _unwrap_from_now_on() -> None:
    torch.nn.modules.module.register_module_module_registration_hook(_unwrapped)


def _unwrapped(parent: torch.nn.Module, name: str, module: Any) -> Any:
    """Keras wraps a module that a layer holds, and then lets only tensors into its call."""
    inner = getattr(module, "module", None) if type(module).__name__ == _KERAS_WRAPPER else None
    return inner if isinstance(inner, _Module) and not list(inner.parameters()) else None


class Model(_Module, ChannelModel):
    """A `ChannelModel` with a context, whose state `state_dict` holds."""

    def __init__(self, precision: str | None, device: str | None) -> None:
        ChannelModel.__init__(self, **options(precision, device))
        self._set_up()
        self._saved: Any = None
        self.register_state_dict_post_hook(Model._add_state)
        self.register_load_state_dict_pre_hook(Model._take_state)

    def _context(self) -> Context:
        like = torch.empty(0, device=compute_device(self._anchor.device))
        return Context(xp, xp.dtype(self._anchor), like)

    def _on_device(self, values: Any) -> Tensor:
        dtype = None if isinstance(values, np.ndarray) else xp.dtype(self._anchor)
        return xp.asarray(values, dtype, self._anchor)

    def _keep_in_checkpoints(self, state: Any) -> None:
        self._saved = state

    def _saved_names(self, prefix: str) -> dict[str, str]:
        """The key of each piece of state, by its name in a `state_dict`."""
        return {prefix + key.removeprefix("_"): key for key in self._saved.store.tensors}

    def _add_state(self, state_dict: Any, prefix: str, _: Any) -> None:
        for name, key in self._saved_names(prefix).items():
            state_dict[name] = self._saved.store.read(key)

    def _take_state(
        self,
        state_dict: Any,
        prefix: str,
        _: Any,
        strict: bool,
        missing: Any,
        unexpected: Any,
        errors: Any,
    ) -> None:
        names = self._saved_names(prefix)
        found = {key: state_dict.pop(name) for name, key in names.items() if name in state_dict}
        # Files from releases up to 0.3 lack the parameters and buffers that a subclass adds.
        for name, value in self.state_dict(prefix=prefix).items():
            if name not in names and "." not in name.removeprefix(prefix):
                state_dict.setdefault(name, value)
        if not found:  # Release 0.1 saved no state at all.
            return
        if len(found) < len(names):
            missing += [name for name, key in names.items() if key not in found]
            return
        try:
            self._saved.restore({key: torch.as_tensor(x).clone() for key, x in found.items()})
        except ValueError as error:
            errors.append(f"{prefix}{error}")

    def _run_opaque(
        self,
        method: Callable[..., list[Tensor]],
        outputs: Sequence[OutputSpec],
        request: DrawRequest | None = None,
    ) -> list[Tensor]:
        return torch_operators.run_opaque(self._anchor, method, outputs, request)


class Block(_Module, phy.Block):
    """A `Block` that takes Keras variables as tensors."""

    def __init__(self, precision: str | None, device: str | None, **kwargs: Any) -> None:
        phy.Block.__init__(self, **options(precision, device), **kwargs)
        self._set_up()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*map(native, args), **{k: native(v) for k, v in kwargs.items()})
