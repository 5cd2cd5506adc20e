"""The adapter for NumPy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft
from scipy import special

from . import COMPLEX, Tensor
from .contract import Axis, Map, call_directly

abs, sqrt, exp, log, log1p, round = np.abs, np.sqrt, np.exp, np.log, np.log1p, np.rint
sin, cos, tan, erfc, erfinv = np.sin, np.cos, np.tan, special.erfc, special.erfinv
where, clip, isfinite, floor = np.where, np.clip, np.isfinite, np.floor
sum, mean, max, min, argmin, cumsum = np.sum, np.mean, np.max, np.min, np.argmin, np.cumsum
reshape, transpose, broadcast_to = np.reshape, np.transpose, np.broadcast_to
stack, concat, sort, fft, ifft = np.stack, np.concatenate, np.sort, scipy.fft.fft, scipy.fft.ifft
cholesky, eigvalsh, product = np.linalg.cholesky, np.linalg.eigvalsh, np.matmul
atan2, conj, ones_like = np.arctan2, np.conj, np.ones_like

LIBRARY = "numpy"
SCRATCH_BYTES = 2**24


def asarray(x: Any, dtype: str | None = None, like: Tensor = None) -> Tensor:
    return np.asarray(x, dtype)


constant = asarray


def is_tensor(x: Any) -> bool:
    return False


def is_static(size: Any) -> bool:
    return True


def dtype(x: Tensor) -> str:
    return str(x.dtype.name)


def shape(x: Tensor) -> list[Any]:
    return list(x.shape)


def static_value(x: Any) -> Any:
    return x


value_at_hand = static_value


def arange(n: Any, dtype: str, like: Tensor) -> Tensor:
    return np.arange(n, dtype=dtype)


def zeros(shape: Sequence[Any], like: Tensor) -> Tensor:
    return np.zeros(shape, like.dtype)


def take(x: Tensor, indices: Tensor) -> Tensor:
    return x[indices]


def take_columns(matrix: Tensor, indices: Tensor) -> Tensor:
    return np.take(matrix, indices, 1)


def ranks(x: Tensor) -> Tensor:
    return (x[:, None] < x).view(np.uint8).sum(0, np.uint8).astype(np.int32)


def real_and_imag(z: Tensor) -> tuple[Tensor, Tensor]:
    return z.real, z.imag


def complex(re: Tensor, im: Tensor) -> Tensor:
    return from_pairs(np.stack([re, im], -1))


def to_pairs(z: Tensor) -> Tensor:
    return np.ascontiguousarray(z)[..., None].view(z.real.dtype)


def from_pairs(x: Tensor) -> Tensor:
    return np.ascontiguousarray(x).view(COMPLEX[x.dtype.name])[..., 0]


def contiguous(x: Tensor) -> Tensor:
    return np.ascontiguousarray(x)


def stored(x: Tensor) -> Tensor:
    return x


def detach(x: Tensor) -> Tensor:
    return x


def add_product(total: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return total + x * y


def linear(fn: Map, adjoint: Map, x: Tensor, fixed: Tensor) -> Tensor:
    return fn(x)


def cond(predicate: Any, if_true: Callable[[], Tensor], if_false: Callable[[], Tensor]) -> Tensor:
    return if_true() if predicate else if_false()


def run(kernel: Callable[..., Any], *args: Any) -> Any:
    with np.errstate(invalid="ignore"):  # NaN is passed on, as in the frameworks.
        return kernel(*args)


call_as_graph = call_directly


def is_fusing() -> bool:
    return False


def solve_lower(factor: Tensor, x: Tensor) -> Tensor:
    return np.linalg.solve(factor, x)


def is_accelerator(like: Tensor) -> bool:
    return False


def block_bytes(like: Tensor) -> None:
    return None


def block_entries() -> int:
    return 2**15


def map_blocks(
    fn: Callable[..., Tensor],
    total: Any,
    size: int,
    dtype: str,
    *tensors: Tensor,
    shared: Sequence[Tensor] | None = None,
) -> Any:
    if total <= size:
        return fn(total, *tensors, *(shared or ()))
    out = None
    for start in range(0, total, size):
        count = size if start + size <= total else total - start
        block = fn(count, *(x[start : start + count] for x in tensors), *(shared or ()))
        if out is None:
            out = np.empty((total, *block.shape[1:]), dtype)
        out[start : start + count] = block
    return out


class NumpyRandom:
    """Standard normal and uniform numbers from a generator."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator = generator

    def normal(self, shape: Sequence[Any], dtype: Any, example_axis: Axis = None) -> Tensor:
        return self._generator.standard_normal(shape, dtype)

    def uniform(self, shape: Sequence[Any], dtype: Any, example_axis: Axis = None) -> Tensor:
        return self._generator.random(shape, dtype)

    def for_block(self, index: Tensor) -> NumpyRandom:
        return self
