"""A callback that makes every validation pass draw the same."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from .. import _checks
from ..unstable import keras_global_seeds
from ._random import where_seeds_are_kept


@contextlib.contextmanager
def _restarted(state: Any, seed: int) -> Iterator[None]:
    """`state` is that of a `keras.random.SeedGenerator`: a seed and a number of calls."""
    before = keras.ops.convert_to_numpy(state).copy()

    def assign(value: Any) -> None:
        with (
            where_seeds_are_kept()
            if "cpu" in str(getattr(state.value, "device", ""))
            else contextlib.nullcontext()
        ):
            state.assign(np.array(value, state.dtype))

    assign([seed, 0])
    try:
        yield
    finally:
        assign(before)


class RepeatableValidation(keras.callbacks.Callback):
    """Lets every validation pass see the same channels and noise.

    Otherwise each pass draws anew, and `ModelCheckpoint` or `EarlyStopping` may choose an epoch for
    its luck. The training draws go on as if there had been no validation. It works in
    `model.evaluate` too.

    It covers the draws of the model: those of `keras.random`, of this package's layers, of Sionna's
    generator and of channels with a seed. A track goes on in time, and is not rewound. A Python
    generator or `PyDataset` that Keras runs on another thread keeps drawing as in training. So
    draw validation data once, or inside the model.

    Args:
        seed: A whole number that decides the draws of validation.

    Examples:
        >>> import keras
        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> model = keras.Sequential([layers.MLDBitErrorRate("qpsk", 0.0, num_symbols=100)])
        >>> model.compile(loss="mae")
        >>> data = np.ones((8, 1, 1), np.complex64), np.zeros(8)
        >>> options = {"callbacks": [layers.RepeatableValidation(1)], "verbose": 0}
        >>> model.evaluate(*data, **options) == model.evaluate(*data, **options)
        True
    """

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        self._seed = _checks.whole_number("seed", seed, 0)
        self._restore = contextlib.ExitStack()

    def on_test_begin(self, logs: Any = None) -> None:
        """Put the generators aside, and start those of validation. Keras calls this.

        Args:
            logs: It is not used.
        """
        self._restore.close()  # In case the last pass was interrupted.
        states = [x for x in self.model.variables if x.name == "seed_generator_state"]
        states += [x for x in [keras_global_seeds()] if x is not None]
        seeds = np.random.default_rng(self._seed).integers(_checks.MAX_SEED, size=len(states) + 1)
        for state, seed in zip(states, seeds[1:].tolist(), strict=True):
            self._restore.enter_context(_restarted(state, seed))
        if "sionna.phy" in sys.modules:
            from .._sionna.validation import all_restarted

            self._restore.enter_context(all_restarted(int(seeds[0])))

    def on_test_end(self, logs: Any = None) -> None:
        """Let the generators of training go on where they stood. Keras calls this.

        Args:
            logs: It is not used.
        """
        self._restore.close()
