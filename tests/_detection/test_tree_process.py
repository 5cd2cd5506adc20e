"""The tree search in its process: threads, forks, Ctrl-C and the compile cache."""

import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import link
from stack import compiled, tensor

import cdp_channel as cdp
from cdp_channel import _threads
from cdp_channel._detection.tree import host


def test_threads_agree():
    y, h, _, _ = link(cdp.constellation("qam64"), 500, 4, 4, 20)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: cdp.ml_detect(y, h, "qam64"), range(8)))
    assert (np.array(results) == cdp.ml_detect(y, h, "qam64")).all()


PROCESS = """
import multiprocessing, os, signal, sys, threading, numpy as np, cdp_channel as cdp
h = np.random.default_rng(0).normal(size=(300, 4, 16))
def detect(_): return cdp.ml_detect(h[..., 0], h[..., :4], "qam64").tolist()
print("numba" in sys.modules)
first = detect(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(detect, range(2)) == [first, first])
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    cdp.ml_detect(h[..., 0], h, "qam1024", max_nodes=10**15)
except KeyboardInterrupt:
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
    print("stopped")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_it_loads_on_first_use_survives_a_fork_and_stops_on_ctrl_c():
    run = subprocess.run(
        [sys.executable, "-c", PROCESS], capture_output=True, text=True, timeout=120
    )
    assert run.stdout.split() == ["False", "True", "stopped"], run.stderr


def threads_that_search(detect):
    """The number of threads that run the search during a call."""
    seen, prepare = set(), host._systems

    def noted(*args):
        seen.add(threading.get_ident())
        time.sleep(0.01)  # On a busy machine, one thread could finish before the next has started.
        return prepare(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(host, "_systems", noted)
        detect()
    return len(seen)


@pytest.fixture
def num_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    if _threads.num_allowed() < 2:
        pytest.skip("needs two cores")
    return _threads.num_allowed()


@pytest.mark.parametrize(
    ("name", "value", "limit"),
    [
        ("OMP_NUM_THREADS", "1", 1),
        ("OMP_NUM_THREADS", "1,4", 1),
        ("OMP_NUM_THREADS", "", None),
        ("OMP_NUM_THREADS", "0", None),
        ("OMP_NUM_THREADS", "9999", None),
        ("NUMBA_NUM_THREADS", "1", 1),
    ],
)
def test_the_environment_limits_the_threads(num_cores, monkeypatch, name, value, limit):
    y, h, _, _ = link(cdp.constellation("qam64"), 2000, 4, 4, 20)
    cdp.ml_detect(y, h, "qam64")  # Numba reads its own variable only as it compiles.
    monkeypatch.setenv(name, value)
    assert threads_that_search(lambda: cdp.ml_detect(y, h, "qam64")) == (limit or num_cores)


@pytest.mark.parametrize("wrap", [lambda function: function, compiled], ids=["eager", "compiled"])
def test_numba_limits_the_threads(num_cores, wrap):
    import numba

    y, h = map(tensor, link(cdp.constellation("qam64"), 2000, 4, 4, 20)[:2])
    before = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        detect = wrap(lambda y, h: cdp.ml_detect(y, h, "qam64"))
        assert threads_that_search(lambda: detect(y, h)) == 1
    finally:
        numba.set_num_threads(before)


# The search itself takes too long to compile again and again, so a small function stands in.
CACHED = """
from cdp_channel._detection.tree.compiler import compile_or_load
def twice(x):
    return 2 * x
twice = compile_or_load(twice, "f8(f8)")
print(twice(21.0), "compiled" if twice.stats.cache_misses else "loaded")
"""


@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt(tmp_path):
    (tmp_path / "program.py").write_text(CACHED)
    cache = tmp_path / "cache"

    def run():
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
        environment["PYTHONPATH"] = os.path.dirname(os.path.dirname(cdp.__file__))
        command = [sys.executable, str(tmp_path / "program.py")]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        return done.stdout.strip() or done.stderr

    assert run() == "42.0 compiled"
    for pattern, damage in [
        ("*.nbi", lambda data: b""),
        ("*.nbc", lambda data: data[:100]),
        ("*.nbc", lambda data: data[:200] + bytes(300) + data[500:]),  # Within the machine code.
    ]:
        (file,) = cache.rglob(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert run() == "42.0 compiled"
    assert run() == "42.0 loaded"

    (file,) = cache.rglob("*.nbi")  # A cache that can be neither read nor written.
    file.unlink()
    file.mkdir()
    assert run() == "42.0 compiled"
    shutil.rmtree(cache)


WITHOUT_THE_TREE = """
import sys, numpy as np, cdp_channel as cdp
exec(sys.argv[1])
sent = np.arange(48).reshape(24, 2) % 16
y = cdp.constellation("qam16")[sent]
print((cdp.ml_detect(y, np.eye(2), "qam16") == sent).all())
ray = cdp.CorrelationDelayProfile([0], [1], k_factor=np.inf)
print(cdp.sweep(ray, 40, num_rx_ant=1, num_tx_ant=1, modulation="qam64", max_draws=99)["ber"][0, 0])
cdp.ml_detect(y, np.eye(2), "qam16", search="tree")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT"),
        ("sys.modules['numba'] = None", "Numba could not load it"),
        ("import numba.extending; del numba.extending.intrinsic", "Numba could not load it"),
    ],
    ids=["compiler off", "no Numba", "another Numba"],
)
def test_the_tensor_path_serves_whenever_the_tree_cannot_be_loaded(fault, cause):
    command = [sys.executable, "-c", WITHOUT_THE_TREE, fault]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.stdout.split() == ["True", "0.0"], run.stderr
    assert f"ValueError: search='tree' cannot run: {cause}" in run.stderr
