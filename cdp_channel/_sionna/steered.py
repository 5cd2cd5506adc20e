"""The channel that `sweep_link` gives to a user's link: a copy whose fades it can choose.

A compiled link cannot be handed new arguments. So the chosen white numbers stand in a variable,
from which the first draw of each call reads them. Any later draw in that call is a plain one.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy import config

from .. import _checks
from .._array import Array
from .._backends import Random, Size, Tensor
from .._fading.realization import IndependentRealization, Realization
from .._fading.white import Extent, WatchedRealization, WhiteNumbers, plain_white_numbers
from .._model.links import Links
from .channel import CDPChannel
from .channel_base import ChannelBase, ChannelInterface
from .link_block import WatchedModel
from .seeding import RandomStream, key_at, others_seeded, sionna_seeded
from .state import SavedState
from .track import ContinuousChannel
from .versions import installed_sionna, xp
from .versions.contract import STREAM_KEY, WHITE_KEY


class _RestartingStream(RandomStream):
    """A stream that starts anew for each call of a link, alike in every process."""

    def __init__(self, state: SavedState) -> None:
        super().__init__(0, state)

    def restart(self, seed: int) -> None:
        self.seed = seed
        self.go_on_after(0)

    def for_one_call(self, like: Tensor, batch_size: Size) -> Random:
        return xp.stream(self._next_key, (0,), like)

    def child_seed(self) -> int:
        return 0  # The track gets a stream like this one.

    def related_seed(self) -> None:
        return None  # Sionna's generator follows the seed of each call.


class _SteeredStream(_RestartingStream):
    def __init__(self, state: SavedState, batch_size: int) -> None:
        super().__init__(state)
        self.extent: Extent | None = None  # Of the last draw of `batch_size` that Python saw.
        self.tracks: dict[Any, _RestartingStream] = {}
        self._num_kept_tracks: int | None = None
        self._batch_size, self._table, self._width = batch_size, installed_sionna.Store(), 1
        self.restart(0)

    def restart(self, seed: int, white: Array | None = None, gains: Array | None = None) -> None:
        super().restart(seed)
        self._gains = gains
        self._chosen = np.empty((self._batch_size, 0), np.float32) if white is None else white
        self._fill_table()
        # A track that the link made in one call is of no use in the next.
        self.tracks = dict(list(self.tracks.items())[: self._num_kept_tracks])
        for index, (track, stream) in enumerate(self.tracks.items()):
            stream.restart((seed + index + 1) & _checks.MAX_SEED)
            track.reset()

    def keep_tracks(self) -> None:
        self._num_kept_tracks = len(self.tracks)

    def _fill_table(self) -> None:
        table, num_chosen = self._chosen, self._chosen.shape[1]
        if num_chosen < self._width:
            table = plain_white_numbers(self.seed or 0, self._batch_size, self._width)
            if self._gains is not None:
                table *= self._gains[:, None]
            table[:, :num_chosen] = self._chosen
        with installed_sionna.outside_graphs():
            self._table.write(WHITE_KEY, xp.asarray(table))

    def for_one_call(self, like: Tensor, batch_size: Size) -> Random:
        position = self._state.store.advance(STREAM_KEY)
        plain = xp.stream(lambda: key_at(position), (0,), like)
        rows, is_chosen = None, position[0] == 0
        if not xp.is_static(batch_size):
            rows = xp.arange(batch_size, "int32", like) % self._batch_size
            is_chosen &= batch_size == self._batch_size
        elif batch_size != self._batch_size:
            return plain
        elif (is_first := xp.static_value(is_chosen)) is not None:
            if not is_first:
                return plain
            is_chosen = True

        def columns(start: int, stop: int) -> Tensor:
            if stop > self._width:  # Only now is it known how many numbers a fade takes.
                self._width = stop
                self._fill_table()
            return self._table.read(WHITE_KEY, like)[:, start:stop]

        return WhiteNumbers(xp, columns, plain, rows, is_chosen)

    def watched(self, realization: Realization) -> Realization:
        if not (
            isinstance(realization, IndependentRealization)
            and isinstance(realization.random, WhiteNumbers)
        ):
            return realization
        fields = {
            each.name: getattr(realization, each.name) for each in dataclasses.fields(realization)
        }
        return WatchedRealization(**fields, report=lambda extent: setattr(self, "extent", extent))

    def note_track(self, track: Any) -> None:
        stream = ChannelInterface(track).replace_stream(_RestartingStream)
        stream.restart(((self.seed or 0) + len(self.tracks) + 1) & _checks.MAX_SEED)
        self.tracks[track] = stream
        track.reset()


class _OtherModel:
    """`watched` is a model of another library with all its attributes, whose use is noted here."""

    def __init__(self, model: Any) -> None:
        self.was_called = False
        self.is_normalized: bool | None = None

        def __call__(watched: Any, *args: Any, **kwargs: Any) -> Any:
            self.was_called = True
            if not isinstance(watched, type(model)):
                return model(*args, **kwargs)
            return type(model).__call__(watched, *args, **kwargs)

        def note_block(watched: Any, normalizes: bool) -> None:
            self.is_normalized = bool(self.is_normalized or normalizes)

        name, methods = type(model).__name__, {"__call__": __call__, "note_block": note_block}
        try:
            self.watched = copy.copy(model)
            self.watched.__class__ = type(name, (type(model), WatchedModel), methods)
        except TypeError:  # A plain function.
            self.watched = type(name, (WatchedModel,), methods)()


class GivenChannel:
    """`model` is what the link gets. `links` describes it, or is None if it cannot be steered."""

    def __init__(self, channel: Any, batch_size: int) -> None:
        self.links: Links | None = None
        self._stream: _SteeredStream | None = None
        if not isinstance(channel, ChannelBase):
            self._other = _OtherModel(channel)
            self.model = self._other.watched
            return
        self.model = copy.deepcopy(channel)
        interface = ChannelInterface(self.model)
        real_dtype = "float64" if channel.precision == "double" else "float32"
        self.links = interface.current_links().in_precision(real_dtype)
        if isinstance(channel, ContinuousChannel):
            self._stream = _SteeredStream(SavedState(), batch_size)
            self._stream.note_track(self.model)
        else:
            self._stream = interface.replace_stream(lambda state: _SteeredStream(state, batch_size))

    @contextlib.contextmanager
    def seeded(self, seed: int, *fades: Array | None) -> Iterator[None]:
        """A scope in which all global generators follow `seed`. `fades` are as for `Link.send`."""
        own_seed = int(np.random.default_rng(seed).integers(_checks.MAX_SEED))
        with sionna_seeded(own_seed), others_seeded(own_seed):
            if self._stream is not None:
                self._stream.restart(seed, *fades)
            yield

    @contextlib.contextmanager
    def one_call(self, seed: int, *fades: Array | None) -> Iterator[None]:
        with self.seeded(seed, *fades), installed_sionna.without_gradients():
            yield

    def note_that_the_link_is_built(self) -> None:
        if self._stream is not None:
            self._stream.keep_tracks()

    @property
    def extent(self) -> Extent | None:
        return None if self._stream is None else self._stream.extent

    @property
    def is_normalized(self) -> bool | None:
        """Whether a block of this package normalises the fades. None if the link uses none."""
        if self._stream is None:
            return self._other.is_normalized
        return None if self._stream.extent is None else self._stream.extent.is_normalized

    @property
    def has_track(self) -> bool:
        return bool(self._stream and self._stream.tracks)

    def num_draws(self) -> int:
        """In the last call. For a model of another library it is 1 once Python has seen a draw."""
        if self._stream is None:
            return int(self._other.was_called)
        of_tracks = [stream.num_calls() - 1 for stream in self._stream.tracks.values()]
        return self._stream.num_calls() + sum(of_tracks)


def snr_tensor(snr_db: float) -> Tensor:
    """As `sim_ber` passes it, so that a compiled link is traced once for all SNRs."""
    tensor = xp.asarray(snr_db, "float32" if config.precision == "single" else "float64")
    return tensor.to(config.device) if hasattr(config, "device") else tensor


def description(channel: Any) -> dict[str, Any]:
    """What a result keeps of a channel. A sweep has its own seed, so the channel's is left out."""
    saved = channel.get_config() if isinstance(channel, CDPChannel) else {}
    kept = {key: value for key, value in saved.items() if key not in ("seed", "calls")}
    return {"class": type(channel).__name__, **kept}
