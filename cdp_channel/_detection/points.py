"""A constellation whose points may be a tensor, which may carry a gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from .._backends import Ops, Tensor
from .._model.constellations import MAX_POINTS, Alphabet, as_alphabet
from .._model.lattice import Lattice
from .._tensors import arguments
from .._tensors.columns import SplitMatrices


@dataclass(frozen=True)
class Points:
    """`tensor`, if any, holds the points. `alphabet` has NaN if their values are not at hand."""

    alphabet: Alphabet
    tensor: Tensor = None

    @property
    def are_readable(self) -> bool:
        return not math.isnan(self.alphabet.re[0])

    def read(self, xp: Ops) -> Points:
        """These points with their values, even if the host must wait for an accelerator."""
        values = None if self.are_readable else xp.static_value(self.tensor)
        return self if values is None else Points(as_alphabet(values), self.tensor)

    def on_lattice(self, lattice: Lattice | None) -> Points:
        """These unreadable points, expected on a lattice. The tree search reads them as it runs."""
        unknown = self.alphabet
        return Points(Alphabet(unknown.points, unknown.re, unknown.im, lattice), self.tensor)

    def real_and_imag(self, xp: Ops, like: Tensor) -> SplitMatrices:
        """Real and imaginary parts in double precision."""
        if self.tensor is None:
            re, im = self.alphabet.re, self.alphabet.im
        else:
            re, im = xp.real_and_imag(xp.asarray(self.tensor, "complex128", like))
        return xp.asarray(re, "float64", like), xp.asarray(im, "float64", like)


def points_of(xp: Ops, modulation: Any) -> Points:
    """The points for a name, a list, an `Alphabet` or a tensor."""
    if not xp.is_tensor(modulation):
        return Points(as_alphabet(modulation))
    values, shape = xp.value_at_hand(modulation), xp.shape(modulation)
    if values is not None:
        return Points(as_alphabet(values), modulation)
    if len(shape) != 1 or not (xp.is_static(shape[0]) and 2 <= shape[0] <= MAX_POINTS):
        raise ValueError(
            f"modulation must be a list of 2 to {MAX_POINTS} points, got a tensor of the shape "
            f"{arguments.format_shape(shape)}."
        )
    unknown = (math.nan,) * shape[0]
    return Points(Alphabet(points=unknown, re=unknown, im=unknown), modulation)
