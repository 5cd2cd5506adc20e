"""What the OFDM and time-domain blocks share: their channel, their checks, and sending a signal."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .. import _checks
from .._backends import COMPLEX, Random, Size, Tensor, native
from .._fading.realization import Realization
from .._fading.transmission import with_noise
from .._tensors import arguments
from .._tensors.context import Context
from .channel_base import ChannelInterface, drawn_noise, interface_of, is_our_model
from .versions import Block, installed_sionna, xp
from .versions.contract import DrawRequest, OutputSpec


class WatchedModel:
    """A base for a model of another library, by which a sweep learns how a block uses it."""

    def note_block(self, normalizes: bool) -> None:
        raise NotImplementedError


class LinkBlock(Block):
    """A block around one of this package's models. Around any other, it calls Sionna's own block.

    A subclass that sends signals says what one call draws, in `_timing`, `_channel_specs` and
    `_view_channel`, and how that acts on a signal, in `_apply_channel`.
    """

    _timing: tuple[int, float]  # The time steps that one call takes, and their rate in hertz.

    def __init__(
        self,
        channel_model: Any,
        return_labels: bool,
        precision: str | None,
        device: str | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, device, **kwargs)
        if not callable(channel_model):
            raise ValueError(
                "channel_model must be a Sionna ChannelModel, got "
                f"{_checks.brief(channel_model)}. For a profile, pass CDPChannel(profile)."
            )
        self._has_our_model = is_our_model(channel_model)
        self._return_labels = bool(return_labels)
        if self._has_our_model:
            self._model = channel_model  # Users' checkpoints find its state under this name.
            self._antenna_axes = self._channel_interface.links.antenna_axes
        elif return_labels:
            raise ValueError(
                "return_labels needs a CDPChannel or its track, got "
                f"{_checks.brief(channel_model)}."
            )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the block.

        Args:
            *args: The inputs that its `call` describes.
            **kwargs: The same by name.

        Returns:
            What its `call` returns.
        """
        # Sionna moves `no` to the device, from where reading it back would make the host wait.
        no = args[1] if len(args) > 1 else kwargs.get("no")
        if self._has_our_model and no is not None and installed_sionna.runs_on_accelerator(self):
            arguments.refuse_negative_noise(xp, native(no))
        return super().__call__(*args, **kwargs)

    @property
    def _channel_interface(self) -> ChannelInterface:
        return interface_of(self._model)

    def _fall_back_on(
        self, sionna_class: Callable[..., Any], model: Any, *args: Any, normalizes: bool
    ) -> None:
        if isinstance(model, WatchedModel):
            model.note_block(bool(normalizes))
        # Users' checkpoints find the state of another model under this name.
        self._sionnas = sionna_class(model, *args, **installed_sionna.options_of(self))

    @property
    def _fallback_block(self) -> Any:
        """Sionna's block of the same name, around a model that is not ours."""
        return self._sionnas

    @property
    def _real_dtype(self) -> str:
        return "float32" if self.precision == "single" else "float64"

    def _context(self, like: Tensor) -> Context:
        return Context(xp, self._real_dtype, like)

    def _cast(self, z: Tensor) -> Tensor:
        """A complex tensor in the block's precision, which may differ from the channel's."""
        return xp.asarray(z, COMPLEX[self._real_dtype])

    def _send(self, x: Tensor, no: Any, signal_axes: list[Size]) -> list[Any]:
        """Send `x` from `_as_streams` through a new draw of the channel, and add noise.

        Returns `y` [batch, num_rx, N_r, *signal_axes], the tensors of `_view_channel`, and the
        labels if they are asked for.
        """
        batch_size = xp.shape(x)[0]
        y_shape = [batch_size, *self._antenna_axes[:2], *signal_axes]
        variance = None if no is None else self._noise_variance(no, y_shape, x)
        drawn = self._draw(batch_size, None if no is None else math.prod(signal_axes))
        noise = None if no is None else xp.reshape(drawn.pop(0), y_shape)
        if xp.is_static(batch_size) and batch_size == 0:
            return [xp.zeros(y_shape, x), *drawn]
        y = installed_sionna.run_linear(self._apply_channel, y_shape, x, self._cast(drawn[0]))
        if noise is not None:
            y = with_noise(xp, y, self._cast(noise), variance)
        return [y, *drawn]

    def _draw(self, batch_size: Any, noise_length: Size | None = None) -> list[Any]:
        """Noise if it has a length, the tensors of `_view_channel`, and any labels."""
        outputs = self._channel_specs(batch_size)
        if noise_length is not None:
            outputs = [OutputSpec([batch_size, *self._antenna_axes[:2], noise_length]), *outputs]
        request = DrawRequest(
            self._view_noise_and_channel,
            batch_size,
            *self._timing,
            self._return_labels,
            noise_length=noise_length,
        )
        return self._channel_interface.draw(request, outputs)

    def _view_noise_and_channel(
        self, realization: Realization, random: Random, request: DrawRequest
    ) -> list[Tensor]:
        channel = self._view_channel(realization)
        return [*drawn_noise(realization, random, request), *channel]

    def _channel_specs(self, batch_size: Any) -> list[OutputSpec]:
        """The shapes of the tensors that `_view_channel` gives."""
        raise NotImplementedError

    def _view_channel(self, realization: Realization) -> list[Tensor]:
        """The channel as `_apply_channel` takes it, and then any other form that is returned."""
        raise NotImplementedError

    def _apply_channel(self, x: Tensor, channel: Tensor) -> Tensor:
        """The received signal without noise."""
        raise NotImplementedError

    def _as_streams(self, x: Any, signal_axes: dict[str, int], may_broadcast: bool) -> Tensor:
        """`x` [batch, num_tx, N_t, *signal_axes], checked, as [batch, streams, *signal_axes].

        As in Sionna, sizes of 1 broadcast on the antenna axes, and if `may_broadcast` on all.
        """
        _, (x,) = arguments.complex_tensors(xp, x=x)
        given, wanted = xp.shape(x), [*self._antenna_axes[2:], *signal_axes.values()]
        sizes = arguments.with_rank(given[1:], len(wanted))

        def fits(axis: int) -> bool:
            pair = sizes[axis], wanted[axis]
            return not arguments.differ(*pair) or ((axis < 2 or may_broadcast) and 1 in pair)

        if len(given) < 2 or len(sizes) > len(wanted) or not all(map(fits, range(len(wanted)))):
            raise ValueError(
                f"x must have the shape [batch, num_tx, num_tx_ant, {', '.join(signal_axes)}] = "
                f"{arguments.format_shape([None, *wanted])}, got {arguments.format_shape(given)}."
            )
        batch_size = given[0]
        x = xp.reshape(self._cast(x), [batch_size, *sizes])
        for axis, name in enumerate(["num_tx", "num_tx_ant"]):
            if wanted[axis] == 1 and arguments.differ(sizes[axis], 1):
                _warn_of_shared_channel(name, sizes[axis])
                sizes[axis] = 1
                x = xp.reshape(xp.sum(x, 1 + axis), [batch_size, *sizes])
        if any(map(arguments.differ, sizes[:2], wanted[:2])):
            x = xp.broadcast_to(x, [batch_size, *wanted[:2], *sizes[2:]])
        return xp.reshape(x, [batch_size, wanted[0] * wanted[1], *sizes[2:]])

    def _noise_variance(self, no: Any, y_shape: list[Size], like: Tensor) -> Tensor:
        """`no`, checked, with its axes lined up with the first of `y`."""
        variance = arguments.real_tensor(xp, "no", no, self._real_dtype, like)
        arguments.refuse_negative_noise(xp, variance)
        return arguments.align_with_first_axes(xp, "no", variance, y_shape, "y, ")


@xp.untraced
def _warn_of_shared_channel(name: str, size: int) -> None:
    _checks.warn(
        f"x has {name}={size} but the channel has {name}=1, so all of them share one channel, as "
        f"in Sionna. Give the channel {name}={size}."
    )
