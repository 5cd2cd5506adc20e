"""One suite for both stacks, or for none. CDP_STACK names a stack that must be present."""

import gc
import importlib.util
import os
import re

import pytest
from hypothesis import HealthCheck, settings

_FOUND = [name for name in ("tensorflow", "torch") if importlib.util.find_spec(name)]
_ASKED = os.environ.get("CDP_STACK")
_HAS_SIONNA = bool(_FOUND and importlib.util.find_spec("sionna"))
if _ASKED and not (_HAS_SIONNA and _ASKED in _FOUND):
    raise pytest.UsageError(f"The tests need Sionna on {_ASKED}: pip install '.[{_ASKED},test]'")
os.environ["KERAS_BACKEND"] = (_ASKED or _FOUND[0]) if _HAS_SIONNA else ""
if not _HAS_SIONNA:
    collect_ignore = ["_backends", "_sionna", "layers", "test_threads.py", "test_workers.py"]
    collect_ignore += ["test_docs.py", "test_docstrings.py", "test_package.py"]
    collect_ignore_glob = [f"_detection/test_{name}.py" for name in ("gradients", "transforms")]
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
    if _HAS_SIONNA:
        from sionna.phy import config

        config.seed = 1


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Without Sionna, a test is skipped from the point where it needs it."""
    try:
        return (yield)
    except (ImportError, pytest.fail.Exception) as error:
        # `pytest.warns` turns the error into a failure of its own, as it saw no warning.
        cause = error if isinstance(error, ImportError) else error.__context__
        names_a_framework = re.search("sionna|keras|tensorflow|torch", str(cause), re.I)
        if _HAS_SIONNA or not isinstance(cause, ImportError) or not names_a_framework:
            raise
        pytest.skip("needs Sionna")
