"""Timing and memory measurement in every mode that the installed stack offers."""

import argparse
import functools
import importlib.metadata
import os
import platform
import statistics
import time
import warnings
from dataclasses import dataclass

import psutil
from memory import peak_resident_bytes

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
warnings.filterwarnings("ignore", "Torchinductor does not support")

import sionna.phy  # noqa: E402

ON_TORCH = sionna.__version__.startswith("2")
os.environ["KERAS_BACKEND"] = "torch" if ON_TORCH else "tensorflow"  # Read when Keras is imported.
if ON_TORCH:
    import torch

    MODES = {"eager": lambda fn: fn, "compile": lambda fn: torch.compile(fn, dynamic=False)}
    UNSUPPORTED = ()
    slogdet, adjoint = torch.linalg.slogdet, torch.adjoint
    DEVICE = sionna.phy.config.device  # The first GPU, if there is one.
    GPU = torch.cuda.get_device_name(DEVICE) if DEVICE.startswith("cuda") else None

    def tensor(x):
        return torch.as_tensor(x, device=DEVICE)

    def wait():
        if GPU:
            torch.cuda.synchronize(DEVICE)

    def to_numpy(x):
        return x.numpy(force=True)

    def normals(count):
        return torch.randn(count, device=DEVICE)

    def filled(count, value):
        return torch.empty(count, device=DEVICE).fill_(value)
else:
    import tensorflow as tf

    tf.get_logger().setLevel("ERROR")  # Each case is traced anew on purpose.
    MODES = {
        "eager": lambda fn: fn,
        "graph": lambda fn: tf.function(fn, autograph=False),
        "XLA": lambda fn: tf.function(fn, jit_compile=True, autograph=False),
    }
    UNSUPPORTED = (tf.errors.InvalidArgumentError,)  # XLA has no slogdet.
    tensor, slogdet, adjoint = tf.convert_to_tensor, tf.linalg.slogdet, tf.linalg.adjoint
    _GPUS = tf.config.list_physical_devices("GPU")  # TensorFlow uses the first by itself.
    GPU = tf.config.experimental.get_device_details(_GPUS[0]).get("device_name") if _GPUS else None

    def wait():
        if GPU:
            tf.test.experimental.sync_devices()

    def to_numpy(x):
        return x.numpy()

    def normals(count):
        return tf.random.normal([count])

    def filled(count, value):
        return tf.fill([count], value)


@dataclass
class Timing:
    """Seconds for one call and for the first, in one mode."""

    mode: str
    seconds: float
    first: float
    call: object


def timed(call):
    """Seconds for one call, until a GPU has finished what the call started."""
    wait()
    start = time.perf_counter()
    call()
    wait()
    return time.perf_counter() - start


def seconds(call, budget=1.0):
    """The median of as many calls as fit in `budget` seconds, and of three or more if brief."""
    end, times = time.perf_counter() + budget, [timed(call)]
    while time.perf_counter() < end or (len(times) < 3 and times[0] < 0.5):
        times.append(timed(call))
    return statistics.median(times)


def reset():
    if ON_TORCH:
        torch.compiler.reset()


def fastest(fn, *args, skip=None):
    """`fn(*args)` in its fastest mode."""
    timings = []
    for mode, wrap in MODES.items():
        if mode == skip:
            continue
        call = functools.partial(wrap(lambda *a: fn(*a)), *args)
        try:
            first = timed(call)
        except UNSUPPORTED:
            continue
        timings.append(Timing(mode, seconds(call, 0.5), first, call))
    return min(timings, key=lambda timing: timing.seconds)


def race(*functions, rounds=5, skip=None):
    """Each `(fn, *args)` in its fastest mode, then timed in turns so that drift hits all alike."""
    reset()
    skipped = skip or [None] * len(functions)
    timings = [fastest(*call, skip=mode) for call, mode in zip(functions, skipped, strict=True)]
    turns = [[seconds(timing.call, 0.25) for timing in timings] for _ in range(rounds)]
    for timing, times in zip(timings, zip(*turns, strict=True), strict=True):
        timing.seconds = statistics.median(times)
    return timings


def peak_bytes(call):
    """The most memory that one call holds, its result included."""
    if ON_TORCH and GPU:
        torch.cuda.reset_peak_memory_stats(DEVICE)
        before = torch.cuda.memory_allocated(DEVICE)
        call()
        return torch.cuda.max_memory_allocated(DEVICE) - before
    if ON_TORCH:
        return peak_resident_bytes(call)
    device = "GPU:0" if GPU else "CPU:0"
    try:  # oneDNN's allocator keeps what is freed, and so has to be asked.
        tf.config.experimental.reset_memory_stats(device)
    except ValueError:  # On some processors TensorFlow uses the system's.
        return peak_resident_bytes(call)
    before = tf.config.experimental.get_memory_info(device)["current"]
    call()
    return tf.config.experimental.get_memory_info(device)["peak"] - before


def describe_machine():
    framework = "torch" if ON_TORCH else "tensorflow"
    return (
        f"Sionna {sionna.__version__}, {framework} {importlib.metadata.version(framework)}, "
        f"Python {platform.python_version()}, {psutil.cpu_count()} cores, {platform.machine()}, "
        f"{GPU or 'no GPU'}"
    )


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(title, *cells):
    print(f"\n{title}\n")
    print_row(*cells)
    print_row(*["---"] * len(cells))


COLUMNS = ("faster", "Sionna", "ours", "first call s", "peak MB")


def compare(theirs, ours, unit="ms", counts=(1, 1)):
    """The cells under COLUMNS. `counts` says how many items a call of each side handles."""
    scale = {"ms": 1e3, "µs": 1e6}[unit]
    sides = [(t, scale * t.seconds / n) for t, n in zip((theirs, ours), counts, strict=True) if t]
    times = [f"{float(f'{each:.3g}'):g} {unit} {t.mode}" for t, each in sides]
    return (
        *([f"{sides[0][1] / sides[1][1]:.1f}×"] if theirs else ["", "not run"]),
        *times,
        " / ".join(f"{t.first:.1f}" for t, _ in sides),
        " / ".join(f"{peak_bytes(t.call) / 1e6:.0f}" for t, _ in sides),
    )


def main(description, *parts):
    """Run these functions, or those that --only names."""
    named, parser = (
        {part.__name__: part for part in parts},
        argparse.ArgumentParser(description=description),
    )
    parser.add_argument("--only", nargs="+", choices=named, default=list(named))
    chosen = parser.parse_args().only
    print(describe_machine())
    for name in chosen:
        named[name]()
