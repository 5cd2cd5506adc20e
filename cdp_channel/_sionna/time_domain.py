"""Drop-ins for Sionna's time-domain channel blocks."""

from __future__ import annotations

from typing import Any

from sionna.phy import channel

from .. import _checks
from .._backends import Tensor
from .._fading.plans import plan_filter
from .._fading.projections import FilterLags
from .._fading.transmission import apply_time_channel, interpolate, with_noise
from .channel_base import with_labels
from .link_block import LinkBlock
from .versions import installed_sionna
from .versions.contract import OutputSpec

xp = installed_sionna.xp

MAX_LAGS = 2**16


class _Filtered(LinkBlock):
    """A block that draws the discrete-time filter at the nodes of its window."""

    def _plan(
        self, bandwidth: Any, samples: Any, lags: tuple[Any, Any], normalize: bool, returned: bool
    ) -> None:
        if not self._fast:
            self._bandwidth, self._samples, (self._first, self._last) = bandwidth, samples, lags
            return
        self._bandwidth = _checks.positive("bandwidth", xp.static_value(bandwidth))
        self._samples = _checks.whole_number("num_time_samples", xp.static_value(samples))
        self._first = _checks.whole_number("l_min", xp.static_value(lags[0]), -MAX_LAGS)
        self._last = _checks.whole_number(
            "l_max", xp.static_value(lags[1]), self._first, self._first + MAX_LAGS
        )
        self._steps = self._samples + self.l_tot - 1
        self._normalize, self._returned = bool(normalize), bool(returned)
        self._model._links.unit_check.bandwidth(self._bandwidth)
        self._frames = plan_filter(
            steps=self._steps,
            num_lags=self.l_tot,
            band_edge=self._model._links.shifted_band_edge / self._bandwidth,
            num_taps=self._model._num_taps,
            num_streams=self._axes[2] * self._axes[3],
            real_dtype=self._real_dtype,
            is_returned=self._returned,
        )
        self._times = self._frames.segments.count * len(self._frames.segments.nodes)

    @property
    def l_min(self) -> int:
        """The first lag of the filter."""
        return self._first

    @property
    def l_max(self) -> int:
        """Its last lag."""
        return self._last

    @property
    def l_tot(self) -> int:
        """Its length."""
        return self._last - self._first + 1

    @property
    def bandwidth(self) -> float:
        """The sampling frequency in hertz."""
        return self._bandwidth

    @property
    def num_time_samples(self) -> int:
        """The samples sent in one call. A track advances by as many."""
        return self._samples

    def _drawn(self, batch: Any, noisy: bool) -> list[Any]:
        """The filter at its nodes, then any normals for the noise, then what is to be returned."""
        results = [
            OutputSpec([batch, *self._axes, self._times, self.l_tot]),
            *[OutputSpec([batch, *self._axes[:2], self._steps])] * noisy,
            *[OutputSpec([batch, *self._axes, self._steps, self.l_tot])] * self._returned,
        ]
        return self._model._drawn(self, "_draw", results, self._labelled, batch, noisy)

    def _draw(self, labelled: Any, batch: Any, noisy: Any, *varying: Tensor) -> list[Tensor]:
        random, segments, steps = self._model._random(), self._frames.segments, self._steps
        realization = self._model._realize(random, batch, self._bandwidth, self._samples, *varying)
        if self._returned:
            realization.generator.require_memory(realization.batch_size, steps, self.l_tot)
        lags = FilterLags(self.l_tot, self._first, self._bandwidth)
        values = realization.response(steps, lags, segments, self._normalize)
        normals = [self._normals(random, realization.batch_size, steps)] if noisy else []
        h = [interpolate(realization.generator.context, values, segments)] if self._returned else []
        return with_labels([values, *normals, *h], realization, labelled)


class GenerateTimeChannel(_Filtered):
    """`sionna.phy.channel.GenerateTimeChannel`, with its arguments and output.

    Called with a batch size, it gives the filter [batch, num_rx, N_r, num_tx, N_t, steps, l_tot],
    where `steps` is `num_time_samples + l_tot - 1`.
    """

    def __init__(
        self,
        channel_model: Any,
        bandwidth: float,
        num_time_samples: int,
        l_min: int,
        l_max: int,
        normalize_channel: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        return_labels: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(channel_model, return_labels, precision, device, **kwargs)
        self._plan(bandwidth, num_time_samples, (l_min, l_max), normalize_channel, True)
        if not self._fast:
            given = channel_model, bandwidth, num_time_samples, l_min, l_max, normalize_channel
            self._delegate(channel.GenerateTimeChannel, *given)

    def call(self, batch_size: Any = None) -> Any:
        if not self._fast:
            return self._sionnas(batch_size)
        _, *found = self._drawn(batch_size, False)
        return tuple(found) if self._labelled else found[0]


class TimeChannel(_Filtered):
    """`sionna.phy.channel.TimeChannel`, with its arguments, inputs and outputs.

    Call it with `x` [batch, num_tx, N_t, num_time_samples] and optionally the noise variance `no`,
    whose axes line up with the first of `y` [batch, num_rx, N_r, num_time_samples + l_tot - 1].
    """

    def __init__(
        self,
        channel_model: Any,
        bandwidth: float,
        num_time_samples: int,
        maximum_delay_spread: float = 3e-6,
        l_min: int | None = None,
        l_max: int | None = None,
        normalize_channel: bool = False,
        return_channel: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        return_labels: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(channel_model, return_labels, precision, device, **kwargs)
        with installed_sionna.outside_graphs():
            usual = channel.time_lag_discrete_time_channel(bandwidth, maximum_delay_spread)
        lags = usual[0] if l_min is None else l_min, usual[1] if l_max is None else l_max
        self._plan(bandwidth, num_time_samples, lags, normalize_channel, return_channel)
        if not self._fast:
            given = channel_model, bandwidth, num_time_samples, maximum_delay_spread, *lags
            self._delegate(channel.TimeChannel, *given, normalize_channel, return_channel)

    def call(self, x: Tensor, no: Any = None) -> Any:
        return xp.run(self._send, x, no) if self._fast else self._sionnas(x, no)

    def _send(self, x: Tensor, no: Any) -> Any:
        x = self._streams(x, {"num_time_samples": self._samples}, False)
        shape = [xp.shape(x)[0], *self._axes[:2], self._steps]
        variance = None if no is None else self._variance(no, shape, x)
        values, *rest = self._drawn(shape[0], no is not None)
        y = self._linear(shape, x, self._cast(values))
        if no is not None:
            y = with_noise(xp, y, self._cast(rest.pop(0)), variance)
        return (y, *rest) if rest else y

    def _through(self, x: Tensor, values: Tensor) -> Tensor:
        x = xp.reshape(x, [*xp.shape(x)[:2], self._samples])
        return apply_time_channel(self._context(x), values, self._frames, x)
