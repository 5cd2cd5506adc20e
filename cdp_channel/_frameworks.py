"""Which Sionna and which Keras are installed, and guarded looks at their insides."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import os
import pkgutil
import sys
import traceback
from collections.abc import Iterator
from typing import Any

_INSTALL = (
    "in a new environment run pip install 'cdp-channel[tensorflow]' or "
    "pip install 'cdp-channel[torch]'"
)


def _present(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


@functools.cache
def private_name(name: str) -> Any:
    """What a library has under "module:attribute", or None if a release has moved it.

    Only the files named `unstable.py` ask, and each has a default for None.
    """
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def callers() -> Iterator[str]:
    """The functions that are running on this thread, each as "module:function".

    Only the files named `unstable.py` decide by them, as a release may rename any.
    """
    for frame, _ in traceback.walk_stack(None):
        yield f"{frame.f_globals.get('__name__')}:{frame.f_code.co_name}"


def is_called_from(starts: str | tuple[str, ...]) -> bool:
    return any(caller.startswith(starts) for caller in callers())


def sionna_framework() -> str:
    """The framework that the installed Sionna runs on: "tensorflow" or "torch"."""
    if not _present("sionna"):
        raise ImportError(f"This needs Sionna 1.2 or 2, which is not installed: {_INSTALL}.")
    version = str(getattr(importlib.import_module("sionna"), "__version__", "0"))
    framework = {"1": "tensorflow", "2": "torch"}.get(version.split(".")[0])
    if framework is None:
        raise ImportError(f"This needs Sionna 1.2 or 2, but found Sionna {version}: {_INSTALL}.")
    if not _present(framework):
        raise ImportError(f"Sionna {version} needs {framework}, which is missing: {_INSTALL}.")
    return framework


def keras_framework() -> str:
    """The backend that Keras runs on: "tensorflow" or "torch"."""
    if not _present("keras"):
        raise ImportError(f"cdp_channel.layers needs Keras 3, which is not installed: {_INSTALL}.")
    usable = [name for name in ("tensorflow", "torch") if _present(name)]
    if not usable:
        raise ImportError(f"cdp_channel.layers needs TensorFlow or PyTorch: {_INSTALL}.")
    advice = f"set the environment variable KERAS_BACKEND={usable[0]} before Python starts"
    try:
        keras = importlib.import_module("keras")
    except ModuleNotFoundError as error:
        if str(error.name).split(".")[0] not in ("tensorflow", "torch", "jax", "openvino"):
            raise
        chosen = os.environ.get("KERAS_BACKEND") or str(error.name).split(".")[0]
        raise ImportError(f"Keras is set to {chosen}, which is not installed: {advice}.") from None
    if int(keras.__version__.split(".")[0]) < 3:
        raise ImportError(
            f"cdp_channel.layers needs Keras 3, but found {keras.__version__}: {_INSTALL}."
        )
    backend = str(keras.backend.backend())
    if backend not in usable:
        raise ImportError(
            f"cdp_channel.layers does not run on Keras's {backend} backend: {advice}."
        )
    return backend


_CHANNEL_MODULES = {"CDPChannel": "channel", "TDL": "tdl", "CDL": "cdl", "RareFades": "rare"}


def channel_class(name: str) -> Any:
    """The class that saved configurations know by that name, or None."""
    module = _CHANNEL_MODULES.get(name)
    return module and getattr(importlib.import_module(f"cdp_channel._sionna.{module}"), name)


class _SavedChannel:
    """Stands for a channel's class in Keras's registry, so that Sionna loads only if one is met."""

    def __init__(self, name: str) -> None:
        self._name = name

    def from_config(self, config: dict[str, Any]) -> Any:
        return channel_class(self._name).from_config(config)


def register_channels() -> None:
    """Let Keras, if it is in use, load the channels that users' layers hold."""
    if (saving := getattr(sys.modules.get("keras"), "saving", None)) is not None:
        for name in _CHANNEL_MODULES:
            saving.get_custom_objects().setdefault(name, _SavedChannel(name))
