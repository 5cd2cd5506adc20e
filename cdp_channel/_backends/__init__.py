"""Adapters: the only place where NumPy, TensorFlow and PyTorch differ.

`contract` says what each provides.
"""

from __future__ import annotations

import sys
from typing import Any

from .contract import COMPLEX, FrameworkOps, Host, Ops, Precision, Random, Size, Tensor

__all__ = ["COMPLEX", "FrameworkOps", "Host", "Ops", "Precision", "Random", "Size", "Tensor"]


def framework_adapter(name: str) -> FrameworkOps:
    """The adapter for "torch" or "tensorflow"."""
    if name == "torch":
        from .torch import ops as torch_ops

        return torch_ops
    from .tensorflow import ops as tensorflow_ops

    return tensorflow_ops


def host_for(xp: Ops) -> Host:
    """How the library of `xp` calls compiled code on the CPU. It is loaded on first use."""
    if xp.LIBRARY == "torch":
        from .torch import host as torch_host

        return torch_host
    if xp.LIBRARY == "tensorflow":
        from .tensorflow import host as tensorflow_host

        return tensorflow_host
    from . import numpy_host

    return numpy_host


def native(value: Any) -> Any:
    """The tensor that a Keras variable holds, with its gradient. Anything else as it is."""
    keras = sys.modules.get("keras")
    variable: Any = getattr(keras, "Variable", None)
    return value.value if variable is not None and isinstance(value, variable) else value


def is_variable(value: Any) -> bool:
    """Whether training may change this value, so that it must be read at each use."""
    return hasattr(value, "assign") or bool(getattr(value, "requires_grad", False))


def adapter_for(*values: Any) -> Ops:
    """The adapter of the framework that owns one of `values`, or else NumPy's."""
    values = tuple(native(value) for value in values)
    torch, tf = sys.modules.get("torch"), sys.modules.get("tensorflow")
    on_torch = torch is not None and any(isinstance(v, torch.Tensor) for v in values)
    on_tensorflow = tf is not None and any(isinstance(v, tf.Tensor | tf.Variable) for v in values)
    if on_torch and on_tensorflow:
        raise ValueError("The arguments must come from one framework, got PyTorch and TensorFlow.")
    if on_torch or on_tensorflow:
        return framework_adapter("torch" if on_torch else "tensorflow")
    from . import numpy_ops

    return numpy_ops


def working_precision(*dtypes: str) -> str:
    """Single precision if every type has at most that, otherwise double."""
    narrow = ("float16", "bfloat16", "float32", "complex32", "complex64")
    return "float32" if all(dtype in narrow for dtype in dtypes) else "float64"
