"""Keras 3 layers for MIMO links, on the TensorFlow or the PyTorch backend.

Import this module before loading a `.keras` file that holds any of them.
"""

from .._frameworks import keras_framework as _keras_framework
from .._frameworks import register_channels as _register_channels

_keras_framework()
_register_channels()

from ._detection import MLDetection  # noqa: E402
from ._evaluation import Capacity, MLDBitErrorRate, MLDUnionBound  # noqa: E402
from ._fading import CDPFading  # noqa: E402
from ._mapper import Mapper  # noqa: E402
from ._mean_bound import MLDMeanUnionBound  # noqa: E402
from ._metric import BitErrorRate  # noqa: E402
from ._parts import ToComplex, ToReal  # noqa: E402
from ._precoder import Precoder  # noqa: E402
from ._validation import RepeatableValidation  # noqa: E402

__all__ = [
    "BitErrorRate",
    "CDPFading",
    "Capacity",
    "MLDBitErrorRate",
    "MLDMeanUnionBound",
    "MLDUnionBound",
    "MLDetection",
    "Mapper",
    "Precoder",
    "RepeatableValidation",
    "ToComplex",
    "ToReal",
]
