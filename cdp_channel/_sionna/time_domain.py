"""Drop-ins for Sionna's time-domain channel blocks."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from sionna.phy import channel

from .. import _checks
from .._array import TensorLike
from .._backends import Precision, Tensor
from .._fading.plans import plan_filter
from .._fading.projections import FilterLags
from .._fading.realization import Realization
from .._fading.transmission import apply_time_channel, interpolate
from .._theory import filter_cut
from .link_block import LinkBlock
from .versions import installed_sionna, xp
from .versions.contract import OutputSpec

MAX_LAGS = 2**16
_USUAL_DELAY = 3e-6  # Sionna's `maximum_delay_spread`.
_MARGIN = 6  # The lags that Sionna keeps after `maximum_delay_spread`.


class _FilterBlock(LinkBlock):
    """A block that draws the discrete-time filter at a few steps, between which it interpolates."""

    def _set_up_filter(
        self,
        bandwidth: Any,
        num_time_samples: Any,
        l_min: Any,
        l_max: Any,
        normalize_channel: bool,
        return_channel: bool,
    ) -> None:
        if not self._has_our_model:
            self._bandwidth, self._num_samples = bandwidth, num_time_samples
            self._l_min, self._l_max = l_min, l_max
            return
        value, links = xp.static_value, self._channel_interface.links
        self._bandwidth = _checks.positive("bandwidth", value(bandwidth))
        self._num_samples = _checks.whole_number("num_time_samples", value(num_time_samples))
        self._l_min = l_min = _checks.whole_number("l_min", value(l_min), -MAX_LAGS)
        self._l_max = _checks.whole_number("l_max", value(l_max), l_min, l_min + MAX_LAGS)
        self._num_steps = self._num_samples + self.l_tot - 1  # Of the output.
        self._timing = self._num_samples, self._bandwidth
        self._normalize, self._return_channel = bool(normalize_channel), bool(return_channel)
        links.unit_check.bandwidth(self._bandwidth)
        self._warn_of_lost_power()
        now = filter_cut.longest_delay(self._channel_interface.current_links(or_as_built=True))
        self._longest_that_fits = max(now, self._l_max / self._bandwidth) * (1 + _checks.ROUNDING)
        self._longest_as_built = filter_cut.longest_delay(links)
        if self._normalize:
            self._channel_interface.warn_of_normalizing()
        self._plan = plan_filter(
            steps=self._num_steps,
            num_lags=self.l_tot,
            band_edge=links.shifted_band_edge / self._bandwidth,
            num_taps=links.num_taps,
            num_streams=links.num_tx * links.num_tx_ant,
            real_dtype=self._real_dtype,
            is_returned=self._return_channel,
        )
        self._num_nodes = len(self._plan.segments.times)

    def _warn_of_lost_power(self) -> None:
        links = self._channel_interface.current_links(or_as_built=True)
        loss = filter_cut.lost_power(links, self._bandwidth, self._l_max)
        if loss > filter_cut.MAX_LOSS:
            l_max = filter_cut.lag_that_keeps(links, self._bandwidth, _MARGIN)
            _checks.warn(
                f"The filter ends at l_max={self._l_max}, which cuts off {loss:.1%} of this "
                f"channel's power. To keep it, pass {self._remedy(l_max)}."
            )

    def _remedy(self, l_max: int) -> str:
        """The argument that gives the filter this last lag."""
        return f"l_max={l_max}"

    @property
    def l_min(self) -> int:
        """The first lag of the discrete-time filter, in samples. It is usually negative."""
        return self._l_min

    @property
    def l_max(self) -> int:
        """The last lag of the discrete-time filter, in samples."""
        return self._l_max

    @property
    def l_tot(self) -> int:
        """The number of lags in the discrete-time filter, `l_max - l_min + 1`."""
        return self._l_max - self._l_min + 1

    @property
    def bandwidth(self) -> float:
        """The bandwidth in hertz, which is also the sampling frequency."""
        return self._bandwidth

    @property
    def num_time_samples(self) -> int:
        """The number of samples that one call sends. A track moves on by as many."""
        return self._num_samples

    def _channel_specs(self, batch_size: Any) -> list[OutputSpec]:
        specs = [OutputSpec([batch_size, *self._antenna_axes, self._num_nodes, self.l_tot])]
        if self._return_channel:
            specs.append(OutputSpec([batch_size, *self._antenna_axes, self._num_steps, self.l_tot]))
        return specs

    def _fitting(self, delay_scale: Tensor) -> Tensor:
        """Of a `delay_spread` that was assigned. It is NaN where a misfit cannot raise."""
        is_cut = delay_scale * self._longest_as_built > self._longest_that_fits
        rule = (
            f"delay_spread must keep the last tap within the filter, which ends at l_max="
            f"{self._l_max}, or {self._longest_that_fits:.3g} s"
        )
        advice = "Make the block with a maximum_delay_spread or an l_max for the longest delay."
        if (scale := xp.value_at_hand(delay_scale)) is not None:
            if (longest := float(scale) * self._longest_as_built) > self._longest_that_fits:
                raise ValueError(f"{rule}, got a tap at {longest:.3g} s. {advice}")
        elif not installed_sionna.runs_on_accelerator(self):  # The host would have to wait.
            installed_sionna.assert_in_graph(~is_cut, f"{rule}. {advice}")
        return xp.where(is_cut, math.nan, delay_scale)

    def _view_channel(self, realization: Realization) -> list[Tensor]:
        """The filter at its nodes, and at every step too if it is returned."""
        generator, segments = realization.generator, self._plan.segments
        if realization.delay_scale is not None:
            scale = self._fitting(realization.delay_scale)
            realization = dataclasses.replace(realization, delay_scale=scale)
        if self._return_channel:
            generator.require_memory(realization.batch_size, self._num_steps, self.l_tot)
        lags = FilterLags(self.l_tot, self._l_min, self._bandwidth)
        at_nodes = realization.response(self._num_steps, lags, segments, self._normalize)
        if self._return_channel:
            return [at_nodes, interpolate(generator.context, at_nodes, segments)]
        return [at_nodes]


class GenerateTimeChannel(_FilterBlock):
    """Draws discrete-time channel filters, as `sionna.phy.channel.GenerateTimeChannel` does.

    At the sample `n` and the lag `l`, the filter is `h[n, l] = Σ a(n) sinc(l - bandwidth tau)`
    over the taps. Call the block with a batch size. It returns `h`
    [batch, num_rx, N_r, num_tx, N_t, num_time_samples + l_max - l_min, l_max - l_min + 1].

    Args:
        channel_model: A `CDPChannel`, a `cdp.TDL`, a `cdp.CDL` or a track. Around any other model,
            this block runs Sionna's own code.
        bandwidth: In hertz. It is also the sampling frequency.
        num_time_samples: The number of samples that one call sends.
        l_min: The filter's first lag, in samples. It is usually negative, to keep the start of
            the sinc.
        l_max: The filter's last lag, in samples.
        normalize_channel: Scale each example and link so that its filter has a mean energy of
            1.
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Where the tensors are, such as "cuda:0". Only Sionna 2 takes it.
        return_labels: Also return what each example and link drew. That is a dict of "member"
            (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
            (hertz), each [batch, num_rx, num_tx].
        **kwargs: Those of Sionna's `Block`.

    Examples:
        >>> import cdp_channel as cdp
        >>> model = cdp.TDL("A", 100e-9, 3.5e9)
        >>> generate = cdp.GenerateTimeChannel(model, 7.68e6, 100, l_min=-6, l_max=14)
        >>> tuple(generate(8).shape)
        (8, 1, 1, 1, 1, 120, 21)
    """

    def __init__(
        self,
        channel_model: channel.ChannelModel,
        bandwidth: float,
        num_time_samples: int,
        l_min: int,
        l_max: int,
        normalize_channel: bool = False,
        precision: Precision | None = None,
        device: str | None = None,
        *,
        return_labels: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(channel_model, return_labels, precision, device, **kwargs)
        arguments = bandwidth, num_time_samples, l_min, l_max, normalize_channel
        self._set_up_filter(*arguments, return_channel=True)
        if not self._has_our_model:
            self._fall_back_on(
                channel.GenerateTimeChannel, channel_model, *arguments, normalizes=normalize_channel
            )

    def call(self, batch_size: int | TensorLike | None = None) -> Any:
        """Draw channel filters. Calling the block runs this.

        Args:
            batch_size: The number of independent examples.

        Returns:
            `h` [batch, num_rx, N_r, num_tx, N_t, output samples, lags], and then any labels.
        """
        if not self._has_our_model:
            return self._fallback_block(batch_size)
        _, h, *labels = self._draw(batch_size)
        return (h, *labels) if labels else h


class TimeChannel(_FilterBlock):
    """Sends samples over a fading channel, as `sionna.phy.channel.TimeChannel` does.

    The output is `y[n] = Σ h[n, l] x[n - l] + noise` over the lags `l`, where the filter is
    `h[n, l] = Σ a(n) sinc(l - bandwidth tau)` over the taps. Every call draws a new channel. Call
    it with `x` [batch, num_tx, N_t, num_time_samples] and optionally the noise variance `no`. It
    returns `y` [batch, num_rx, N_r, num_time_samples + l_max - l_min]. Gradients reach `x` and
    `no`.

    Args:
        channel_model: A `CDPChannel`, a `cdp.TDL`, a `cdp.CDL` or a track. Around any other model,
            this block runs Sionna's own code.
        bandwidth: In hertz. It is also the sampling frequency.
        num_time_samples: The number of samples that one call sends.
        maximum_delay_spread: The longest delay that the filter holds, in seconds. Despite its
            name it is no rms value. It sets the default of `l_max`. By default it is that of the
            channel's last tap, and at least 3e-6. A `delay_spread` that is assigned to a `TDL`
            later must fit too.
        l_min: The filter's first lag, in samples. By default -6.
        l_max: The filter's last lag, in samples. By default 6 after `maximum_delay_spread`.
        normalize_channel: Scale each example and link so that its filter has a mean energy of
            1.
        return_channel: Also return `h` [batch, num_rx, N_r, num_tx, N_t, output samples, lags].
            The block is much faster without.
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Where the tensors are, such as "cuda:0". Only Sionna 2 takes it.
        return_labels: Also return what each example and link drew. That is a dict of "member"
            (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
            (hertz), each [batch, num_rx, num_tx].
        **kwargs: Those of Sionna's `Block`.

    Notes:
        The filter is interpolated between a few nodes in each stretch of up to four Doppler cycles.
        That is good to 5e-6 in single precision, and to 1e-11 in double. It saves nothing if the
        Doppler frequency and any shift together exceed an eighth of the bandwidth. A filter has at
        most 65,537 lags. If an assigned `delay_spread` does not fit, the call raises, or under XLA
        and on a GPU gives NaN.

        A track advances by `num_time_samples`, so overlapping and adding the outputs of two calls
        equals one long call. In Sionna's block it advances by `l_max - l_min` more.

        Under XLA on a CPU, TensorFlow 2.22 can wait for ever if two FFTs run side by side. This
        block runs its own in turn within one `tf.function`. It cannot do so across nested ones, or
        with Sionna's modulators on another branch; there, use graph mode.

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> model = cdp.TDL("A", 100e-9, 3.5e9, min_speed=10.0, num_rx_ant=4, num_tx_ant=2)
        >>> channel = cdp.TimeChannel(model, bandwidth=7.68e6, num_time_samples=1000)
        >>> y = channel(np.ones((8, 1, 2, 1000), np.complex64), 0.1)
        >>> tuple(y.shape), channel.l_min, channel.l_max
        ((8, 1, 4, 1036), -6, 30)
    """

    def __init__(
        self,
        channel_model: channel.ChannelModel,
        bandwidth: float,
        num_time_samples: int,
        maximum_delay_spread: float | None = None,
        l_min: int | None = None,
        l_max: int | None = None,
        normalize_channel: bool = False,
        return_channel: bool = False,
        precision: Precision | None = None,
        device: str | None = None,
        *,
        return_labels: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(channel_model, return_labels, precision, device, **kwargs)
        if maximum_delay_spread is None:
            maximum_delay_spread = max(_USUAL_DELAY, self._last_tap(bandwidth, l_max))
        with installed_sionna.outside_graphs():
            usual = channel.time_lag_discrete_time_channel(bandwidth, maximum_delay_spread)
        lags = usual[0] if l_min is None else l_min, usual[1] if l_max is None else l_max
        self._has_own_l_max = l_max is not None
        self._set_up_filter(bandwidth, num_time_samples, *lags, normalize_channel, return_channel)
        if not self._has_our_model:
            arguments = channel_model, bandwidth, num_time_samples, maximum_delay_spread, *lags
            self._fall_back_on(
                channel.TimeChannel,
                *arguments,
                normalize_channel,
                return_channel,
                normalizes=normalize_channel,
            )

    def _last_tap(self, bandwidth: Any, l_max: Any) -> float:
        """In seconds, if it is known and decides the filter's length."""
        if l_max is not None or not self._has_our_model:
            return 0.0
        hertz = _checks.positive("bandwidth", xp.static_value(bandwidth))
        seconds = filter_cut.longest_delay(self._channel_interface.current_links(or_as_built=True))
        if seconds * hertz > MAX_LAGS - 3 * _MARGIN:
            raise ValueError(
                f"A filter has at most {MAX_LAGS:,} lags, got a tap at {seconds:g} s and a "
                f"bandwidth of {hertz:g} Hz. Check their units, or cut the filter with l_max."
            )
        return seconds

    def call(self, x: TensorLike, no: float | TensorLike | None = None) -> Any:
        """Send samples over a new draw of the channel. Calling the block runs this.

        Args:
            x: The transmitted samples, [batch, num_tx, N_t, num_time_samples].
            no: The variance of the complex noise on each receive antenna, or None for no noise. It
                is one number, or a tensor whose axes line up with the first axes of `y`.

        Returns:
            `y` [batch, num_rx, N_r, num_time_samples + l_max - l_min]. If they were asked for, `h`
            and the labels follow in a tuple.
        """
        if not self._has_our_model:
            return self._fallback_block(x, no)
        y, _, *returned = xp.run(self._send_samples, x, no)
        return (y, *returned) if returned else y

    def _remedy(self, l_max: int) -> str:
        if self._has_own_l_max:
            return super()._remedy(l_max)
        seconds = max(l_max - _MARGIN, 1) / self._bandwidth
        digit = 10 ** (math.floor(math.log10(seconds)) - 1)  # Rounded up to two digits.
        return f"maximum_delay_spread={math.ceil(seconds / digit) * digit:.2g}"

    def _send_samples(self, x: Tensor, no: Any) -> list[Any]:
        x = self._as_streams(x, {"num_time_samples": self._num_samples}, may_broadcast=False)
        return self._send(x, no, [self._num_steps])

    def _apply_channel(self, x: Tensor, channel: Tensor) -> Tensor:
        x = xp.reshape(x, [*xp.shape(x)[:2], self._num_samples])
        return apply_time_channel(self._context(x), channel, self._plan, x)
