"""Objects that several layers share, such as a variable or a channel.

Keras saves each layer by itself. So each such object has a name for its "tie", and the layers that
are loaded with the same one share an object again.
"""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Callable
from typing import Any

from . import unstable

_all_ties: weakref.WeakSet[Tie] = weakref.WeakSet()
_last_loaded: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()  # By name.


def _ties_to(shared: Any) -> list[Tie]:
    return [each for each in _all_ties if each.shared is shared]


class Tie:
    """That of one layer. Each of the layers that share the object has a `place` of its own."""

    def __init__(self, shared: Any) -> None:
        others, self.shared = _ties_to(shared), shared
        self.name: str = others[0].name if others else uuid.uuid4().hex
        self.place: int = max((each.place + 1 for each in others), default=0)
        _all_ties.add(self)

    def saved(self) -> dict[str, Any]:
        return {"tie": self.name, "place": self.place}

    def restore(self, saved: dict[str, Any]) -> None:
        self.place = saved.get("place", self.place)


def loaded_once(saved: dict[str, Any], load: Callable[[], Any]) -> Any:
    """`load()`, unless another layer of this load has the object of that saved tie.

    Where Keras does not tell one load from the next, a place in a tie that is taken shows that.
    """
    loaded = unstable.objects_of_this_load()
    loaded = _last_loaded if loaded is None else loaded
    shared = loaded.get(saved.get("tie", ""))
    if shared is None or any(each.place == saved["place"] for each in _ties_to(shared)):
        shared = load()
        if "tie" in saved:
            loaded[saved["tie"]] = shared
    return shared
