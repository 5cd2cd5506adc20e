"""Calls from NumPy to compiled code on the CPU, which are plain calls."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .contract import Branch, HostFunction, Tensor


def obstacle() -> None:
    return None


def call(fn: HostFunction, numbers: Any, shared: Any, batched: Any, widths: Any) -> Any:
    return fn(numbers, [*shared, *batched])


def ask(fn: Callable[..., Any], *constants: Any) -> Any:
    return fn(*constants)


def prefers_no_host(*tensors: Tensor) -> bool:
    return False


def host_or_portable(on_host: Branch, portable: Branch | None) -> list[Tensor]:
    return on_host()


def with_gradient(value: Tensor, fn: Any, portable: Any, *inputs: Tensor) -> Tensor:
    return value
