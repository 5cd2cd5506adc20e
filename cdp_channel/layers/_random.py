"""The base class of the layers that draw random numbers.

A call's random numbers follow from a key and from the layer's address.

- The **key** is the state of a Keras `SeedGenerator`: the seed, and the number of calls so far.
  Keras carries it through graphs and XLA. We add the count to saved files, so that a model which
  is loaded goes on with new draws.
- The **address** tells apart what would otherwise have equal keys: kinds of layer, layers of one
  kind with one seed, the processes of distributed training, and a data loader's workers.

A `CDPFading` that holds a channel draws through that channel's stream. The count and the worker's
number then go to that stream too.
"""

from __future__ import annotations

import contextlib
from typing import Any, ClassVar

import keras
import numpy as np

from .. import _checks
from .._backends import Random, Tensor
from .._workers import WorkerAncestry, starting_a_worker
from . import unstable
from ._base import LinkLayer, xp


def where_seeds_are_kept() -> Any:
    """On PyTorch the host seeds each draw, and would have to wait for a key on an accelerator."""
    return keras.device("cpu") if keras.backend.backend() == "torch" else contextlib.nullcontext()


class RandomLayer(LinkLayer):
    """A layer whose draws differ on each step, replica and worker, and repeat under a seed."""

    _RANDOM_STREAM: ClassVar[int]  # Keeps the kinds of layer apart under one seed. Channels have 0.

    def __init__(self, snr_db: Any, layout: str | None, seed: int | None, **kwargs: Any) -> None:
        super().__init__(snr_db, layout, **kwargs)
        self._seed = _checks.seed(seed)
        with where_seeds_are_kept():
            self.seed_generator = keras.random.SeedGenerator(self._seed)
        self._ancestry = WorkerAncestry()
        self._remember_arguments(seed=self._seed)

    def save_own_variables(self, store: Any) -> None:
        """Save the weights and the number of draws so far. Keras calls this as it saves a model.

        Args:
            store: The dict-like object that Keras writes to the file.
        """
        super().save_own_variables(store)
        seed, calls = self._seed_and_calls()
        stream = self._channels_stream()
        if stream and stream.seed is not None:
            calls = stream.num_calls()
        store["calls"] = np.int64(calls)
        if starting_a_worker():  # Keras pickles a layer by saving it.
            store["worker"] = np.array([seed, *self._ancestry.next_child()])
            if stream:
                store["channels_worker"] = np.array(stream.for_a_worker())

    def load_own_variables(self, store: Any) -> None:
        """Load the weights, and go on after the draws that were made. Keras calls this.

        If this layer has made more draws than the saved one, it goes on after its own.

        Args:
            store: The dict-like object that Keras read from the file.
        """
        saved = {key: store[key] for key in list(store.keys())}
        seed, calls = self._seed_and_calls()
        calls = max(calls, int(np.asarray(saved.pop("calls", 0))))
        stream = self._channels_stream()
        if "worker" in saved:  # This is a worker's copy, which gets its number from its parent.
            seed, *path = np.asarray(saved.pop("worker")).tolist()
            self._ancestry.path = tuple(path)
            if stream:
                numbers = np.asarray(saved.pop("channels_worker")).tolist()
                stream.enter_worker(numbers, self._ancestry.path)
        super().load_own_variables(saved)
        if stream and stream.seed is not None:
            stream.go_on_after(max(calls, stream.num_calls()))
        state = self.seed_generator.state
        with where_seeds_are_kept():
            state.assign(np.array([seed, calls], state.dtype))

    def _seed_and_calls(self) -> list[int]:
        return list(keras.ops.convert_to_numpy(self.seed_generator.state).tolist())

    def _channels_stream(self) -> Any:
        """The `RandomStream` of a channel that draws in the layer's place, or None."""
        return None

    def rematerialized_call(self, layer_call: Any, *args: Any, **kwargs: Any) -> Any:
        """Keep this layer out of a `keras.RematScope` on TensorFlow, which would draw twice.

        Args:
            layer_call: The layer's `call`.
            *args: Its inputs.
            **kwargs: The same by name.

        Returns:
            The function that Keras runs in place of `call`.
        """
        if keras.backend.backend() == "tensorflow":
            return layer_call
        return super().rematerialized_call(layer_call, *args, **kwargs)

    def _index_among_equals(self) -> int:
        """How many layers of this kind and seed come before this one in the running model."""
        model = unstable.entry_layer(self)
        if self._seed is None or model is self:
            return 0
        equals = [
            id(layer)
            for layer in unstable.nested_layers(model)
            if isinstance(layer, RandomLayer)
            and layer._stream_and_seed() == self._stream_and_seed()
        ]
        return equals.index(id(self)) if id(self) in equals else 0

    def _stream_and_seed(self) -> tuple[int, int | None]:
        return self._RANDOM_STREAM, self._seed

    def _next_key(self) -> Tensor:
        """The key, which moves on under a lock, so that no two threads get the same."""
        with where_seeds_are_kept():
            # In a graph the lock is a branch. A stateless scope would keep the new state, a tensor
            # that exists only within that branch.
            if unstable.in_stateless_scope() is not False:
                return self.seed_generator.next()
            return xp.exclusively(lambda: [self.seed_generator.next()])[0]

    def _random(self, like: Tensor) -> Random:
        """The stream for one call. Draw from it in a function that is `untraced`."""
        # keras.random is of no use here: its replicas draw alike, and on PyTorch the streams of
        # neighbouring seeds overlap.
        address = (
            self._RANDOM_STREAM,
            self._index_among_equals(),
            xp.process_rank(),
            *self._ancestry.path,
        )
        return xp.stream(self._next_key, address, like)
