"""The library, precision and device in which a computation runs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import COMPLEX, Ops, Tensor


@dataclass(frozen=True)
class Context:
    """An adapter, a real data type, and a tensor that stands for the device."""

    xp: Ops
    real_dtype: str
    like: Tensor = None

    @property
    def complex_dtype(self) -> str:
        return COMPLEX[self.real_dtype]

    @property
    def cache_key(self) -> tuple[str, str]:
        """The precision and device, as a key for what is kept."""
        return self.real_dtype, str(getattr(self.like, "device", ""))

    @property
    def itemsize(self) -> int:
        """Bytes in one complex number."""
        return 8 if self.real_dtype == "float32" else 16

    def constant(self, values: Any, dtype: str | None = None) -> Tensor:
        return self.xp.constant(
            np.ascontiguousarray(values, dtype or self.real_dtype), like=self.like
        )

    def phasor(self, cycles: Tensor, amplitude: Tensor = None) -> Tensor:
        """`amplitude exp(2πj cycles)`. Whole cycles are dropped before precision is."""
        xp = self.xp
        angle = xp.asarray(cycles - xp.round(cycles), self.real_dtype) * (2 * math.pi)
        if amplitude is None:
            return xp.complex(xp.cos(angle), xp.sin(angle))
        amplitude = xp.asarray(amplitude, self.real_dtype)
        return xp.complex(amplitude * xp.cos(angle), amplitude * xp.sin(angle))
