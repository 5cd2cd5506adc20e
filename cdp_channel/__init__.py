"""Fast MIMO channels with a Correlation Delay Profile, for Sionna and Keras.

Every name loads on first use, so importing the package loads no framework.
"""

from __future__ import annotations

import importlib as _importlib
import typing as _typing

from ._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from . import layers as layers
    from . import plots as plots
    from ._capacity.rates import capacity as capacity
    from ._capacity.rates import ergodic_capacity as ergodic_capacity
    from ._capacity.rates import outage_capacity as outage_capacity
    from ._detection.detector import ml_detect as ml_detect
    from ._fading.sampling import sample_cir as sample_cir
    from ._files.arrays import load_array as load_array
    from ._files.profiles import load_profile as load_profile
    from ._files.profiles import save_profile as save_profile
    from ._fitting.cir import fit_cir as fit_cir
    from ._fitting.response import fit_frequency_response as fit_frequency_response
    from ._fitting.result import Fit as Fit
    from ._fitting.result import FitWarning as FitWarning
    from ._model.constellations import constellation as constellation
    from ._model.decay import decay as decay
    from ._model.geometry import angular_corr_coef as angular_corr_coef
    from ._model.geometry import angular_corr_mat as angular_corr_mat
    from ._model.levels_3gpp import spatial_corr_mat_3gpp as spatial_corr_mat_3gpp
    from ._model.profile import CorrelationDelayProfile as CorrelationDelayProfile
    from ._model.standards import tgn_corr_mats as tgn_corr_mats
    from ._sionna.channel import CDPChannel as CDPChannel
    from ._sionna.detector import MLDetector as MLDetector
    from ._sweep.result import SweepResult as SweepResult
    from ._sweep.run import sweep as sweep
    from ._theory.bounds import ber_union_bound as ber_union_bound
    from ._theory.matching import match_ber as match_ber
    from ._theory.matching import match_capacity as match_capacity

_HOMES = {
    "CorrelationDelayProfile": "_model.profile",
    "Fit": "_fitting.result",
    "FitWarning": "_fitting.result",
    "SweepResult": "_sweep.result",
    "angular_corr_coef": "_model.geometry",
    "angular_corr_mat": "_model.geometry",
    "ber_union_bound": "_theory.bounds",
    "capacity": "_capacity.rates",
    "constellation": "_model.constellations",
    "decay": "_model.decay",
    "ergodic_capacity": "_capacity.rates",
    "fit_cir": "_fitting.cir",
    "fit_frequency_response": "_fitting.response",
    "load_array": "_files.arrays",
    "load_profile": "_files.profiles",
    "match_ber": "_theory.matching",
    "match_capacity": "_theory.matching",
    "ml_detect": "_detection.detector",
    "outage_capacity": "_capacity.rates",
    "sample_cir": "_fading.sampling",
    "save_profile": "_files.profiles",
    "spatial_corr_mat_3gpp": "_model.levels_3gpp",
    "sweep": "_sweep.run",
    "tgn_corr_mats": "_model.standards",
}
# These need Sionna, so `from cdp_channel import *` leaves them out.
_SIONNA_HOMES = {"CDPChannel": "_sionna.channel", "MLDetector": "_sionna.detector"}
_MODULES = ("layers", "plots")

__all__ = list(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name in _MODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    home = _HOMES.get(name) or _SIONNA_HOMES.get(name)
    if home is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"{__name__}.{home}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SIONNA_HOMES, *_MODULES, "__version__"])
