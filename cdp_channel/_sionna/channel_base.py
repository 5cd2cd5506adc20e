"""The base class of the channel models, with their call."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from .. import _checks
from .._backends import Random, Size, Tensor
from .._fading.generator import FadingGenerator
from .._fading.link_parameters import LABELS, as_labels
from .._fading.projections import Subcarriers
from .._fading.realization import Realization
from .._model.links import Links
from .._tensors.arguments import checked_size
from .grid import Grid, grid_numbers
from .properties import _LATER
from .statistics import ChannelStatistics
from .versions import installed_sionna
from .versions.contract import OutputSpec

_ARGUMENTS = ("r_tx", "r_rx", "precision", "device")


def with_labels(results: list[Tensor], realization: Realization, labelled: Any) -> list[Tensor]:
    return [*results, realization.labels()] if labelled else results


class ChannelBase(ChannelStatistics):
    """A read-only channel model. With several links, `rx` and `tx` choose one."""

    def __init__(
        self, links: Links, seed: int | None, precision: str | None, device: str | None
    ) -> None:
        super().__init__(seed, precision, device)
        self._links = links
        self._antenna_axes = (links.num_rx, links.num_rx_ant, links.num_tx, links.num_tx_ant)
        self._num_taps = links.num_taps
        self._generator: FadingGenerator | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _LATER and not type(self).__module__.startswith("cdp_channel"):
            self.__dict__[name] = value  # A subclass may have had such a name before this class.
            return
        described = name[0] != "_" and isinstance(getattr(ChannelBase, name, None), property)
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
        changed = self._links.keywords.changed() | (
            {} if self._seed is None else {"seed": self._seed}
        )
        shown = [name for name in changed if self._links.has_rays or "los_" not in name]
        shown = [name for name in shown if not (name.endswith("_ant") and changed[name] == 1)]
        return [f"{name}={_checks.brief(changed[name])}" for name in shown]

    def _arguments(self) -> list[str]:
        count = len(set(self._links.profiles))
        return [repr(self.profile) if count == 1 else f"<{count} profiles>", *self._keywords()]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"

    def _varying(self) -> list[Tensor]:
        """What was assigned since construction. A compiled function passes it to `_realize`."""
        return []

    def _fading(self) -> FadingGenerator:
        context, cached = self._context(), self._generator
        if cached is None or cached.context.place != context.place:
            cached = self._generator = FadingGenerator(context, self._links)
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
            OutputSpec([batch, *axes, taps, steps]),
            OutputSpec([batch, axes[0], axes[2], taps], False),
        ]
        args = steps, sampling_frequency
        return tuple(self._drawn(self, "_impulse_response", results, return_labels, batch, *args))

    def _drawn(
        self,
        owner: Any,
        method: str,
        results: list[OutputSpec],
        labelled: bool,
        batch: Any,
        *args: Any,
    ) -> list[Any]:
        """`owner.method(labelled, batch, *args, *varying)`, whose labels get their names."""
        axes = self._antenna_axes
        results = results + [OutputSpec([batch, axes[0], axes[2], len(LABELS)], False)] * labelled
        found = self._run(owner, method, results, labelled, batch, *args, *self._varying())
        return [*found[:-1], as_labels(installed_sionna.xp, found[-1])] if labelled else found

    def _impulse_response(
        self, labelled: Any, batch: Any, steps: Any, sampling_frequency: Any, *varying: Tensor
    ) -> list[Tensor]:
        steps = checked_size(installed_sionna.xp, "num_time_steps", steps)
        realization = self._realize(self._random(), batch, sampling_frequency, steps, *varying)
        return with_labels([realization.taps(steps), realization.tau()], realization, labelled)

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
        results = [OutputSpec([batch, *self._antenna_axes, grid.steps, grid.size])]
        found = self._drawn(self, "_frequency_response", results, labelled, batch, *grid, normalize)
        return tuple(found) if labelled else found[0]

    def _frequency_response(
        self,
        labelled: Any,
        batch: Any,
        steps: Any,
        sampling_frequency: Any,
        size: Any,
        spacing: Any,
        normalize: Any,
        *varying: Tensor,
    ) -> list[Tensor]:
        steps = checked_size(installed_sionna.xp, "num_ofdm_symbols", steps)
        spacing = _checks.positive("subcarrier_spacing", spacing)
        self._links.unit_check.subcarrier_spacing(spacing)
        columns = Subcarriers(checked_size(installed_sionna.xp, "fft_size", size), spacing)
        realization = self._realize(self._random(), batch, sampling_frequency, steps, *varying)
        h = realization.response(steps, columns, normalize=bool(normalize))
        return with_labels([h], realization, labelled)

    @abstractmethod
    def _realize(
        self, random: Random, batch: Any, sampling_frequency: Any, advance: Size, *varying: Tensor
    ) -> Realization:
        """The fading for one call, whose arguments are as the user gave them.

        A model with a clock moves it on by `advance` steps.
        """
