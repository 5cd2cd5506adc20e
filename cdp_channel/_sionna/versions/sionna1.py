"""Sionna 1.2, on TensorFlow. `contract` describes each name."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna import phy
from sionna.phy import config
from sionna.phy.channel import ChannelModel

from ..._backends import Size, Tensor, native
from ..._backends.tensorflow import ops as tensorflow_ops
from ..._backends.tensorflow.unstable import operations_seeded, track, trackable_base
from ..._tensors.context import Context
from .contract import HOST_KEYS, WHITE_KEY, DrawRequest, OutputSpec

xp = tensorflow_ops
Trackable: Any = trackable_base()
outside_graphs = tf.init_scope
without_gradients = contextlib.nullcontext


def options(precision: str | None, device: str | None) -> dict[str, Any]:
    """The keyword arguments that every Sionna object takes."""
    if device is not None:
        raise ValueError(f"device needs Sionna 2, got {device!r}. On Sionna 1, use tf.device.")
    return {"precision": precision}


def options_of(sionna_object: Any) -> dict[str, Any]:
    return {"precision": sionna_object.precision}


def runs_on_accelerator(sionna_object: Any) -> bool:
    return bool(tf.executing_eagerly()) and xp.is_accelerator(None)


def run_linear(
    method: Callable[..., Tensor], shape: Sequence[Size], x: Tensor, channel: Tensor
) -> Tensor:
    return xp.run(method, x, channel)


def sionna_key() -> Tensor:
    return config.tf_rng.uniform_full_int([2], tf.int32)


@contextlib.contextmanager
def _restarted(generator: Any, key: int) -> Iterator[None]:
    before = generator.state.numpy()
    # Philox counts up from a seed, so that the streams of near seeds would overlap.
    generator.reset(np.array([0, 0, key], np.int64))
    try:
        yield
    finally:
        generator.reset(before)


def seeded(seed: int) -> contextlib.AbstractContextManager[None]:
    return _restarted(config.tf_rng, seed)


@contextlib.contextmanager
def copied_generators() -> Iterator[dict[int, Any]]:
    own = config.tf_rng
    other = tf.random.Generator.from_state(own.state.numpy(), own.algorithm)
    yield {id(own): other}
    own.reset(other.state.numpy())


def is_eager() -> bool:
    return bool(tf.executing_eagerly())


@contextlib.contextmanager
def framework_seeded(seed: int) -> Iterator[None]:
    with _restarted(tf.random.get_global_generator(), ~seed), operations_seeded(seed):
        yield


def require_one_caller() -> None:
    context = tf.distribute.get_replica_context()
    if context is not None and context.num_replicas_in_sync > 1:
        raise ValueError(
            f"A track must have one caller, got {context.num_replicas_in_sync} replicas, which "
            "would all see the same channel. Draw outside strategy.run, and split the batch."
        )


def assert_in_graph(condition: Tensor, message: str) -> None:
    tf.debugging.Assert(condition, [message])


class Store:
    """Variables by name."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.open_keys: tuple[str, ...] = ()

    def write(self, key: str, value: Tensor) -> None:
        if key in self.tensors:
            self.tensors[key].assign(value)
        elif tf.executing_eagerly():
            with tf.device("CPU:0") if key in HOST_KEYS else contextlib.nullcontext():
                shape = [None, None] if key == WHITE_KEY else None
                if key in self.open_keys:
                    shape = [*value.shape[:-1], None]
                self.tensors[key] = tf.Variable(value, trainable=False, shape=shape)
        else:
            raise ValueError(
                "A track or a channel with a seed holds state, so it must be made outside "
                "tf.function. Make it once; a track's reset() may be called inside."
            )

    def read(self, key: str, like: Tensor = None) -> Tensor:
        value = tf.convert_to_tensor(self.tensors[key])
        if key not in self.open_keys or tf.executing_eagerly():
            return value
        with tf.init_scope():
            shape = self.tensors[key].read_value().shape
        return tf.ensure_shape(value, shape)

    def advance(self, key: str) -> Tensor:
        return tf.random.Generator(state=self.tensors[key], alg="philox").skip(1)


class Model(ChannelModel, Trackable):
    """A `ChannelModel` with a context, whose variables `tf.train.Checkpoint` finds."""

    def __init__(self, precision: str | None, device: str | None) -> None:
        super().__init__(**options(precision, device))
        with tf.init_scope():
            _ = config.tf_rng  # Its variable cannot be made while tracing.

    def _context(self) -> Context:
        return Context(xp, self.rdtype.name)

    def _on_device(self, values: Any) -> Tensor:
        if isinstance(values, np.ndarray):
            return xp.constant(values)
        return xp.asarray(values, self.rdtype.name)

    def _keep_in_checkpoints(self, state: Any) -> None:
        for key, variable in state.store.tensors.items():
            track(self, key, variable)
            setattr(self, key, variable)

    def _run_opaque(
        self,
        method: Callable[..., list[Tensor]],
        outputs: Sequence[OutputSpec],
        request: DrawRequest | None = None,
    ) -> list[Tensor]:
        args = [] if request is None else [DrawRequest(*map(native, request))]
        return list(xp.run(method, *args))


class Block(phy.Block, Trackable):
    """A `Block` that takes Keras variables as tensors, and saves the state of what it holds."""

    def __init__(self, precision: str | None, device: str | None, **kwargs: Any) -> None:
        super().__init__(**options(precision, device), **kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        track(self, name, value)
        super().__setattr__(name, value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*map(native, args), **{k: native(v) for k, v in kwargs.items()})
