"""The frameworks' private names: each is still there, and the package works without it."""

import concurrent.futures
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from stack import ON_TORCH

import cdp_channel as cdp
from cdp_channel._sweep.engine import unstable

HERE = Path(__file__).parent
SOURCES = [path.read_text("utf-8") for path in Path(cdp.__file__).parent.rglob("unstable.py")]
NAMES = sorted(
    name
    for name in set(re.findall(r'private_name\(\s*"(.+?)"', "".join(SOURCES)))
    if not name.startswith("tensorflow" if ON_TORCH else "torch")
)


def without(names):
    command = [sys.executable, HERE / "without_private_names.py", *names]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(HERE.parent), *sys.path])}
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert run.stdout == "works\n", run.stderr[-3000:]


@pytest.mark.parametrize("name", NAMES)
def test_the_framework_still_has_the_name(name):
    assert pkgutil.resolve_name(name) is not None


def test_numba_still_takes_the_undocumented_options():
    from cdp_channel._detection.tree.unstable import known_options

    options = dict.fromkeys(["_nrt", "forceinline", "no_cpython_wrapper", "no_cfunc_wrapper"])
    assert known_options(**options, unheard_of=True) == options


def test_executors_still_tell_their_size():
    with concurrent.futures.ThreadPoolExecutor(37) as pool:
        assert unstable.num_workers(pool) == 37 and unstable.dask_client_of(pool) is None


@pytest.mark.slow
def test_all_works_with_every_name_taken_away(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # The search must compile without them.
    without(NAMES)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 1])
def test_all_works_with_every_second_name_taken_away(first):
    """The default of one name may skip the code that uses its neighbour."""
    without([name for name in NAMES if not name.startswith("numba")][first::2])
