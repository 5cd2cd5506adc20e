"""What both channel models share: the call, `TDL`'s properties and the exact covariances."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._backends import Random, Size, Tensor
from .._fading.choices import LABELS, as_labels
from .._fading.generator import Course, Fading, call_size
from .._fading.projections import Subcarriers
from .._model import keywords
from .._model.ensemble import Drawable, Ensemble
from .._model.links import Links
from .._model.profile import CorrelationDelayProfile
from .._theory import covariance
from . import host
from .contract import Result
from .seeding import SeededModel

_ARGUMENTS = ("r_tx", "r_rx", "precision", "device")
_LATER = ("seed", *(name for name in keywords.NAMES if not name.startswith("num_")))


class Grid(NamedTuple):
    """The number and rate of a resource grid's symbols, and its FFT size and spacing."""

    steps: int
    rate: float
    size: int
    spacing: float


def grid_numbers(grid: Any) -> Grid:
    if not hasattr(grid, "ofdm_symbol_duration"):
        raise ValueError(f"resource_grid must be a Sionna ResourceGrid, got {_checks.brief(grid)}.")
    rate, spacing = 1 / float(grid.ofdm_symbol_duration), float(grid.subcarrier_spacing)
    return Grid(int(grid.num_ofdm_symbols), rate, int(grid.fft_size), spacing)


def with_labels(results: list[Tensor], course: Course, labelled: Any) -> list[Tensor]:
    return [*results, course.labels()] if labelled else results


class DescribedModel(SeededModel):
    """A read-only channel model. With several links, `rx` and `tx` choose one."""

    def __init__(
        self, links: Links, seed: int | None, precision: str | None, device: str | None
    ) -> None:
        super().__init__(seed, precision, device)
        self._links = links
        self._antenna_axes = (links.num_rx, links.num_rx_ant, links.num_tx, links.num_tx_ant)
        self._num_taps = links.num_taps
        self._generator: Fading | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _LATER and not type(self).__module__.startswith("cdp_channel"):
            self.__dict__[name] = value  # A subclass may have had such a name before this class.
            return
        described = name[0] != "_" and isinstance(getattr(DescribedModel, name, None), property)
        if described or name in _ARGUMENTS:
            raise AttributeError(
                f"{name} cannot be assigned, as compiled functions would not see it. "
                "Make a new channel."
            )
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_generator": None}

    def _keywords(self) -> list[str]:
        """For `repr`: those that make a difference."""
        changed = self._links.given.changed() | ({} if self._seed is None else {"seed": self._seed})
        shown = [name for name in changed if self._links.has_rays or "los_" not in name]
        shown = [name for name in shown if not (name.endswith("_ant") and changed[name] == 1)]
        return [f"{name}={_checks.brief(changed[name])}" for name in shown]

    def _arguments(self) -> list[str]:
        count = len(set(self._links.profiles))
        return [repr(self.profile) if count == 1 else f"<{count} profiles>", *self._keywords()]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"

    def _now(self) -> Links:
        """The links with the delays that a call would have now."""
        return self._links

    def _varying(self) -> list[Tensor]:
        """What was assigned since construction. A compiled function passes it to `_course`."""
        return []

    def _fading(self) -> Fading:
        context, cached = self._context(), self._generator
        if cached is None or cached.context.place != context.place:
            cached = self._generator = Fading(context, self._links)
        return cached

    def __call__(
        self,
        batch_size: Any,
        num_time_steps: Any,
        sampling_frequency: Any,
        *,
        return_labels: bool = False,
    ) -> tuple[Any, ...]:
        batch, steps, axes, taps = batch_size, num_time_steps, self._antenna_axes, self._num_taps
        results = [
            Result([batch, *axes, taps, steps]),
            Result([batch, axes[0], axes[2], taps], False),
        ]
        args = steps, sampling_frequency
        return tuple(self._drawn(self, "_impulse_response", results, return_labels, batch, *args))

    def _drawn(
        self, owner: Any, method: str, results: list[Result], labelled: bool, batch: Any, *args: Any
    ) -> list[Any]:
        """`owner.method(labelled, batch, *args, *varying)`, whose labels get their names."""
        axes = self._antenna_axes
        results = results + [Result([batch, axes[0], axes[2], len(LABELS)], False)] * labelled
        found = self._run(owner, method, results, labelled, batch, *args, *self._varying())
        return [*found[:-1], as_labels(host.xp, found[-1])] if labelled else found

    def _impulse_response(
        self, labelled: Any, batch: Any, steps: Any, rate: Any, *varying: Tensor
    ) -> list[Tensor]:
        steps = call_size(host.xp, "num_time_steps", steps)
        course = self._course(self._random(), batch, rate, steps, *varying)
        return with_labels([course.taps(steps), course.tau()], course, labelled)

    def frequency_response(
        self,
        batch_size: Any,
        resource_grid: Any,
        normalize_channel: bool = False,
        *,
        return_labels: bool = False,
    ) -> Any:
        """What `GenerateOFDMChannel(self, resource_grid, normalize_channel)(batch_size)` gives.

        The shape is [batch, num_rx, N_r, num_tx, N_t, num_ofdm_symbols, fft_size].
        """
        grid = grid_numbers(resource_grid)
        return self._on_grid(batch_size, grid, normalize_channel, return_labels)

    def _on_grid(self, batch: Any, grid: Grid, normalize: bool, labelled: bool) -> Any:
        results = [Result([batch, *self._antenna_axes, grid.steps, grid.size])]
        found = self._drawn(self, "_frequency_response", results, labelled, batch, *grid, normalize)
        return tuple(found) if labelled else found[0]

    def _frequency_response(
        self,
        labelled: Any,
        batch: Any,
        steps: Any,
        rate: Any,
        size: Any,
        spacing: Any,
        normalize: Any,
        *varying: Tensor,
    ) -> list[Tensor]:
        steps = call_size(host.xp, "num_ofdm_symbols", steps)
        spacing = _checks.positive("subcarrier_spacing", spacing)
        self._links.units.spacing(spacing)
        columns = Subcarriers(call_size(host.xp, "fft_size", size), spacing)
        course = self._course(self._random(), batch, rate, steps, *varying)
        h = course.response(steps, columns, normalize=bool(normalize))
        return with_labels([h], course, labelled)

    @abstractmethod
    def _course(
        self, random: Random, batch: Any, rate: Any, advance: Size, *varying: Tensor
    ) -> Course:
        """The fading for one call, whose arguments are as the user gave them.

        A model with a clock moves it on by `advance` steps.
        """

    def _tensor(self, values: Any) -> Tensor:
        context = self._context()
        kind = context.complex if np.iscomplexobj(values) else context.real
        return host.xp.constant(np.asarray(values, kind), like=getattr(self, "_anchor", None))

    @property
    def profile(self) -> Drawable:
        """The profile that all links share. The `TDL` properties describe it, without `gain_db`."""
        if len(set(self._links.profiles)) > 1:
            raise ValueError("The links of this channel have different profiles. Read profiles.")
        return self._now().profiles[0]

    def _one_profile(self) -> CorrelationDelayProfile:
        if isinstance(profile := self.profile, Ensemble):
            raise ValueError(
                "The examples of this channel have different profiles. Read profile.profiles, and "
                "call it with return_labels=True."
            )
        return profile

    @property
    def profiles(self) -> tuple[tuple[Drawable, ...], ...]:
        """The profile of each link, as `[rx][tx]`."""
        listed, width = self._now().profiles, self.num_tx
        return tuple(listed[i : i + width] for i in range(0, len(listed), width))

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
        """The antennas of each receiver."""
        return self._links.num_rx_ant

    @property
    def num_tx_ant(self) -> int:
        """The antennas of each transmitter."""
        return self._links.num_tx_ant

    @property
    def num_clusters(self) -> int:
        """The length of the tap axis."""
        return self._num_taps

    @property
    def delays(self) -> Tensor:
        """The delay of each tap, in seconds."""
        return self._tensor(self._one_profile().delays)

    @property
    def mean_powers(self) -> Tensor:
        """The linear mean power of each tap."""
        return self._tensor(self._one_profile().powers)

    @property
    def los(self) -> bool:
        """Whether any tap has a plane wave."""
        return self._links.has_rays

    def _first_ray(self, name: str) -> int:
        if not self._one_profile().k_factor.any():
            raise ValueError(f"{name} needs a Rician tap, but los is False. See profile.k_factor.")
        return int(np.flatnonzero(self._one_profile().k_factor)[0])

    @property
    def k_factor(self) -> Tensor:
        """The K-factor of the first Rician tap. As in `TDL`, it raises if there is none."""
        return self._tensor(self._one_profile().k_factor[self._first_ray("k_factor")])

    @property
    def mean_power_los(self) -> Tensor:
        """The power of the plane wave in the first Rician tap."""
        tap, profile = self._first_ray("mean_power_los"), self._one_profile()
        return self._tensor(profile.powers[tap] / (1 + 1 / profile.k_factor[tap]))

    @property
    def delay_spread(self) -> Tensor:
        """Seconds. As in `TDL` the nominal value of a standard profile; otherwise the rms value."""
        profile = self._one_profile()
        nominal = profile._nominal_spread
        return self._tensor(profile.rms_delay_spread if nominal is None else nominal)

    def cov_mat_freq(
        self, resource_grid: Any, *, rx: int | None = None, tx: int | None = None
    ) -> Tensor:
        """The covariance over the grid's effective subcarriers, for LMMSE channel estimation."""
        link, (_, _, size, spacing) = self._links.index(rx, tx), grid_numbers(resource_grid)
        self._links.units.spacing(spacing)
        matrix = covariance.over_grid(
            lambda f: covariance.frequency_correlation(self._now(), link, f), spacing, size
        )
        used = _checks.numeric("resource_grid", list(resource_grid.effective_subcarrier_ind))
        return self._tensor(matrix[np.ix_(used, used)])

    def cov_mat_time(
        self, resource_grid: Any, *, rx: int | None = None, tx: int | None = None
    ) -> Tensor:
        """The covariance over the grid's OFDM symbols, as a mean over the range of speeds."""
        link, (size, rate, _, _) = self._links.index(rx, tx), grid_numbers(resource_grid)
        matrix = covariance.over_grid(
            lambda t: covariance.time_correlation(self._links, link, t), 1 / rate, size
        )
        return self._tensor(matrix)

    def cov_mat_space(
        self, side: str = "rx", *, rx: int | None = None, tx: int | None = None
    ) -> Tensor:
        """The covariance over antennas on any one subcarrier.

        "rx" is `E[H Hᴴ] / N_t`, which LMMSE channel estimation takes. "tx" is `E[Hᴴ H] / N_r`.
        "joint" is the covariance of `H` flattened row by row.
        """
        side = _checks.choice("side", side, ("rx", "tx", "joint"))
        matrix = covariance.space_covariance(self._links, self._links.index(rx, tx), side)
        return self._tensor(matrix.astype(complex))

    def coherence_bandwidth(
        self, threshold: float = 0.5, *, rx: int | None = None, tx: int | None = None
    ) -> float:
        """Hertz until the correlation's magnitude first falls to `threshold`, or `inf`."""
        level = _checks.fraction("threshold", threshold)
        return covariance.coherence_bandwidth(self._now(), self._links.index(rx, tx), level)

    def coherence_time(
        self, threshold: float = 0.5, *, rx: int | None = None, tx: int | None = None
    ) -> float:
        """Seconds until the correlation's magnitude first falls to `threshold`, or `inf`."""
        level = _checks.fraction("threshold", threshold)
        return covariance.coherence_time(self._links, self._links.index(rx, tx), level)


def _argument(name: str) -> property:
    def read(model: DescribedModel) -> Any:
        if name in model.__dict__:
            return model.__dict__[name]
        return model._seed if name == "seed" else model._links.given.read(name)

    return property(read, doc="As it was given.")


for _name in _LATER:
    setattr(DescribedModel, _name, _argument(_name))
