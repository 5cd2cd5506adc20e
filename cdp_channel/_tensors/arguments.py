"""Shapes, layouts and types of the tensors that users pass to the kernels."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
from einops import rearrange

from .. import _checks
from .._backends import COMPLEX, Ops, Size, Tensor, working_precision

Layout = Literal["matrix", "sionna"]


def checked_layout(layout: Any) -> Layout | None:
    return None if layout is None else _checks.choice("layout", layout, get_args(Layout))


def format_shape(shape: Sequence[Any]) -> str:
    """A shape for a message, with None for the sizes that are not known."""
    return f"({', '.join(str(n) if isinstance(n, int) else 'None' for n in shape)})"


def differ(a: Any, b: Any) -> bool:
    """Whether two sizes are known to differ."""
    return isinstance(a, int) and isinstance(b, int) and a != b


def is_one(size: Any) -> bool:
    return isinstance(size, int) and size == 1


def are_static(*values: Any) -> bool:
    """Whether all are Python numbers, and none is a tensor whose value is not yet known."""
    return all(isinstance(value, int | float) for value in values)


def power(base: int, exponent: int) -> int:
    """`base**exponent`. Taking the index fixes a size that torch.compile has made a symbol."""
    return int(operator.index(base) ** operator.index(exponent))


def complex_tensors(xp: Ops, **named: Any) -> tuple[str, list[Tensor]]:
    """The working precision, and the arguments as complex tensors of it on one device."""
    native = [value for value in named.values() if xp.is_tensor(value)]
    like = native[0] if native else None
    tensors = [
        value
        if xp.is_tensor(value)
        else xp.asarray(_checks.numeric(name, value, allow_complex=True), like=like)
        for name, value in named.items()
    ]
    real_dtype = working_precision(*(xp.dtype(tensor) for tensor in tensors))
    return real_dtype, [xp.asarray(tensor, COMPLEX[real_dtype]) for tensor in tensors]


def real_tensor(xp: Ops, name: str, value: Any, real_dtype: str, like: Tensor) -> Tensor:
    """A real argument as a tensor. Plain numbers are checked; NaN in a tensor is passed on."""
    if xp.is_tensor(value):
        if "complex" in xp.dtype(value):
            raise ValueError(f"{name} must be real, got a tensor of {xp.dtype(value)}.")
    elif not (isinstance(value, int | float) and math.isfinite(value)):
        value = _checks.finite(name, value)
    return xp.asarray(value, real_dtype, like)


def refuse_negative_noise(xp: Ops, no: Any) -> None:
    """In a graph or on an accelerator the value is out of reach. A negative one then gives NaN."""
    value = xp.value_at_hand(no)
    is_real = value is not None and np.asarray(value).dtype.kind in "iuf"
    if is_real and (np.asarray(value) < 0).any():
        raise ValueError(f"no must be a linear variance and not negative, got {np.min(value)}.")


def linear_snr(xp: Ops, snr_db: Any, real_dtype: str, like: Tensor) -> Tensor:
    """The SNR as a tensor of linear ratios. Plain numbers are checked."""
    is_checked = isinstance(snr_db, int | float) and abs(snr_db) <= _checks.MAX_SNR_DB
    if not is_checked and not xp.is_tensor(snr_db):
        snr_db = _checks.decibels("snr_db", snr_db)
    decibels = real_tensor(xp, "snr_db", snr_db, "float64", like)
    return xp.asarray(xp.exp(decibels * (math.log(10) / 10)), real_dtype)


def channel_matrices(xp: Ops, h: Tensor, layout: str | None) -> Tensor:
    """`h` as [..., N_r, N_t]. Sionna's axes become [batch, num_rx, symbols, subcarriers, ., .]."""
    shape = xp.shape(h)
    if layout is None and len(shape) == 7:
        raise ValueError(
            f"layout is needed for an h with seven axes, got None and {format_shape(shape)}. Pass "
            "layout='sionna' for Sionna's OFDM channel, or layout='matrix' if the last two axes "
            "are N_r and N_t."
        )
    if checked_layout(layout) == "sionna":
        if len(shape) != 7:
            raise ValueError(
                "h must have the shape [batch, num_rx, N_r, num_tx, N_t, symbols, subcarriers] "
                f"with layout='sionna', got {format_shape(shape)}."
            )
        merged = xp.reshape(h, [*shape[:3], shape[3] * shape[4], *shape[5:]])
        h = rearrange(merged, "batch receiver rx tx ... -> batch receiver ... rx tx")
    sizes = xp.shape(h)[-2:]
    if len(sizes) < 2 or not all(xp.is_static(n) and n > 0 for n in sizes):
        raise ValueError(
            f"h must have the shape [..., N_r, N_t], with known sizes N_r and N_t of at least 1, "
            f"got {format_shape(shape)}."
        )
    return h


def with_rank(shape: Sequence[Size], rank: int) -> list[Size]:
    """`shape` with axes of size 1 put in front, as broadcasting does."""
    return [1] * (rank - len(shape)) + list(shape)


def broadcast_shape(first: Sequence[Size], second: Sequence[Size]) -> list[Size]:
    """The shape to which two shapes broadcast. Whether they fit is not checked."""
    rank = max(len(first), len(second))
    pairs = zip(with_rank(first, rank), with_rank(second, rank), strict=True)
    return [b if is_one(a) else a for a, b in pairs]


def common_batch(xp: Ops, **named: tuple[Tensor, int]) -> list[Size]:
    """The checked broadcast of batch axes. Each tensor comes with the number of its other axes."""
    shapes = {name: xp.shape(tensor) for name, (tensor, _) in named.items()}

    def common_size(a: Size, b: Size) -> Size:
        if is_one(a) or is_one(b):
            return b if is_one(a) else a
        if differ(a, b):
            listed = " and ".join(f"{name} {format_shape(shape)}" for name, shape in shapes.items())
            raise ValueError(f"The batch axes must broadcast, got the shapes {listed}.")
        if xp.is_static(a) or xp.is_static(b):
            return a if xp.is_static(a) else b
        return xp.where(a == 1, b, a)

    batch: list[Size] = []
    for name, (_, inner_rank) in named.items():
        sizes = shapes[name][: len(shapes[name]) - inner_rank]
        rank = max(len(batch), len(sizes))
        batch = list(map(common_size, with_rank(batch, rank), with_rank(sizes, rank)))
    return batch


def align_with_first_axes(
    xp: Ops,
    name: str,
    x: Tensor,
    shape: Sequence[Size],
    prefix: str = "",
    *,
    drop_ones: bool = False,
) -> Tensor:
    """`x` with its axes lined up with the first of `shape`, as Sionna lines up a noise variance.

    In an error, `prefix` stands before that shape. With `drop_ones`, `x` may have further axes of
    size 1.
    """
    given, rank = xp.shape(x), len(shape)
    pairs = zip(given, [*shape, *[1] * len(given)], strict=False)
    if (len(given) > rank and not drop_ones) or any(differ(a, b) and a != 1 for a, b in pairs):
        raise ValueError(
            f"{name} must be one number or fit the first axes of {prefix}{format_shape(shape)}, "
            f"got the shape {format_shape(given)}."
        )
    return xp.reshape(x, [*given, *[1] * rank][:rank])


def flatten_batch(xp: Ops, x: Tensor, batch: list[Any], inner_rank: int) -> Tensor:
    """`x` broadcast to `batch`, with those axes merged. Its last `inner_rank` axes stay."""
    shape = xp.shape(x)
    inner = shape[len(shape) - inner_rank :]
    leading = shape[: len(shape) - inner_rank]
    is_broadcast = len(leading) == len(batch) and all(
        a is b or (xp.is_static(a) and xp.is_static(b) and a == b)
        for a, b in zip(leading, batch, strict=True)
    )
    return xp.reshape(
        x if is_broadcast else xp.broadcast_to(x, [*batch, *inner]), [math.prod(batch), *inner]
    )


def checked_size(xp: Ops, name: str, value: Any, least: int = 1) -> Any:
    """A checked `int`, or an int32 tensor while it is being traced."""
    static = xp.static_value(value)
    if static is not None or value is None:
        return _checks.whole_number(name, static, least)
    return xp.reshape(xp.asarray(value, "int32"), [])


def checked_sampling_frequency(xp: Ops, value: Any) -> Any:
    """A checked `float`, or a tensor while it is being traced, which is NaN if it is not valid."""
    static = xp.static_value(value)
    if static is not None or value is None:
        return _checks.positive("sampling_frequency", static)
    sampling_frequency = xp.reshape(xp.asarray(value, "float64"), [])
    return xp.where(sampling_frequency > 0, sampling_frequency, math.nan)
