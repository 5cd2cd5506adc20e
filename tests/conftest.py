"""One suite for both stacks. CDP_STACK names the one that must be present."""

import gc
import importlib.util
import os

import pytest
from hypothesis import HealthCheck, settings

_FOUND = [name for name in ("tensorflow", "torch") if importlib.util.find_spec(name)]
_ASKED = os.environ.get("CDP_STACK")
if not _FOUND or (_ASKED and _ASKED not in _FOUND) or not importlib.util.find_spec("sionna"):
    raise pytest.UsageError(
        f"The tests need Sionna on {_ASKED or 'TensorFlow or PyTorch'}: "
        f"pip install '.[{_ASKED or 'tensorflow'},test]'"
    )
os.environ["KERAS_BACKEND"] = _ASKED or _FOUND[0]
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
# The test processes inherit this. Their matrix libraries would spin on each other's cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# The frameworks hold millions of objects, which each full collection would walk while they trace.
gc.set_threshold(100_000, 20, 100)

settings.register_profile(
    "quick",
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    from sionna.phy import config

    config.seed = 1
