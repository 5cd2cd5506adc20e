"""What the OFDM and time-domain blocks share."""

from __future__ import annotations

from typing import Any

from .. import _checks
from .._backends import COMPLEX, Random, Size, Tensor
from .._tensors import arguments
from .._tensors.context import Context
from .channel_base import ChannelBase
from .versions import Block, installed_sionna

xp = installed_sionna.xp


class LinkBlock(Block):
    """A block around one of this package's models. Around any other, it calls Sionna's own."""

    def __init__(
        self, model: Any, labelled: bool, precision: str | None, device: str | None, **kwargs: Any
    ) -> None:
        super().__init__(precision, device, **kwargs)
        if not callable(model):
            raise ValueError(
                f"channel_model must be a Sionna ChannelModel, got {_checks.brief(model)}. "
                "For a profile, pass CDPChannel(profile)."
            )
        # A subclass with a call of its own must be called.
        self._fast = type(model).__call__ is ChannelBase.__call__
        self._labelled = bool(labelled)
        if labelled and not self._fast:
            raise ValueError(
                f"return_labels needs a CDPChannel or its track, got {_checks.brief(model)}."
            )
        if self._fast:
            self._model: ChannelBase = model
            self._axes = model._antenna_axes

    def _delegate(self, kind: Any, *args: Any) -> None:
        self._sionnas = kind(
            *args, **installed_sionna.options(self.precision, getattr(self, "device", None))
        )

    @property
    def _real_dtype(self) -> str:
        return "float32" if self.precision == "single" else "float64"

    def _context(self, like: Tensor) -> Context:
        return Context(xp, self._real_dtype, like)

    def _cast(self, z: Tensor) -> Tensor:
        return xp.asarray(z, COMPLEX[self._real_dtype])

    def _normals(self, random: Random, batch: Size, *last: Size) -> Tensor:
        shape = [batch, *self._axes[:2], *last]
        return xp.from_pairs(random.normal([*shape, 2], self._model._context().real_dtype))

    def _streams(self, x: Any, own: dict[str, int], broadcast: bool) -> Tensor:
        """`x` [batch, num_tx, N_t, *own], checked, as [batch, streams, *own]."""
        x = self._cast(arguments.complex_tensors(xp, x=x)[1][0])
        given, wanted = xp.shape(x), [*self._axes[2:], *own.values()]
        shape = [*given[:1], *[1] * (len(wanted) + 1 - len(given)), *given[1:]]
        loose = [True, True, *[broadcast] * len(own)]  # Where Sionna's product broadcasts.
        if (
            len(given) < 2
            or len(shape) != len(wanted) + 1
            or any(
                arguments.differ(a, b) and not (free and 1 in (a, b))
                for a, b, free in zip(shape[1:], wanted, loose, strict=True)
            )
        ):
            raise ValueError(
                f"x must have the shape [batch, num_tx, num_tx_ant, {', '.join(own)}] = "
                f"{arguments.show([None, *wanted])}, got {arguments.show(given)}."
            )
        x = xp.reshape(x, shape)
        for axis, name in ((1, "num_tx"), (2, "num_tx_ant")):
            if wanted[axis - 1] == 1 and arguments.differ(shape[axis], 1):
                _warn_of_shared_channel(name, shape[axis])
                x = xp.reshape(xp.sum(x, axis), [*xp.shape(x)[:axis], 1, *xp.shape(x)[axis + 1 :]])
        if any(map(arguments.differ, xp.shape(x)[1:3], wanted)):
            x = xp.broadcast_to(x, [shape[0], *wanted[:2], *shape[3:]])
        return xp.reshape(x, [shape[0], wanted[0] * wanted[1], *shape[3:]])

    def _variance(self, no: Any, shape: list[Size], like: Tensor) -> Tensor:
        """`no`, checked, with its axes lined up with the first of `y`, whose shape is given."""
        variance = arguments.real_tensor(xp, "no", no, self._real_dtype, like)
        given, value = xp.shape(variance), xp.static_value(variance)
        if value is not None and (value < 0).any():
            raise ValueError(f"no must be a linear variance and not negative, got {value.min()}.")
        if len(given) > len(shape) or any(
            arguments.differ(a, b) and a != 1 for a, b in zip(given, shape, strict=False)
        ):
            raise ValueError(
                f"no must be one number or fit the first axes of y, {arguments.show(shape)}, got "
                f"the shape {arguments.show(given)}."
            )
        return xp.reshape(variance, [*given, *[1] * (len(shape) - len(given))])


@xp.untraced
def _warn_of_shared_channel(name: str, size: int) -> None:
    _checks.warn(
        f"x has {name}={size} but the channel has {name}=1, so all of them share one channel, as "
        f"in Sionna. Give the channel {name}={size}."
    )
