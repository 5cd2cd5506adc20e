"""The base class of the channel models, and the interface through which blocks draw from one.

Every draw has two halves. The channel makes a `Realization` of its fading. A "view" then takes
from that what the caller wants: impulse responses, frequency responses, or a block's filter.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from .. import _checks
from .._array import Array, TensorLike
from .._backends import Random, Size, Tensor
from .._fading.generator import FadingGenerator
from .._fading.link_parameters import LABELS, as_labels
from .._fading.projections import Subcarriers
from .._fading.realization import Realization
from .._model import assignment, keywords
from .._model.binding import links_of, profiles_of
from .._model.ensemble import Ensemble, ProfileOrEnsemble
from .._model.links import Links
from .._model.panel import Panel
from .._model.profile import CorrelationDelayProfile
from .._tensors.arguments import checked_sampling_frequency, checked_size
from .grid import Grid, grid_numbers
from .seeding import RandomStream
from .state import SavedState
from .statistics import LinkStatistics
from .versions import Model, installed_sionna, xp
from .versions.contract import DrawRequest, OutputSpec

Stream = TypeVar("Stream", bound=RandomStream)

# Arguments that cannot be read back under these names, and must not seem to be assignable.
_OTHER_ARGUMENTS = ("r_tx", "r_rx", "precision", "device")


class NoRayError(ValueError, RuntimeError, AssertionError):
    """Sionna 2 raises the second of these, and Sionna 1 the third."""


def _argument(name: str, doc: str) -> Any:
    """A property for a keyword as it was given."""

    def read(self: ChannelBase) -> Any:
        return self._links.keywords.read(name)

    return property(read, doc=doc)


def drawn_noise(realization: Realization, random: Random, request: DrawRequest) -> list[Tensor]:
    """Complex normals with unit parts, [batch, num_rx, N_r, length], if there is a length."""
    if request.noise_length is None:
        return []
    generator, length = realization.generator, checked_size(xp, "x", request.noise_length)
    shape = [realization.batch_size, *generator.links.antenna_axes[:2], length, 2]
    return [xp.from_pairs(random.normal(shape, generator.context.real_dtype))]


class ChannelBase(Model):
    """What the channels and their tracks share. Each adds its own way to `_realize` fading."""

    _LEAST_BATCH_SIZE = 0
    _LABELS: tuple[str, ...] = LABELS
    _only_grid: Grid | None = None  # If it can be drawn on no other.
    _has_warned_of_normalizing = False

    def __init__(
        self, links: Links, seed: int | None, precision: str | None, device: str | None
    ) -> None:
        assigned_early = assignment.assigned_early(self)
        super().__init__(precision, device)
        self._links = links
        # As plain numbers, which a compiler can read while it traces a call.
        self._antenna_axes, self._num_taps = links.antenna_axes, links.num_taps
        self._saved_state = SavedState()
        self._random_stream = RandomStream(seed, self._saved_state)
        self._keep_in_checkpoints(self._saved_state)
        self._cached_generator: FadingGenerator | None = None
        for name in assigned_early.keys() & {*keywords.NAMES, *_OTHER_ARGUMENTS, "seed"}:
            self._check_assignment(name, assigned_early[name])

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cached_generator": None}

    def __call__(
        self,
        batch_size: int | TensorLike,
        num_time_steps: int | TensorLike,
        sampling_frequency: float | TensorLike,
        *,
        return_labels: bool = False,
    ) -> tuple[Any, ...]:
        """Draw channel impulse responses.

        Args:
            batch_size: The number of independent examples.
            num_time_steps: The number of instants at which each example is sampled.
            sampling_frequency: The time steps per second.
            return_labels: Also return what each example and link drew. That is a dict of "member"
                (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
                (hertz), each [batch, num_rx, num_tx].

        Returns:
            `a`, the complex gain of each tap, [batch, num_rx, N_r, num_tx, N_t, taps, steps], and
            `tau`, its delay in seconds, [batch, num_rx, num_tx, taps]. Any labels come third.
        """
        num_rx, _, num_tx, _ = self._antenna_axes
        outputs = [
            OutputSpec([batch_size, *self._antenna_axes, self._num_taps, num_time_steps]),
            OutputSpec([batch_size, num_rx, num_tx, self._num_taps], is_complex=False),
        ]
        request = DrawRequest(
            self._view_impulse_response,
            batch_size,
            num_time_steps,
            sampling_frequency,
            return_labels,
        )
        return tuple(self._draw(request, outputs))

    def _view_impulse_response(
        self, realization: Realization, random: Random, request: DrawRequest
    ) -> list[Tensor]:
        steps = checked_size(xp, "num_time_steps", request.num_time_steps)
        return [realization.taps(steps), realization.tau()]

    def frequency_response(
        self,
        batch_size: int | TensorLike,
        resource_grid: ResourceGrid,
        normalize_channel: bool = False,
        *,
        return_labels: bool = False,
    ) -> Any:
        """Draw channels on an OFDM resource grid, without making impulse responses first.

        On the subcarrier at the frequency `f`, the response is `Σ a exp(-2πj f tau)` over taps.

        Args:
            batch_size: The number of independent examples.
            resource_grid: A Sionna `ResourceGrid`. The channel is sampled once for each symbol.
            normalize_channel: Scale each example and link to a mean power of 1 over the grid.
            return_labels: Also return what each example and link drew. That is a dict of "member"
                (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
                (hertz), each [batch, num_rx, num_tx].

        Returns:
            The complex responses [batch, num_rx, N_r, num_tx, N_t, symbols, subcarriers], as
            Sionna's `GenerateOFDMChannel` gives them. Any labels come second.

        Examples:
            >>> from sionna.phy.ofdm import ResourceGrid
            >>> import cdp_channel as cdp
            >>> grid = ResourceGrid(num_ofdm_symbols=14, fft_size=76, subcarrier_spacing=30e3)
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> tuple(cdp.CDPChannel(profile, num_rx_ant=2).frequency_response(8, grid).shape)
            (8, 1, 2, 1, 1, 14, 76)
        """
        grid = grid_numbers(resource_grid)
        return self._draw_on_grid(batch_size, grid, normalize_channel, return_labels)

    def _draw_on_grid(
        self,
        batch_size: Any,
        grid: Grid,
        normalize: bool,
        return_labels: bool,
        noise_length: Size | None = None,
    ) -> Any:
        """The noise if it has a length, `h`, and any labels."""
        outputs = [OutputSpec([batch_size, *self._antenna_axes, grid.num_symbols, grid.fft_size])]
        if noise_length is not None:
            outputs.insert(0, OutputSpec([batch_size, *self._antenna_axes[:2], noise_length]))
        request = DrawRequest(
            view=self._view_grid,
            batch_size=batch_size,
            num_time_steps=grid.num_symbols,
            sampling_frequency=grid.symbol_rate,
            return_labels=return_labels,
            fft_size=grid.fft_size,
            subcarrier_spacing=grid.subcarrier_spacing,
            normalize=normalize,
            noise_length=noise_length,
        )
        drawn = self._draw(request, outputs)
        return tuple(drawn) if len(drawn) > 1 else drawn[0]

    def _view_grid(
        self, realization: Realization, random: Random, request: DrawRequest
    ) -> list[Tensor]:
        steps = checked_size(xp, "num_ofdm_symbols", request.num_time_steps)
        spacing = _checks.positive("subcarrier_spacing", request.subcarrier_spacing)
        self._links.unit_check.subcarrier_spacing(spacing)
        if request.normalize:
            self._warn_of_normalizing()
        subcarriers = Subcarriers(checked_size(xp, "fft_size", request.fft_size), spacing)
        h = realization.response(steps, subcarriers, normalize=bool(request.normalize))
        return [*drawn_noise(realization, random, request), h]

    def _draw(self, request: DrawRequest, outputs: list[OutputSpec]) -> list[Any]:
        """The tensors of a view, which `outputs` describes, and then the labels if asked for.

        A compiler traces this method, and sees `_realize_and_view` as one operation.
        """
        if request.return_labels:
            num_rx, _, num_tx, _ = self._antenna_axes
            shape = [request.batch_size, num_rx, num_tx, len(self._LABELS)]
            outputs = [*outputs, OutputSpec(shape, is_complex=False)]
        request = request.replace(delay_spread=self._assigned_delay_spread())
        tensors = self._run_opaque(self._realize_and_view, outputs, request)
        if request.return_labels:
            return [*tensors[:-1], as_labels(xp, tensors[-1])]
        return tensors

    def _realize_and_view(self, request: DrawRequest) -> list[Tensor]:
        steps = checked_size(xp, "num_time_steps", request.num_time_steps)
        batch_size = checked_size(xp, "batch_size", request.batch_size, self._LEAST_BATCH_SIZE)
        if xp.is_static(batch_size) and batch_size == 0:  # Many operations refuse empty tensors.
            return [x[:0] for x in self._realize_and_view(request.replace(batch_size=1))]
        random = self._random_stream.for_one_call(self._context().like, batch_size)
        hertz = checked_sampling_frequency(xp, request.sampling_frequency)
        realization = self._realize(random, batch_size, steps, hertz, request.delay_spread)
        tensors = request.view(self._random_stream.watched(realization), random, request)
        if request.return_labels:
            tensors.append(realization.labels())
        return tensors

    @abstractmethod
    def _realize(
        self,
        random: Random,
        batch_size: Size,
        steps: Size,
        sampling_frequency: Any,
        delay_spread: Any,
    ) -> Realization:
        """The fading for one call. A track moves on by `steps`.

        `delay_spread` is what `_assigned_delay_spread` gave when the call was traced.
        """

    def _lost_by_normalizing(self) -> str:
        """What scaling each call's links to a power of 1 would undo, with the way round."""
        if (self._links.gains == 1).all():
            return ""
        return "each link to a power of 1, which undoes gain_db. Leave it off, or scale the signal"

    def _warn_of_normalizing(self) -> None:
        if not self._has_warned_of_normalizing and (lost := self._lost_by_normalizing()):
            self._has_warned_of_normalizing = True
            _checks.warn(f"normalize_channel=True scales {lost}.")

    def _assigned_delay_spread(self) -> Any:
        """A delay spread that was assigned after construction, which a `TDL` or `CDL` allows."""
        return None

    def _fading_generator(self) -> FadingGenerator:
        """The generator for the present precision and device."""
        context, generator = self._context(), self._cached_generator
        if generator is None or generator.context.cache_key != context.cache_key:
            generator = self._cached_generator = FadingGenerator(context, self._links)
        return generator

    def cov_mat_freq(
        self, resource_grid: ResourceGrid, *, rx: int | None = None, tx: int | None = None
    ) -> Tensor:
        """The exact covariance `E[h[i] conj(h[j])]` between the subcarriers of a resource grid.

        Args:
            resource_grid: A Sionna `ResourceGrid`. Its guard carriers and a nulled DC are left out.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            A complex tensor [subcarriers, subcarriers], as Sionna's LMMSE estimation takes it.

        Examples:
            >>> from sionna.phy.ofdm import ResourceGrid
            >>> import cdp_channel as cdp
            >>> grid = ResourceGrid(num_ofdm_symbols=14, fft_size=76, subcarrier_spacing=30e3)
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> tuple(cdp.CDPChannel(profile).cov_mat_freq(grid).shape)
            (76, 76)
        """
        statistics = LinkStatistics(self._current_links(), rx, tx)
        return self._tensor(statistics.over_subcarriers(resource_grid))

    def cov_mat_time(
        self, resource_grid: ResourceGrid, *, rx: int | None = None, tx: int | None = None
    ) -> Tensor:
        """The exact covariance `E[h[i] conj(h[j])]` between the symbols of a resource grid.

        Args:
            resource_grid: A Sionna `ResourceGrid`.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            A complex tensor [symbols, symbols], as Sionna's LMMSE estimation takes it.

        Examples:
            >>> from sionna.phy.ofdm import ResourceGrid
            >>> import cdp_channel as cdp
            >>> grid = ResourceGrid(num_ofdm_symbols=14, fft_size=76, subcarrier_spacing=30e3)
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> tuple(cdp.CDPChannel(profile, max_doppler_frequency=50).cov_mat_time(grid).shape)
            (14, 14)
        """
        return self._tensor(LinkStatistics(self._links, rx, tx).over_symbols(resource_grid))

    def cov_mat_space(
        self,
        side: Literal["rx", "tx", "joint"] = "rx",
        *,
        rx: int | None = None,
        tx: int | None = None,
    ) -> Tensor:
        """The exact covariance between antennas, for the channel matrix `H` of any subcarrier.

        Args:
            side: "rx" for `E[H Hᴴ] / N_t`, which Sionna's LMMSE estimation takes. "tx" for `E[Hᴴ H]
                / N_r`. "joint" for the covariance of `H` flattened row by row.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            A complex tensor [N_r, N_r], [N_t, N_t] or [N_r N_t, N_r N_t].

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile([0, 50e-9], [1, 1], r_rx=[0.9, 0.1])
            >>> round(float(abs(cdp.CDPChannel(profile, num_rx_ant=2).cov_mat_space()[0, 1])), 3)
            0.5
        """
        return self._tensor(LinkStatistics(self._links, rx, tx).over_antennas(side))

    def coherence_bandwidth(
        self, threshold: float = 0.5, *, rx: int | None = None, tx: int | None = None
    ) -> float:
        """The distance in frequency at which the channel's correlation first falls to a level.

        Args:
            threshold: The magnitude of the correlation, between 0 and 1.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            The distance in hertz, or `inf` if the correlation stays above the level.

        Examples:
            Two equal taps 1 µs apart have the correlation `|cos(π f 1e-6)|`:

            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile([0, 1e-6], [1, 1])
            >>> round(cdp.CDPChannel(profile).coherence_bandwidth(0.5) / 1e3)
            333
        """
        return LinkStatistics(self._current_links(), rx, tx).coherence_bandwidth(threshold)

    def coherence_time(
        self, threshold: float = 0.5, *, rx: int | None = None, tx: int | None = None
    ) -> float:
        """The time after which the channel's autocorrelation first falls to a level.

        Args:
            threshold: The magnitude of the correlation, between 0 and 1.
            rx: The index of the link's receiver, if there are several.
            tx: The index of the link's transmitter, if there are several.

        Returns:
            The time in seconds, or `inf` if the correlation stays above the level.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> round(cdp.CDPChannel(profile, max_doppler_frequency=100).coherence_time(0.5), 5)
            0.00242
        """
        return LinkStatistics(self._links, rx, tx).coherence_time(threshold)

    def __setattr__(self, name: str, value: Any) -> None:
        is_property = isinstance(getattr(ChannelBase, name, None), property)
        if name.startswith("_") or not (is_property or name in _OTHER_ARGUMENTS):
            super().__setattr__(name, value)
            return
        if "_random_stream" in self.__dict__:  # Otherwise the constructor will check it.
            self._check_assignment(name, value)
        self.__dict__[name] = value

    def _check_assignment(self, name: str, value: Any) -> None:
        if name in ("seed", *keywords.NAMES):  # The body of a subclass may hide the property.
            present = getattr(ChannelBase, name).fget(self)
        elif name in ("r_tx", "r_rx"):
            present = getattr(profile := self._one_profile(), name)
            value = getattr(profile.replace(**{name: value}), name)
        else:
            present = getattr(self, name, None)
        if not assignment.is_same_value(name, value, present):
            raise assignment.refusal(name, self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._repr_arguments()})"

    def _repr_profile(self) -> str:
        if clusters := self._links.clusters:
            return repr(clusters.model)
        count = len(set(self._links.profiles))
        return repr(self.profile) if count == 1 else f"<{count} profiles>"

    def _repr_arguments(self) -> str:
        """The profile, and the keywords that make a difference."""
        shown = [self._repr_profile()]
        for name, value in self._links.keywords.changed().items():
            is_one_antenna = name.endswith("_ant") and value == 1
            if not is_one_antenna and (self._links.has_rays or not name.startswith("los_")):
                shown.append(f"{name}={_checks.brief(value)}")
        if self._random_stream.seed is not None:
            shown.append(f"seed={self._random_stream.seed}")
        return ", ".join(shown)

    def _current_links(self) -> Links:
        """The links with the delays that a call would have now."""
        return self._links

    def _tensor(self, values: Any) -> Tensor:
        """Real or complex numbers as a tensor in the channel's precision."""
        context = self._context()
        dtype = context.complex_dtype if np.iscomplexobj(values) else context.real_dtype
        return self._on_device(np.asarray(values, dtype))

    @property
    def profile(self) -> ProfileOrEnsemble:
        """The profile or ensemble that all links share. It raises a ValueError if they differ.

        That of a `CDL` holds each cluster's delay, power with the antennas' gain, covariance and
        line of sight. It is worked out when it is read, for up to 1024 pairs of antennas.
        """
        self._require_one_profile()
        return profiles_of(self._current_links())[0]

    def _require_one_profile(self) -> None:
        if len(set(self._links.profiles)) > 1:
            raise ValueError("The links of this channel have different profiles. Read profiles.")

    def _one_profile(self) -> CorrelationDelayProfile:
        self._require_one_profile()
        if isinstance(profile := self._current_links().profiles[0], Ensemble):
            raise ValueError(
                "The examples of this channel have different profiles. Read profile.profiles, and "
                "call it with return_labels=True."
            )
        return profile

    @property
    def profiles(self) -> tuple[tuple[ProfileOrEnsemble, ...], ...]:
        """The profile of each link, as `[rx][tx]`."""
        profiles, num_tx = profiles_of(self._current_links()), self.num_tx
        return tuple(profiles[first : first + num_tx] for first in range(0, len(profiles), num_tx))

    @property
    def num_rx(self) -> int:
        """The number of receivers."""
        return self._links.num_rx

    @property
    def num_tx(self) -> int:
        """The number of transmitters."""
        return self._links.num_tx

    @property
    def num_rx_ant(self) -> int:
        """N_r, the number of antennas of each receiver."""
        return self._links.num_rx_ant

    @property
    def num_tx_ant(self) -> int:
        """N_t, the number of antennas of each transmitter."""
        return self._links.num_tx_ant

    @property
    def num_clusters(self) -> int:
        """The number of taps in a draw, under the name that Sionna's `TDL` has for it."""
        return self._num_taps

    @property
    def delays(self) -> Tensor:
        """The delay of each tap of the profile in seconds, [taps]."""
        return self._tensor(self._one_profile().delays)

    @property
    def mean_powers(self) -> Tensor:
        """The linear mean power of each tap of the profile, [taps], without `gain_db`."""
        return self._tensor(self._one_profile().powers)

    @property
    def los(self) -> bool:
        """Whether any tap is Rician, which means that it has a line-of-sight plane wave."""
        return self._links.has_rays

    def _first_rician_tap(self, name: str) -> int:
        if not self._one_profile().k_factor.any():
            raise NoRayError(f"{name} needs a Rician tap, but los is False. See profile.k_factor.")
        return int(np.flatnonzero(self._one_profile().k_factor)[0])

    @property
    def k_factor(self) -> Tensor:
        """The linear K-factor of the first Rician tap. It raises a ValueError if there is none."""
        return self._tensor(self._one_profile().k_factor[self._first_rician_tap("k_factor")])

    @property
    def mean_power_los(self) -> Tensor:
        """The linear power of the plane wave in the first Rician tap, if there is one."""
        tap, profile = self._first_rician_tap("mean_power_los"), self._one_profile()
        return self._tensor(profile.powers[tap] / (1 + 1 / profile.k_factor[tap]))

    @property
    def delay_spread(self) -> Tensor:
        """The profile's delay spread in seconds: nominal for a standard one, and otherwise rms."""
        self._one_profile()  # Raises if there are several.
        return self._tensor(self._current_links().table.delay_spreads[0])

    @property
    def seed(self) -> int | None:
        """The seed of the channel's own random stream, or None if it follows Sionna's seed."""
        return self._random_stream.seed

    rx_array: Panel | None = _argument(
        "rx_array", "The receive array as a `Panel`, or None if none was given."
    )
    tx_array: Panel | None = _argument(
        "tx_array", "The transmit array as a `Panel`, or None if none was given."
    )
    carrier_frequency: float | None = _argument(
        "carrier_frequency", "The carrier frequency in hertz, or None if none was given."
    )
    min_speed: float | Array = _argument(
        "min_speed", "The least speed in m/s, as it was given: one number, or one for each link."
    )
    max_speed: float | Array | None = _argument(
        "max_speed",
        "The greatest speed in m/s, as it was given. None means that it is `min_speed`.",
    )
    max_doppler_frequency: float | Array | None = _argument(
        "max_doppler_frequency",
        "The maximum Doppler frequency in hertz, if that was given in place of a speed.",
    )
    doppler: str = _argument("doppler", 'The name of the Doppler spectrum, such as "jakes".')
    doppler_shift: float | Array = _argument(
        "doppler_shift",
        "The frequency offset of all taps in hertz: one number, or one for each link.",
    )
    los_angle_of_arrival: float | Array = _argument(
        "los_angle_of_arrival",
        "Radians between the direction of travel and the plane waves, for all taps or each.",
    )
    min_delay_spread: float | Array | None = _argument(
        "min_delay_spread",
        "The least delay spread that an example draws, in seconds, or None if not given.",
    )
    max_delay_spread: float | Array | None = _argument(
        "max_delay_spread",
        "The greatest delay spread that an example draws, in seconds, or None if not given.",
    )
    gain_db: float | Array = _argument(
        "gain_db", "The power gain in decibels: one number, or one for each link."
    )
    rx_corr_mat: Array | None = _argument(
        "rx_corr_mat",
        "The receive correlation matrix that was given, [N_r, N_r] or one per tap, or None.",
    )
    tx_corr_mat: Array | None = _argument(
        "tx_corr_mat",
        "The transmit correlation matrix that was given, [N_t, N_t] or one per tap, or None.",
    )
    spatial_corr_mat: Array | None = _argument(
        "spatial_corr_mat",
        "The joint covariance that was given, [N_r N_t, N_r N_t] or one per tap, or None.",
    )
    doppler_tolerance: float | None = _argument(
        "doppler_tolerance",
        "The most that the autocorrelation may be off, or None for the default.",
    )
    los_matrix: Array | None = _argument(
        "los_matrix",
        "The plane wave that was given for Rician taps, [N_r, N_t] or one per tap, or None.",
    )


class ChannelInterface:
    """All that a block, a layer or a sweep may ask of a channel. It keeps these names private."""

    def __init__(self, channel: ChannelBase) -> None:
        self.links = channel._links
        self.labels, self.only_grid = channel._LABELS, channel._only_grid
        self.stream = channel._random_stream
        self.draw = channel._draw
        self.draw_on_grid = channel._draw_on_grid
        self.warn_of_normalizing = channel._warn_of_normalizing
        self._channel = channel

    def current_links(self, or_as_built: bool = False) -> Links:
        """`or_as_built` allows for a delay spread that is being traced, or is 0."""
        if or_as_built:
            with installed_sionna.outside_graphs():
                spread = self._channel._assigned_delay_spread()
                is_known = spread is not None and xp.static_value(spread)
                return self._channel._current_links() if is_known else self.links
        return self._channel._current_links()

    def replace_stream(self, make_stream: Callable[[SavedState], Stream]) -> Stream:
        """Let the channel draw from another stream, which keeps its place in the same state."""
        self._channel._random_stream = stream = make_stream(self._channel._saved_state)
        return stream

    @staticmethod
    def serves(model: Any) -> bool:
        """Whether this is one of our models. A subclass with a call of its own must be called."""
        return type(model).__call__ is ChannelBase.__call__


links_of.register(ChannelBase, lambda channel: ChannelInterface(channel).current_links())
