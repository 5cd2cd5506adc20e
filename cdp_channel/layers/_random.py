"""The base class of the layers that draw random numbers."""

from __future__ import annotations

import contextlib
from typing import Any, ClassVar

import keras
import numpy as np

from .. import _checks
from .._backends import Random, Tensor
from .._workers import WorkerLineage, starting_a_worker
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
        self._lineage = WorkerLineage()
        self._remember_arguments(seed=self._seed)

    def save_own_variables(self, store: Any) -> None:
        """Save the weights and the number of draws so far. Keras calls this as it saves a model.

        Args:
            store: The dict-like object that Keras writes to the file.
        """
        super().save_own_variables(store)
        seed, calls = keras.ops.convert_to_numpy(self.seed_generator.state).tolist()
        stream = self._channels_stream()
        store["calls"] = np.int64(
            stream.num_calls() if stream and stream.seed is not None else calls
        )
        if starting_a_worker():  # Keras pickles a layer by saving it.
            store["worker"] = np.array([seed, *self._lineage.next_child()])
            if stream:
                store["channels_worker"] = np.array(stream.for_a_worker())

    def load_own_variables(self, store: Any) -> None:
        """Load the weights, and go on after the draws that were made. Keras calls this.

        If this layer has made more draws than the saved one, it goes on after its own.

        Args:
            store: The dict-like object that Keras read from the file.
        """
        saved = {key: store[key] for key in list(store.keys())}
        seed, calls = keras.ops.convert_to_numpy(self.seed_generator.state).tolist()
        calls, stream = max(calls, int(np.asarray(saved.pop("calls", 0)))), self._channels_stream()
        if "worker" in saved:
            seed, *path = np.asarray(saved.pop("worker")).tolist()
            self._lineage.path = tuple(path)
            if stream:
                numbers = np.asarray(saved.pop("channels_worker")).tolist()
                stream.enter_worker(numbers, self._lineage.path)
        super().load_own_variables(saved)
        if stream and stream.seed is not None:
            stream.go_on_after(max(calls, stream.num_calls()))
        state = self.seed_generator.state
        with where_seeds_are_kept():
            state.assign(np.array([seed, calls], state.dtype))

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

    def _index_among_twins(self) -> int:
        """How many layers of this kind and seed come before this one in the running model."""
        model = unstable.entry_layer(self)
        if self._seed is None or model is self:
            return 0
        twins = [
            id(layer)
            for layer in unstable.nested_layers(model)
            if isinstance(layer, RandomLayer)
            and layer._stream_and_seed() == self._stream_and_seed()
        ]
        return twins.index(id(self)) if id(self) in twins else 0

    def _stream_and_seed(self) -> tuple[int, int | None]:
        return self._RANDOM_STREAM, self._seed

    def _next_key(self) -> Tensor:
        with where_seeds_are_kept():
            # Such a scope would keep a tensor that exists only in the lock's branch of a graph.
            if unstable.in_stateless_scope() is not False:
                return self.seed_generator.next()
            return xp.exclusively(lambda: [self.seed_generator.next()])[0]

    def _random(self, like: Tensor) -> Random:
        """The stream for one call. Draw from it in a function that is `untraced`."""
        # keras.random is of no use here: its replicas draw alike, and on PyTorch the streams of
        # neighbouring seeds overlap.
        salt = (
            self._RANDOM_STREAM,
            self._index_among_twins(),
            xp.process_rank(),
            *self._lineage.path,
        )
        return xp.stream(self._next_key, salt, like)
