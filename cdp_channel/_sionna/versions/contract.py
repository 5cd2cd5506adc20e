"""What the shells need of the installed Sionna. `sionna1` and `sionna2` provide it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from ..._backends import FrameworkOps, Size, Tensor
from ..._tensors.context import Context

STRIDE = 256  # Of TensorFlow's counter-based generator, for each number.


class OutputSpec(NamedTuple):
    """What a compiler must know of a tensor that it does not see being made."""

    shape: Sequence[Size]
    is_complex: bool = True


class ModelBase(Protocol):
    """A `ChannelModel` with a context and random numbers."""

    def __init__(self, precision: str | None, device: str | None) -> None: ...

    @property
    def precision(self) -> str: ...

    def _context(self) -> Context:
        """The library, precision and device to draw in."""

    def _sionna_key(self) -> Tensor:
        """Two whole numbers from Sionna's generator."""

    def _run(
        self, owner: Any, method: str, results: Sequence[OutputSpec], *args: Any
    ) -> list[Tensor]:
        """Call a method of this model or of its block that draws, also from a compiled function.

        The arguments are numbers or tensors, and `results` describes the list that it returns.
        """


class StatefulBase(Protocol):
    """State that the framework's checkpoints save and restore."""

    def _require_one_caller(self) -> None:
        """Refuse a call that is replicated or repeated, as it would change state more than once."""

    def _store(self, name: str, value: Tensor) -> None:
        """Set a piece of state."""

    def _load(self, name: str) -> Tensor:
        """Read a piece of state."""

    def _advance(self, name: str) -> Tensor:
        """Read `[position, 0, seed]` and add `STRIDE` to the position, as one step."""

    def _require(self, holds: Tensor, message: str) -> None:
        """Stop a running graph unless a condition holds. XLA drops this check."""


class BlockBase(Protocol):
    """A `Block` that takes Keras variables as tensors, and saves the state of what it holds."""

    def __init__(self, precision: str | None, device: str | None, **kwargs: Any) -> None: ...

    def _linear(self, shape: Sequence[Size], x: Tensor, channel: Tensor) -> Tensor:
        """`self._through(x, channel)`, which is complex, of that shape and linear in `x`."""


class SionnaVersion(Protocol):
    """One version of Sionna."""

    @property
    def xp(self) -> FrameworkOps: ...

    @property
    def Model(self) -> type[ModelBase]: ...

    @property
    def Stateful(self) -> type[StatefulBase]: ...

    @property
    def Block(self) -> type[BlockBase]: ...

    def outside_graphs(self) -> AbstractContextManager[Any]:
        """A scope in which tensors have values, even while a function is traced."""

    def options(self, precision: str | None, device: str | None) -> dict[str, Any]:
        """The keyword arguments that every Sionna object takes."""
