"""What every adapter provides. Data types are named by strings such as "float32"."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

Tensor: TypeAlias = Any  # The library's own.
Size: TypeAlias = Any  # An int, or a tensor while TensorFlow traces a size that it does not know.
Axis: TypeAlias = "int | None"
Axes: TypeAlias = "int | tuple[int, ...]"
HostFunction: TypeAlias = Callable[[Sequence[float], Sequence[Any]], tuple[Any, Any]]
Branch: TypeAlias = Callable[[], list[Tensor]]
Map: TypeAlias = Callable[[Tensor], Tensor]
Result = TypeVar("Result")

Precision: TypeAlias = Literal["single", "double"]

COMPLEX = {"float32": "complex64", "float64": "complex128"}
# The largest tensor of a block may take this share of a device. Several of that size live at once.
BLOCKS_IN_MEMORY = 16


class Random(Protocol):
    """A stream of random numbers.

    Those that make the fading name the axis of their examples, so that they can be replaced by
    chosen ones. That axis does not change what a plain stream gives.
    """

    def normal(self, shape: Sequence[Size], dtype: str, example_axis: Axis = None) -> Tensor: ...
    def uniform(self, shape: Sequence[Size], dtype: str, example_axis: Axis = None) -> Tensor: ...

    def for_block(self, index: Tensor) -> Random:
        """The stream for the examples `index` of a loop, whose body may be traced only once."""


class Elementwise(Protocol):
    """These act as NumPy's and SciPy's functions of the same name."""

    def abs(self, x: Tensor, /) -> Tensor: ...
    def sqrt(self, x: Tensor, /) -> Tensor: ...
    def exp(self, x: Tensor, /) -> Tensor: ...
    def log(self, x: Tensor, /) -> Tensor: ...
    def log1p(self, x: Tensor, /) -> Tensor: ...
    def sin(self, x: Tensor, /) -> Tensor: ...
    def cos(self, x: Tensor, /) -> Tensor: ...
    def tan(self, x: Tensor, /) -> Tensor: ...
    def atan2(self, y: Tensor, x: Tensor, /) -> Tensor: ...
    def erfc(self, x: Tensor, /) -> Tensor: ...
    def erfinv(self, x: Tensor, /) -> Tensor: ...
    def round(self, x: Tensor, /) -> Tensor: ...
    def floor(self, x: Tensor, /) -> Tensor: ...
    def conj(self, x: Tensor, /) -> Tensor: ...
    def isfinite(self, x: Tensor, /) -> Tensor: ...
    def ones_like(self, x: Tensor, /) -> Tensor: ...
    def clip(self, x: Tensor, low: float, high: float, /) -> Tensor: ...
    def where(self, condition: Tensor, x: Tensor, y: Tensor, /) -> Tensor: ...


class OverAxes(Protocol):
    """These too. The Fourier transforms act on the last axis."""

    def sum(self, x: Tensor, axes: Axes, /) -> Tensor: ...
    def mean(self, x: Tensor, axes: Axes, /) -> Tensor: ...
    def min(self, x: Tensor, axes: Axes, /) -> Tensor: ...
    def max(self, x: Tensor, axes: Axes, /, *, keepdims: bool = False) -> Tensor: ...
    def argmin(self, x: Tensor, axis: int, /) -> Tensor: ...
    def cumsum(self, x: Tensor, axis: int, /) -> Tensor: ...
    def sort(self, x: Tensor, axis: int, /) -> Tensor: ...
    def reshape(self, x: Tensor, shape: Sequence[Size], /) -> Tensor: ...
    def transpose(self, x: Tensor, order: Sequence[int], /) -> Tensor: ...
    def broadcast_to(self, x: Tensor, shape: Sequence[Size], /) -> Tensor: ...
    def stack(self, tensors: Sequence[Tensor], axis: int, /) -> Tensor: ...
    def concat(self, tensors: Sequence[Tensor], axis: int, /) -> Tensor: ...
    def fft(self, x: Tensor, /) -> Tensor: ...
    def ifft(self, x: Tensor, /) -> Tensor: ...
    def cholesky(self, x: Tensor, /) -> Tensor: ...
    def solve_lower(self, factor: Tensor, x: Tensor, /) -> Tensor: ...
    def eigvalsh(self, x: Tensor, /) -> Tensor: ...


class OnDevice(Protocol):
    """What a kernel may ask about the device of the tensor `like`."""

    def is_accelerator(self, like: Tensor) -> bool:
        """Whether it is a GPU or the like, on which operations and transfers are slow to start."""

    def block_bytes(self, like: Tensor) -> int | None:
        """The size of a block's largest tensor, or None where blocks should fit a CPU's cache."""

    def value_at_hand(self, x: Any) -> Any:
        """As `static_value`, but None too if the host would have to wait for an accelerator."""


class Ops(Elementwise, OverAxes, OnDevice, Protocol):
    """An adapter: a module with these names, passed around as `xp`."""

    LIBRARY: str  # "numpy", "tensorflow" or "torch".
    SCRATCH_BYTES: int  # On a CPU, the intermediate tensors of a block of channels take this much.

    def asarray(self, x: Any, dtype: str | None = None, like: Tensor = None) -> Tensor:
        """A tensor of the given type, on the device of `like`. By default, on the host."""

    def constant(self, x: Any, dtype: str | None = None, like: Tensor = None) -> Tensor:
        """A tensor that may be kept for any later call or graph. It must not be changed."""

    def is_tensor(self, x: Any, /) -> bool:
        """Whether `x` belongs to a framework, so that its values may be out of reach."""

    def is_static(self, size: Size) -> bool:
        """Whether Python code can branch on this size."""

    def static_value(self, x: Any) -> Any:
        """The value of `x` if it can be had now, or None while tracing."""

    def dtype(self, x: Tensor) -> str: ...
    def shape(self, x: Tensor) -> list[Size]: ...
    def arange(self, n: Size, dtype: str, like: Tensor) -> Tensor: ...
    def zeros(self, shape: Sequence[Size], like: Tensor) -> Tensor: ...
    def detach(self, x: Tensor, /) -> Tensor: ...
    def real_and_imag(self, z: Tensor) -> tuple[Tensor, Tensor]: ...
    def complex(self, re: Tensor, im: Tensor, /) -> Tensor: ...

    def to_pairs(self, z: Tensor) -> Tensor:
        """Complex [...] as real [..., 2], without a copy where possible."""

    def from_pairs(self, x: Tensor) -> Tensor:
        """The inverse of `to_pairs`."""

    def contiguous(self, x: Tensor) -> Tensor:
        """`x` with its last axis contiguous in memory."""

    def stored(self, x: Tensor, /) -> Tensor:
        """`x`, which has no gradient. A compiler keeps it, and does not compute it for each use."""

    def take(self, x: Tensor, indices: Tensor, /) -> Tensor:
        """Entries along the first axis."""

    def take_columns(self, matrix: Tensor, indices: Tensor, /) -> Tensor:
        """`matrix[:, indices]`, for a long vector of indices."""

    def ranks(self, x: Tensor, /) -> Tensor:
        """In int32, how many along the first axis are below each entry. It has at most 255."""

    def product(self, x: Tensor, matrix: Tensor, /) -> Tensor:
        """`x @ matrix`, for a result that may be large."""

    def add_product(self, total: Tensor, x: Tensor, y: Tensor, /) -> Tensor:
        """`total + x y`, in one pass where possible. It may overwrite `total`."""

    def linear(self, fn: Map, adjoint: Map, x: Tensor, fixed: Tensor) -> Tensor:
        """`fn(x)`, a linear map made of `fixed`. Its `adjoint` may serve for the gradient."""

    def cond(
        self, predicate: Any, if_true: Callable[[], Tensor], if_false: Callable[[], Tensor]
    ) -> Tensor:
        """A branch on a value that may be known only when the graph runs."""

    def run(self, kernel: Callable[..., Result], *args: Any) -> Result:
        """Call a kernel on a user's arguments. Every public entry goes through here.

        Pass each tensor in `args`. The kernel gets them as native tensors on a device that has
        double precision, with no automatic casting in force.
        """

    def call_as_graph(
        self, kernel: Callable[..., Tensor], *settings: Any, **named: tuple[Tensor, int]
    ) -> Tensor:
        """`kernel(*settings, **tensors)`, as a kept graph where operations are slow to start.

        Settings are hashable. Each tensor comes with the number of its own last axes, and the
        others may change in size.
        """

    def is_fusing(self) -> bool:
        """Whether elementwise operations on complex tensors are being fused into one loop."""

    def block_entries(self) -> int:
        """How many numbers an elementwise operation should take at a time on a CPU."""

    def map_blocks(
        self,
        fn: Callable[..., Tensor],
        total: Size,
        size: int,
        dtype: str,
        *tensors: Tensor,
        shared: Sequence[Tensor] | None = None,
    ) -> Tensor:
        """Cut the first axis of the tensors, of length `total`, into blocks of at most `size`.

        Call `fn(length of the block, *blocks)` on each, and join the results, which have `dtype`.

        With `shared`, `fn` gets those whole tensors too, and must use no other that has a gradient.
        A gradient then computes each block again, so that its memory is that of one block.
        """


class FrameworkOps(Ops, Protocol):
    """The adapter of a library that traces and compiles."""

    def untraced(self, fn: Callable[..., Result], /) -> Callable[..., Result]:
        """`fn` as plain Python, which no compiler rewrites."""

    def stream(
        self, next_key: Callable[[], Tensor], address: Sequence[int], like: Tensor
    ) -> Random:
        """The numbers for one call, on the device of `like`. A key is two whole numbers.

        Streams that differ in their key, their address or their replica are independent.
        """

    def exclusively(self, advance: Branch) -> list[Tensor]:
        """`advance()`, which reads and changes state, while no other thread does. No gradient."""

    def stand_in_device(self, like: Tensor) -> str | None:
        """The device to work on if that of `like` lacks double precision."""

    def process_rank(self) -> int:
        """The number of this process in distributed training."""


class Host(Protocol):
    """Calls from a tensor program to compiled code on the CPU. Only the tree search makes them."""

    def obstacle(self) -> str | None:
        """Why no such call can be made here, and the way out."""

    def ask(self, fn: Callable[..., Result], *constants: Any) -> Result:
        """`fn(*constants)` as plain Python, whose result a compiler may take for a constant."""

    def prefers_no_host(self, *tensors: Tensor) -> bool:
        """Whether a transform of these tensors is running that `host_or_portable` cannot serve."""

    def call(
        self,
        fn: HostFunction,
        numbers: Sequence[float],
        shared: Sequence[Tensor],
        batched: Sequence[Tensor],
        widths: Sequence[Sequence[int]],
    ) -> tuple[Tensor, Tensor]:
        """`fn` of the numbers and of the tensors as arrays, with no gradient.

        The `batched` tensors come last, and share a first axis with the two results. Those are
        float64 and int32, and `widths` gives their other axes.
        """

    def host_or_portable(self, on_host: Branch, portable: Branch | None) -> list[Tensor]:
        """`on_host()`, except where a program that was traced here later runs without the host.

        No gradient may pass through either.
        """

    def with_gradient(
        self,
        value: Tensor,
        fn: Callable[..., Tensor],
        portable: Callable[..., Tensor] | None,
        *inputs: Tensor,
    ) -> Tensor:
        """`value` from `host_or_portable`, with the gradient of the branch that was taken.

        It equals `fn(*inputs)` or `portable(*inputs)`, which are computed only for a gradient.
        """


def call_directly(kernel: Callable[..., Tensor], *settings: Any, **named: Any) -> Tensor:
    """`call_as_graph` where no graph is needed."""
    return kernel(*settings, **{name: tensor for name, (tensor, _) in named.items()})
