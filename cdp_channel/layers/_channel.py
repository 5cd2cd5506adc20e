"""A Sionna channel model that a layer draws through. Sionna is imported only once one is met."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import keras

from .. import _checks
from .._backends import Size
from .._frameworks import channel_class
from .._model.keywords import Keywords
from ._ties import Tie, loaded_once

# A narrowband layer takes the subcarrier at 0 Hz, which is the same at any spacing.
_ANY_SPACING = 15e3


class HeldChannel:
    """Keras does not look into this, so a layer's weights are the same with any channel."""

    def __init__(self, channel: Any) -> None:
        from .._sionna.channel_base import interface_of, is_our_model

        if not (is_our_model(channel) and hasattr(channel, "get_config")):
            raise ValueError(
                "CDPFading takes a CDPChannel, TDL or CDL, or one with rare fades, got "
                f"{_checks.brief(channel)}. Call a track, or a class with a call of its own, "
                "through cdp.OFDMChannel in a layer of yours."
            )
        self.channel, self.tie, self._interface = channel, Tie(channel), interface_of
        interface = interface_of(channel)
        self.links, self.labels = interface.links, interface.labels
        self._only_grid = interface.only_grid

    @property
    def keywords(self) -> Keywords:
        """Those of the channel, with its antennas counted."""
        links = self.links
        return replace(links.keywords, num_rx_ant=links.num_rx_ant, num_tx_ant=links.num_tx_ant)

    def require_alone(self, keywords: Keywords, seed: int | None, is_trainable: bool) -> None:
        """Beside a channel, only its own numbers of antennas may be given again."""
        if is_trainable:
            raise ValueError(
                "trainable_correlation needs a profile, got a channel. Pass channel.profile, with "
                "the channel's keywords."
            )
        given = {**keywords.snapshot().changed(), **({} if seed is None else {"seed": seed})}
        for name, value in given.items():
            if not (name.startswith("num_") and value == getattr(self.links, name)):
                raise ValueError(
                    f"{name} belongs to the channel that CDPFading was given, got "
                    f"{name}={_checks.brief(value)} beside it. Make the channel with it."
                )

    def completed(
        self, subcarrier_spacing: float | None, symbol_duration: float | None
    ) -> tuple[float | None, float | None]:
        """Those that are not given, from the grid of a channel with rare fades."""
        if (grid := self._only_grid) is not None:
            if subcarrier_spacing is None and grid.fft_size > 1:
                subcarrier_spacing = grid.subcarrier_spacing
            if symbol_duration is None and grid.num_symbols > 1:
                symbol_duration = 1 / grid.symbol_rate
        return subcarrier_spacing, symbol_duration

    def draw(
        self,
        batch_size: Size,
        symbols: tuple[Size, float | None],
        subcarriers: tuple[Size, float | None],
        noise_length: Size,
        return_labels: bool,
    ) -> tuple[Any, ...]:
        """The noise, `h` and any labels. Symbols and subcarriers are a number and a step."""
        from .._sionna.grid import Grid

        (num_symbols, seconds), (fft_size, hertz) = symbols, subcarriers
        grid = Grid(num_symbols, 1 / (seconds or 1.0), fft_size, hertz or _ANY_SPACING, 0)
        draw = self._interface(self.channel).draw_on_grid
        return tuple(draw(batch_size, grid, False, return_labels, noise_length))

    @property
    def stream(self) -> Any:
        """The channel's `RandomStream`."""
        return self._interface(self.channel).stream

    def saved(self) -> dict[str, Any]:
        kind = type(self.channel)
        is_known = kind is channel_class(kind.__name__)
        if not is_known and keras.saving.get_registered_name(kind) == kind.__name__:
            raise ValueError(
                f"CDPFading cannot be saved or copied with a {kind.__name__}, which Keras could "
                "not find again. Give that class keras.saving.register_keras_serializable()."
            )
        return {"object": keras.saving.serialize_keras_object(self.channel), **self.tie.saved()}


def loaded_channel(saved: dict[str, Any]) -> Any:
    """From `HeldChannel.saved`. Two copies of a channel with a seed would draw alike."""
    return loaded_once(saved, lambda: keras.saving.deserialize_keras_object(saved["object"]))
