"""Shapes, layouts and types of the tensors that users pass to the kernels."""

from __future__ import annotations

import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any

from einops import rearrange

from .. import _checks
from .._backends import COMPLEX, Ops, Tensor, working_precision

LAYOUTS = ("matrix", "sionna")


def show(shape: Sequence[Any]) -> str:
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


def linear_snr(xp: Ops, snr_db: Any, real_dtype: str, like: Tensor) -> Tensor:
    plain = isinstance(snr_db, int | float) and abs(snr_db) <= _checks.MAX_SNR_DB
    if not plain and not xp.is_tensor(snr_db):
        snr_db = _checks.decibels("snr_db", snr_db)
    decibels = real_tensor(xp, "snr_db", snr_db, "float64", like)
    return xp.asarray(xp.exp(decibels * (math.log(10) / 10)), real_dtype)


def channel_matrices(xp: Ops, h: Tensor, layout: str | None) -> Tensor:
    """`h` as [..., N_r, N_t]. Sionna's axes become [batch, num_rx, symbols, subcarriers, ., .]."""
    shape = xp.shape(h)
    if layout is None and len(shape) == 7:
        warnings.warn(
            f"h has seven axes, {show(shape)}, and its last two are taken as N_r and N_t. Pass "
            "layout='sionna' if it is Sionna's OFDM channel, or else layout='matrix'.",
            stacklevel=5,
        )
    if layout is not None and _checks.choice("layout", layout, LAYOUTS) == "sionna":
        if len(shape) != 7:
            raise ValueError(
                "h must have the shape [batch, num_rx, N_r, num_tx, N_t, symbols, subcarriers] "
                f"with layout='sionna', got {show(shape)}."
            )
        merged = xp.reshape(h, [*shape[:3], shape[3] * shape[4], *shape[5:]])
        h = rearrange(merged, "batch receiver rx tx ... -> batch receiver ... rx tx")
    sizes = xp.shape(h)[-2:]
    if len(sizes) < 2 or not all(xp.is_static(n) and n > 0 for n in sizes):
        raise ValueError(
            f"h must have the shape [..., N_r, N_t], with known sizes N_r and N_t of at least 1, "
            f"got {show(shape)}."
        )
    return h


def common_batch(xp: Ops, **named: tuple[Tensor, int]) -> list[Any]:
    """The broadcast batch shape. Each tensor comes with the number of its own last axes."""
    shapes = {name: xp.shape(tensor) for name, (tensor, _) in named.items()}
    batch: list[Any] = []
    for name, (_, own) in named.items():
        sizes = shapes[name][: len(shapes[name]) - own]
        rank = max(len(batch), len(sizes))
        pairs = zip(
            [1] * (rank - len(batch)) + batch, [1] * (rank - len(sizes)) + sizes, strict=True
        )
        batch = []
        for a, b in pairs:
            if is_one(a) or is_one(b):
                batch.append(b if is_one(a) else a)
            elif differ(a, b):
                listed = " and ".join(f"{key} {show(shape)}" for key, shape in shapes.items())
                raise ValueError(f"The batch axes must broadcast, got the shapes {listed}.")
            elif xp.is_static(a) or xp.is_static(b):
                batch.append(a if xp.is_static(a) else b)
            else:
                batch.append(xp.where(a == 1, b, a))
    return batch


def flatten_batch(xp: Ops, x: Tensor, batch: list[Any], own: int) -> Tensor:
    """`x` broadcast to `batch`, with those axes merged into one."""
    shape = xp.shape(x)
    last = shape[len(shape) - own :]
    leading = shape[: len(shape) - own]
    same = len(leading) == len(batch) and all(
        a is b or (xp.is_static(a) and xp.is_static(b) and a == b)
        for a, b in zip(leading, batch, strict=True)
    )
    return xp.reshape(x if same else xp.broadcast_to(x, [*batch, *last]), [math.prod(batch), *last])


def checked_size(xp: Ops, name: str, value: Any) -> Any:
    """A checked `int`, or an int32 tensor while it is being traced."""
    static = xp.static_value(value)
    if static is not None or value is None:
        return _checks.whole_number(name, static)
    return xp.reshape(xp.asarray(value, "int32"), [])


def checked_sampling_frequency(xp: Ops, value: Any) -> Any:
    """A checked `float`, or a tensor while it is being traced, which is NaN if it is not valid."""
    static = xp.static_value(value)
    if static is not None or value is None:
        return _checks.positive("sampling_frequency", static)
    sampling_frequency = xp.reshape(xp.asarray(value, "float64"), [])
    return xp.where(sampling_frequency > 0, sampling_frequency, math.nan)
