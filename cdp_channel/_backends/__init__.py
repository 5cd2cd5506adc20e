"""Adapters: the only place where NumPy, TensorFlow and PyTorch differ.

Each adapter is a module with the same names, passed around as `xp`. `numpy_ops` documents
them. Data types are named by strings such as "float32".
"""

from __future__ import annotations

import sys
from typing import Any, TypeAlias

Ops: TypeAlias = Any
Tensor: TypeAlias = Any

COMPLEX = {"float32": "complex64", "float64": "complex128"}


def adapter_for(*values: Any) -> Ops:
    """The adapter of the framework that owns one of `values`, or else NumPy's."""
    torch, tf = sys.modules.get("torch"), sys.modules.get("tensorflow")
    on_torch = torch is not None and any(isinstance(v, torch.Tensor) for v in values)
    on_tensorflow = tf is not None and any(isinstance(v, tf.Tensor | tf.Variable) for v in values)
    if on_torch and on_tensorflow:
        raise ValueError("The arguments must come from one framework, got PyTorch and TensorFlow.")
    if on_torch:
        from . import torch_ops

        return torch_ops
    if on_tensorflow:
        from . import tensorflow_ops

        return tensorflow_ops
    from . import numpy_ops

    return numpy_ops


def working_precision(xp: Ops, *tensors: Tensor) -> str:
    """Single precision if every tensor has at most that, otherwise double."""
    narrow = ("float16", "bfloat16", "float32", "complex32", "complex64")
    return "float32" if all(xp.dtype(t) in narrow for t in tensors) else "float64"
