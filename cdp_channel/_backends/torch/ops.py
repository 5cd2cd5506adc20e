"""The adapter for PyTorch."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ... import _threads
from .. import Tensor
from ..contract import Branch, call_directly
from .calls import compute_device, large_result
from .calls import linear as linear
from .calls import map_blocks as map_blocks
from .calls import run as run
from .devices import block_bytes as block_bytes
from .devices import is_accelerator as is_accelerator
from .devices import uploaded_once
from .random import stream as stream
from .unstable import as_own_base, in_torch_func

abs, sqrt, exp, log, log1p = torch.abs, torch.sqrt, torch.exp, torch.log, torch.log1p
sin, cos, tan, erfc, erfinv = torch.sin, torch.cos, torch.tan, torch.erfc, torch.erfinv
where, clip, isfinite, round = torch.where, torch.clamp, torch.isfinite, torch.round
sum, mean, max, min, cumsum = torch.sum, torch.mean, torch.amax, torch.amin, torch.cumsum
reshape, transpose, broadcast_to = torch.reshape, torch.permute, torch.broadcast_to
stack, concat, fft, ifft = torch.stack, torch.cat, torch.fft.fft, torch.fft.ifft
complex, detach, floor = torch.complex, torch.detach, torch.floor
stored = torch.detach
eigvalsh = torch.linalg.eigvalsh
atan2, conj, ones_like = torch.atan2, torch.conj_physical, torch.ones_like

LIBRARY = "torch"
SCRATCH_BYTES = 2**24


def asarray(x: Any, dtype: str | None = None, like: Tensor = None) -> Tensor:
    kind = getattr(torch, dtype) if dtype else None
    if isinstance(x, torch.Tensor):
        return (x if like is None else x.to(like.device)).to(kind or x.dtype)
    device = torch.device("cpu") if like is None else like.device
    if is_accelerator(like) and not torch.compiler.is_compiling():
        if isinstance(x, int | float):  # A number travels as an argument of the operation.
            return torch.full((), x, dtype=kind, device=device)
        if isinstance(x, list | tuple):  # Such as the points of a constellation.
            return uploaded_once(np.asarray(x, dtype), device)
    if isinstance(x, np.ndarray):
        x = x.copy()  # PyTorch takes neither read-only arrays nor negative strides.
    return torch.as_tensor(x, dtype=kind, device=device)


def constant(x: Any, dtype: str | None = None, like: Tensor = None) -> Tensor:
    if isinstance(x, np.ndarray) and is_accelerator(like) and not torch.compiler.is_compiling():
        return uploaded_once(np.asarray(x, dtype), like.device)
    with torch.inference_mode(False):  # Or no later gradient could pass through it.
        return asarray(x, dtype, like)


is_tensor = torch.is_tensor


def is_static(size: Any) -> bool:
    return True


def dtype(x: Tensor) -> str:
    return str(x.dtype).removeprefix("torch.")


def shape(x: Tensor) -> list[Any]:
    return list(x.shape)


def static_value(x: Any) -> Any:
    if not isinstance(x, torch.Tensor):
        return x
    if torch.compiler.is_compiling() or x.is_meta:
        return None
    try:
        return x.numpy(force=True)
    except RuntimeError:  # Inside torch.func a tensor has no memory of its own.
        return None


def value_at_hand(x: Any) -> Any:
    return None if isinstance(x, torch.Tensor) and is_accelerator(x) else static_value(x)


def arange(n: Any, dtype: str, like: Tensor) -> Tensor:
    return torch.arange(n, dtype=getattr(torch, dtype), device=like.device)


def zeros(shape: Sequence[Any], like: Tensor) -> Tensor:
    return like.new_zeros(shape)


def take(x: Tensor, indices: Tensor) -> Tensor:
    return x[indices.long()]


def take_columns(matrix: Tensor, indices: Tensor) -> Tensor:
    return matrix.gather(1, indices.long().expand(len(matrix), -1))


def ranks(x: Tensor) -> Tensor:
    return (x[:, None] < x).view(torch.uint8).sum(0, dtype=torch.uint8).int()


def argmin(x: Tensor, axis: int) -> Tensor:
    return torch.min(x, axis).indices


def sort(x: Tensor, axis: int) -> Tensor:
    return torch.sort(x, axis).values


def cholesky(x: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(x)
    if (some := value_at_hand(failed)) is not None and not some.any():
        return factor
    return torch.where(failed[..., None, None] > 0, math.nan, factor)


def solve_lower(factor: Tensor, x: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, x, upper=False)


def product(x: Tensor, matrix: Tensor) -> Tensor:
    (rows, inner), columns = x.shape[-2:], matrix.shape[-1]
    shape = (*torch.broadcast_shapes(x.shape[:-2], matrix.shape[:-2]), rows, columns)
    # MKL passes over a thin product's output more than once, so that is cut to fit the cache.
    if len(shape) == 2 and inner <= 32 and columns >= 512 and rows * columns >= 2**20 and x.is_cpu:
        height = next(n for n in range(2**17 // columns + 1, 0, -1) if rows % n == 0)
        return product(x.reshape(-1, height, inner), matrix[None]).reshape(shape)
    if x.ndim == 2 and len(shape) > 2:  # Or matmul would transpose all of the result.
        x = x.expand(*shape[:-2], rows, inner)
    out = None if x.requires_grad or matrix.requires_grad else large_result(shape, x)
    return torch.matmul(x, matrix.expand(*shape[:-2], inner, columns), out=out)


def real_and_imag(z: Tensor) -> tuple[Tensor, Tensor]:
    pairs = torch.view_as_real(z.resolve_conj())
    return pairs[..., 0], pairs[..., 1]


def to_pairs(z: Tensor) -> Tensor:
    return torch.view_as_real(z.resolve_conj().contiguous())


def from_pairs(x: Tensor) -> Tensor:
    x = x.contiguous()
    if not torch.compiler.is_compiling():
        # torch.compile fails on an input that is a complex view of anything but such pairs.
        x = as_own_base(x)
    return torch.view_as_complex(x)


def contiguous(x: Tensor) -> Tensor:
    return x.contiguous()


def add_product(total: Tensor, x: Tensor, y: Tensor) -> Tensor:
    if in_torch_func():  # vmap has no rule for the form that overwrites.
        return torch.addcmul(total, x, y)
    return total.addcmul_(x, y)


def cond(predicate: Any, if_true: Callable[[], Tensor], if_false: Callable[[], Tensor]) -> Tensor:
    return if_true() if predicate else if_false()


call_as_graph = call_directly


def is_fusing() -> bool:
    return False


def block_entries() -> int:
    return 2**17


def exclusively(advance: Branch) -> list[Tensor]:
    with _threads.state_lock():
        return advance()


def stand_in_device(like: Tensor) -> str | None:
    return None if compute_device(like.device) == like.device else str(compute_device(like.device))


def process_rank() -> int:
    shared = torch.distributed.is_available() and torch.distributed.is_initialized()
    return int(torch.distributed.get_rank()) if shared else 0


untraced = torch.compiler.disable
