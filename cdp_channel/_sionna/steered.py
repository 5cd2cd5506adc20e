"""The channel that `sweep_link` gives to a user's link: a copy whose fades it can choose.

The copy and its tracks take their random numbers from one `Call`, which also records their draws.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy import config

from .. import _checks
from .._array import Array
from .._backends import Random, Size, Tensor
from .._fading.realization import Realization
from .._model.links import Links
from .call import Call
from .channel import CDPChannel
from .channel_base import ChannelBase, interface_of
from .link_block import WatchedModel
from .rare import RareFades
from .seeding import RandomStream, others_seeded, sionna_seeded
from .state import SavedState
from .track import ContinuousChannel
from .versions import installed_sionna, xp

_BLOCK_KEY = "_block"  # Of the white numbers from which a track was started.


class _SteeredStream(RandomStream):
    """A stream that starts anew for each call of a link, alike in every process."""

    def __init__(self, state: SavedState, call: Call) -> None:
        super().__init__(0, state)
        self._call = call

    def restart(self, seed: int) -> None:
        self.seed = seed
        self.go_on_after(0)

    def for_one_call(self, like: Tensor, batch_size: Size) -> Random:
        key = self._next_key()
        return xp.stream(lambda: key, (0,), like)

    def child_seed(self) -> int:
        return 0  # The track gets a stream like this one.

    def related_seed(self, purpose: int = 0) -> None:
        return None  # Sionna's generator follows the seed of each call.


class _TrackStream(_SteeredStream):
    def __init__(self, state: SavedState, call: Call) -> None:
        super().__init__(state, call)
        self._store, self._num_sinusoids = installed_sionna.Store(), 0
        self._store.write(_BLOCK_KEY, xp.constant(np.zeros(1)))

    def for_a_track(self, like: Tensor, batch_size: int, num_sinusoids: int) -> Random:
        plain, self._num_sinusoids = self.for_one_call(like, batch_size), num_sinusoids
        block, random = self._call.next_block(plain, like, batch_size, is_of_a_track=True)
        self._store.write(_BLOCK_KEY, xp.reshape(block, [1]))
        return random

    def watched(self, realization: Realization) -> Realization:
        block = self._store.read(_BLOCK_KEY)[0]
        return self._call.watched(realization, block, self._num_sinusoids)


class _ChannelStream(_SteeredStream):
    def __init__(self, state: SavedState, call: Call) -> None:
        super().__init__(state, call)
        self._tracks: dict[Any, _TrackStream] = {}
        self._num_kept_tracks: int | None = None
        self._block: Tensor = None  # Of the draw that is under way.

    def restart(self, seed: int) -> None:
        super().restart(seed)
        # A track that the link made in one call is of no use in the next.
        self._tracks = dict(list(self._tracks.items())[: self._num_kept_tracks])
        for index, (track, stream) in enumerate(self._tracks.items()):
            stream.restart((seed + index + 1) & _checks.MAX_SEED)
            track.reset()

    def keep_tracks(self) -> None:
        self._num_kept_tracks = len(self._tracks)

    def for_one_call(self, like: Tensor, batch_size: Size) -> Random:
        plain = super().for_one_call(like, batch_size)
        self._block, random = self._call.next_block(plain, like, batch_size)
        return random

    def watched(self, realization: Realization) -> Realization:
        return self._call.watched(realization, self._block)

    def note_track(self, track: Any) -> None:
        interface = interface_of(track)
        stream = interface.replace_stream(lambda state: _TrackStream(state, self._call))
        stream.restart(((self.seed or 0) + len(self._tracks) + 1) & _checks.MAX_SEED)
        self._tracks[track] = stream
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


def require_own_distribution(channel: Any) -> None:
    if isinstance(channel, RareFades):
        raise ValueError(
            "channel must not have rare fades, which would count as often as they are drawn, got "
            f"{_checks.brief(channel)}. Pass the channel that they were made from."
        )


class GivenChannel:
    """`model` is what the link gets. `links` describes it, or is None if it cannot be steered."""

    def __init__(self, channel: Any, batch_size: int) -> None:
        self.links: Links | None = None
        self._stream: _ChannelStream | None = None
        if not isinstance(channel, ChannelBase):
            self.other_model = _OtherModel(channel)
            self.model = self.other_model.watched
            return
        self.model = copy.deepcopy(channel)
        interface = interface_of(self.model)
        real_dtype = "float64" if channel.precision == "double" else "float32"
        self.links = interface.current_links().in_precision(real_dtype)
        call = self._call = Call(batch_size)
        self.extents = call.extents
        if isinstance(channel, ContinuousChannel):
            self._stream = _ChannelStream(SavedState(), call)
            self._stream.note_track(self.model)
        else:
            self._stream = interface.replace_stream(lambda state: _ChannelStream(state, call))

    @contextlib.contextmanager
    def seeded(self, seed: int, *fades: Array | None) -> Iterator[None]:
        """A scope in which all global generators follow `seed`. `fades` are as for `Link.send`."""
        own_seed = int(np.random.default_rng(seed).integers(_checks.MAX_SEED))
        with sionna_seeded(own_seed), others_seeded(own_seed):
            if self._stream is not None:
                self._call.begin(seed, *fades)
                self._stream.restart(seed)
            yield

    @contextlib.contextmanager
    def one_call(self, seed: int, *fades: Array | None) -> Iterator[None]:
        with self.seeded(seed, *fades), installed_sionna.without_gradients():
            yield

    def note_that_the_link_is_built(self) -> None:
        if self._stream is not None:
            self._stream.keep_tracks()

    def has_drawn(self) -> bool:
        """In the last call. For a model of another library, once Python has seen a draw."""
        return self.other_model.was_called if self._stream is None else bool(self.extents()[0])


def snr_tensor(snr_db: float) -> Tensor:
    """As `sim_ber` passes it, so that a compiled link is traced once for all SNRs."""
    tensor = xp.asarray(snr_db, "float32" if config.precision == "single" else "float64")
    return tensor.to(config.device) if hasattr(config, "device") else tensor


def description(channel: Any) -> dict[str, Any]:
    """What a result keeps of a channel. A sweep has its own seed, so the channel's is left out."""
    saved = {}
    with contextlib.suppress(ValueError):  # A CDL with a pattern of the user's own has none.
        saved = channel.get_config() if isinstance(channel, CDPChannel) else {}
    kept = {key: value for key, value in saved.items() if key not in ("seed", "calls")}
    return {"class": type(channel).__name__, **kept}
