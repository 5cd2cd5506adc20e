"""What the channels and blocks need of the installed Sionna. `sionna1` and `sionna2` provide it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from ..._backends import FrameworkOps, Size, Tensor
from ..._tensors.context import Context

# A seeded channel's position in its random stream grows by this much with each call, because
# TensorFlow's counter-based generator does so for each number.
POSITIONS_PER_CALL = 256

# The state that only counts stays on the host, which would otherwise wait for it on every call.
# Users' checkpoints hold these keys.
VERSION_KEY = "_format_version"
STREAM_KEY = "_stream"  # [position, 0, seed]
CLOCK_KEY = "_clock"  # The time in steps, and their rate in hertz, which is 0 at the start.
WHITE_KEY = "_white"  # The chosen fades of a sweep, [any number, any]. No checkpoint holds it.
HOST_KEYS = (VERSION_KEY, STREAM_KEY, CLOCK_KEY)


class OutputSpec(NamedTuple):
    """What a compiler must know of a tensor that it does not see being made."""

    shape: Sequence[Size]
    is_complex: bool = True


class DrawRequest(NamedTuple):
    """What one call asks of a channel. Once compiled, any of the numbers may arrive as a tensor."""

    # A method of the channel or of a block: `view(realization, random, request) -> tensors`.
    view: Callable[..., list[Tensor]]
    batch_size: Any
    num_time_steps: Any
    sampling_frequency: Any  # Hertz.
    return_labels: Any
    fft_size: Any = None  # These three are for a view of a resource grid.
    subcarrier_spacing: Any = None
    normalize: Any = False
    noise_length: Any = None  # The samples of noise for each receive antenna, if there is any.
    delay_spread: Any = None  # Seconds, if one was assigned to a `TDL`.
    seconds: Any = None  # By which a track is to advance.

    def replace(self, **changes: Any) -> DrawRequest:
        # The compiler of PyTorch 2.11 empties what `_replace` makes, if the graph then breaks.
        return DrawRequest(**{**dict(zip(self._fields, self, strict=True)), **changes})


class StoreBase(Protocol):
    """Tensors by name, in the form that the framework can change inside compiled code."""

    open_keys: tuple[str, ...]  # A checkpoint may change the size of their last axis.

    def __init__(self) -> None: ...

    @property
    def tensors(self) -> dict[str, Tensor]: ...

    def write(self, key: str, value: Tensor) -> None: ...

    def read(self, key: str, like: Tensor = None) -> Tensor:
        """A tensor, which from now on is on the device of `like` if that is given."""

    def advance(self, key: str) -> Tensor:
        """Read `[position, 0, seed]` and add `POSITIONS_PER_CALL` to the position, as one step."""


class ModelBase(Protocol):
    """The base class of a channel: a `ChannelModel` with a context, which checkpoints can hold."""

    def __init__(self, precision: str | None, device: str | None) -> None: ...

    @property
    def precision(self) -> str: ...

    def _context(self) -> Context:
        """The library, precision and device to draw in."""

    def _on_device(self, values: Any) -> Tensor:
        """An array, or a real number or tensor, as the user's own tensor on the model's device."""

    def _keep_in_checkpoints(self, state: Any) -> None:
        """Let the framework save and restore the tensors that a `SavedState` has now."""

    def _run_opaque(
        self,
        method: Callable[..., list[Tensor]],
        outputs: Sequence[OutputSpec],
        request: DrawRequest | None = None,
    ) -> list[Tensor]:
        """This model's `method(request)` or `method()`, as plain Python even in compiled code.

        The method draws random numbers, and `outputs` describes its result.
        """


class BlockBase(Protocol):
    """A `Block` that takes Keras variables as tensors, and saves the state of what it holds."""

    def __init__(self, precision: str | None, device: str | None, **kwargs: Any) -> None: ...


class SionnaVersion(Protocol):
    """One version of Sionna."""

    @property
    def xp(self) -> FrameworkOps: ...

    @property
    def Model(self) -> type[ModelBase]: ...

    @property
    def Store(self) -> type[StoreBase]: ...

    @property
    def Block(self) -> type[BlockBase]: ...

    def sionna_key(self) -> Tensor:
        """Two whole numbers from Sionna's generator."""

    def seeded(self, seed: int) -> AbstractContextManager[Any]:
        """A scope in which Sionna's tensor generators start from a seed. It then restores them."""

    def copied_generators(self) -> AbstractContextManager[dict[int, Any]]:
        """Copies of those, by the identity of each. At its end they go on from the copies."""

    def is_eager(self) -> bool: ...

    def framework_seeded(self, seed: int) -> AbstractContextManager[Any]:
        """The same for any global generators of the framework that `seeded` leaves out."""

    def without_gradients(self) -> AbstractContextManager[Any]:
        """A scope in which no gradients are prepared unless they are asked for."""

    def require_one_caller(self) -> None:
        """Refuse a call that is replicated or repeated, as it would move a track more than once."""

    def assert_in_graph(self, condition: Tensor, message: str) -> None:
        """Stop a running graph unless a condition holds. XLA drops this check."""

    def outside_graphs(self) -> AbstractContextManager[Any]:
        """A scope in which tensors have values, even while a function is traced."""

    def options(self, precision: str | None, device: str | None) -> dict[str, Any]:
        """The keyword arguments that every Sionna object takes."""

    def options_of(self, sionna_object: Any) -> dict[str, Any]:
        """Those arguments, with the values that an object has now."""

    def runs_on_accelerator(self, sionna_object: Any) -> bool:
        """Whether a call of this object runs now, outside any graph, on an accelerator."""

    def run_linear(
        self, method: Callable[..., Tensor], shape: Sequence[Size], x: Tensor, channel: Tensor
    ) -> Tensor:
        """A block's `method(x, channel)`, which is complex, of that shape and linear in `x`."""
