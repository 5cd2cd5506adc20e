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

_ONLY_ON = {
    "tensorflow": ["_backends/tensorflow", "_sionna/versions/sionna1.py"],
    "torch": ["_backends/torch", "_sionna/versions/[tu]*", "_sionna/versions/sionna2.py"],
}
_NEED_SIONNA = [
    *("_backends", "_sionna", "layers", "test_threads.py", "test_workers.py", "test_doc*"),
    *("test_package.py", "_detection/test_gradients.py", "_detection/test_transforms.py"),
]
# pytest imports each module that it collects, to find the examples in its docstrings.
collect_ignore_glob = ["cdp_channel/__main__.py"]
if _HAS_SIONNA:
    _OTHER = "torch" if os.environ["KERAS_BACKEND"] == "tensorflow" else "tensorflow"
    collect_ignore_glob += [f"cdp_channel/{name}" for name in _ONLY_ON[_OTHER]]
else:
    collect_ignore_glob += ["cdp_channel", *(f"tests/{name}" for name in _NEED_SIONNA)]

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


def pytest_ignore_collect(collection_path, config):
    """The tests' helpers have no examples, and some of them need a framework."""
    is_helper = collection_path.is_file() and not collection_path.name.startswith("test_")
    return True if is_helper and config.rootpath / "tests" in collection_path.parents else None


@pytest.fixture(autouse=True)
def _seeded():
    if _HAS_SIONNA:
        from sionna.phy import config

        config.seed = 1


@pytest.fixture(autouse=True)
def _example_stands_alone(request):
    """A docstring's example has nothing but its own imports, and a folder for its files."""
    if isinstance(request.node, pytest.DoctestItem):
        request.node.dtest.globs.clear()
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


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
