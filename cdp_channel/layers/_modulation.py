"""The constellation of a layer: given at construction, as a variable, or in the call."""

from __future__ import annotations

from typing import Any

from .._backends import COMPLEX, Tensor, is_variable, native, working_precision
from .._detection.points import Points, points_of
from .._model.constellations import Alphabet, as_alphabet, modulation_name
from .._tensors import arguments
from ._base import LinkLayer, Untracked, xp


def as_complex(points: Any) -> Any:
    """Real pairs [points, 2] stand for complex points, as Keras's optimisers need real weights."""
    if not xp.is_tensor(points) or "complex" in xp.dtype(points) or xp.shape(points)[1:] != [2]:
        return points
    return xp.from_pairs(xp.asarray(points, working_precision(xp.dtype(points))))


def saved_modulation(modulation: Any) -> Any:
    """A modulation in a form that JSON holds, which the layers also accept."""
    if isinstance(modulation, str):
        return modulation_name(modulation)
    if isinstance(modulation, dict):
        return {"re": list(modulation["re"]), "im": list(modulation["im"])}
    points = as_alphabet(as_complex(native(modulation)))
    return {"re": list(points.re), "im": list(points.im)}


def loaded_alphabet(saved: Any) -> Alphabet:
    """The points for what `saved_modulation` gave."""
    if isinstance(saved, str):
        return as_alphabet(saved)
    return as_alphabet(list(map(complex, saved["re"], saved["im"])))


class ModulatedLayer(LinkLayer):
    """A layer with a `modulation`, whose points a call may replace."""

    def _set_modulation(self, modulation: Any) -> None:
        self._remember_arguments(modulation=saved_modulation(modulation))
        self._alphabet = Untracked(loaded_alphabet(self.modulation))
        self._points = Untracked(modulation if is_variable(modulation) else self._alphabet.value)
        self._track("modulation", modulation)

    def _saved_arguments(self) -> dict[str, Any]:
        saved = super()._saved_arguments()
        if is_variable(self._points.value):  # Training has moved the points.
            saved["modulation"] = saved_modulation(self._points.value)
        return saved

    def _points_for(self, given: Tensor, with_gradient: bool = True) -> Points:
        """Those of the call if there are any, and otherwise the layer's own."""
        tensor = as_complex(native(self._points.value) if given is None else given)
        size = self._alphabet.value.size
        if given is not None and xp.is_tensor(tensor):
            shape = xp.shape(tensor)
            if len(shape) != 1 or arguments.differ(shape[0], size):
                raise ValueError(
                    f"points must have the shape ({size},) to fit the layer's modulation, got "
                    f"{arguments.format_shape(shape)}."
                )
            tensor = xp.reshape(tensor, [size])
        if xp.is_tensor(tensor):
            tensor = xp.asarray(tensor, COMPLEX[working_precision(xp.dtype(tensor))])
            tensor = tensor if with_gradient else xp.detach(tensor)
        points = points_of(xp, tensor)
        if points.alphabet.size != size:
            raise ValueError(
                f"points must be {size} to fit the layer's modulation, got {points.alphabet.size}."
            )
        return points
