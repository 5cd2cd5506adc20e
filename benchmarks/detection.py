"""Exact detection beside Sionna's K-best, and with many antennas. Prints Markdown tables."""

import functools
import os
import subprocess
import sys
import tempfile
import time

import harness
import numpy as np
from cases import detection_problem
from harness import print_header, print_row, race
from sionna.phy import mimo

import cdp_channel as cdp

CASES = [(4, 4, 16.0), (4, 6, 24.0), (4, 8, 30.0), (8, 4, 18.0)]  # Streams, bits and SNR.
CORRELATED = [(4, 4, 17.0), (4, 6, 23.0), (4, 8, 28.0), (8, 4, 18.0)]
BATCH_SIZES = (512, 4096)
K_BEST_COLUMNS = ("case", "batch", "faster", "K-best µs", "ours µs", "slowest µs")


def options(soft, clip=20.0):
    return {"hard_out": not soft, "llr_clip": clip if soft else None}


def slowest(problem, bits, soft, clip=20.0):
    """Microseconds for the slowest vector alone, on one core."""
    y, h, s = map(harness.to_numpy, problem)
    settings = {"output": "llr" if soft else "symbol", "method": "maxlog", "llr_clip": clip}

    def once(i):
        start = time.perf_counter()
        cdp.ml_detect(y[i], h[i], f"qam{2**bits}", float(s[i, 0, 0].real), **settings)
        return time.perf_counter() - start

    suspects = np.argsort([once(i) for i in range(len(y))])[-5:]
    return 1e6 * max(min(once(i), once(i)) for i in suspects)


def against_k_best(streams, bits, snr_db, soft, r):
    """For each batch size: times faster, and microseconds for a vector, also for our slowest."""
    problem = detection_problem(f"qam{2**bits}", max(BATCH_SIZES), snr_db, streams, r)
    theirs = mimo.KBestDetector("bit", streams, 64, "qam", bits, hard_out=not soft)
    ours = cdp.MLDetector("bit", "maxlog", streams, "qam", bits, **options(soft))
    calls = [(f, *(x[:size] for x in problem)) for size in BATCH_SIZES for f in (theirs, ours)]
    timings = race(*calls, rounds=5, skip=[None, "XLA"] * len(BATCH_SIZES))
    worst = slowest([x[:1024] for x in problem], bits, soft)
    for size, a, b in zip(BATCH_SIZES, timings[::2], timings[1::2], strict=True):
        print_row(
            f"{streams}×{streams} {2**bits}-QAM, {snr_db:g} dB, {'soft' if soft else 'hard'}",
            size,
            f"{a.seconds / b.seconds:.1f}×",
            *(f"{1e6 * timing.seconds / size:.3g} {timing.mode}" for timing in (a, b)),
            f"{worst:.0f}",
        )


def correlated():
    print_header("Against K-best with k = 64, at r = 0.7 on both ends", *K_BEST_COLUMNS)
    for case in CORRELATED:
        against_k_best(*case, soft=True, r=0.7)


def uncorrelated():
    print_header("Against K-best with k = 64, with no correlation", *K_BEST_COLUMNS)
    for case in CASES:
        for soft in (False, True):
            against_k_best(*case, soft=soft, r=0.0)


def clip_and_snr():
    print_header("4×4 256-QAM at r = 0.7, soft", "case", "µs", "times the first", "over budget")
    variants = {"28 dB, clip 20": (28.0, 20.0), "no clip": (28.0, None), "10 dB": (10.0, 20.0)}
    calls = [
        (
            cdp.MLDetector("bit", "maxlog", 4, "qam", 8, llr_clip=clip),
            *detection_problem("qam256", 4096, snr_db, r=0.7),
        )
        for snr_db, clip in variants.values()
    ]
    timings = race(*calls, rounds=3, skip=["XLA"] * len(calls))
    for name, timing, (detector, *problem) in zip(variants, timings, calls, strict=True):
        with harness.warnings.catch_warnings(record=True) as caught:
            harness.warnings.simplefilter("always")
            detector(*problem)
        exceeded = str(caught[-1].message).split()[0] if caught else 0
        ratio = timing.seconds / timings[0].seconds
        print_row(name, f"{1e6 * timing.seconds / 4096:.3g}", f"{ratio:.1f}", exceeded)


def compiling():
    program = "import cdp_channel as cdp; cdp.ml_detect([1, 1], [[1, 0], [0, 1]], 'qam16')"
    print_header("A new process that detects one vector", "cache", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        for cache in ("empty", "filled"):
            start = time.perf_counter()
            environment = {**os.environ, "NUMBA_CACHE_DIR": folder}
            subprocess.run([sys.executable, "-c", program], env=environment, check=True)
            print_row(cache, f"{time.perf_counter() - start:.1f}")


def harder():
    variants = {"0 dB": {"snr_db": 0.0}, "r = 0.9": {"r": 0.9}, "no clip": {}}
    print_header("Harder cases: mean µs, hard / soft, and vectors over budget", "case", *variants)
    for streams, bits, snr_db in CASES:
        cells = []
        for name, changes in variants.items():
            given = {"snr_db": snr_db, "streams": streams, **changes}
            problem, times = detection_problem(f"qam{2**bits}", 128, **given), []
            for soft in (True,) if name == "no clip" else (False, True):
                clip = None if name == "no clip" else 20.0
                ours = cdp.MLDetector("bit", "maxlog", streams, "qam", bits, **options(soft, clip))
                with harness.warnings.catch_warnings(record=True) as caught:
                    ours(*(x[:1] for x in problem))
                    seconds = harness.timed(functools.partial(ours, *problem))
                times.append(f"{1e6 * seconds / 128:,.0f}")
                times[-1] += f" ({str(caught[-1].message).split()[0]} of 128)" if caught else ""
            cells.append(" / ".join(times))
        print_row(f"{streams}×{streams} {2**bits}-QAM", *cells)


def in_each_mode(theirs, ours, *inputs):
    """Times faster than `theirs`, if there is one, and seconds for our first call."""
    cells = []
    for wrap in harness.MODES.values():
        harness.reset()
        a, b = (functools.partial(wrap(lambda *x, f=f: f(*x)), *inputs) for f in (theirs, ours))
        first = f"{harness.timed(b):.1f} s"
        try:
            if theirs is not None:
                a()
                turns = [harness.seconds(a, 0.1) / harness.seconds(b, 0.1) for _ in range(3)]
                first = f"{np.median(turns):.1f}×, {first}"
        except harness.UNSUPPORTED:
            pass
        cells.append(first)
    return cells


def antennas():
    print_header("Two QPSK streams, soft: faster, and our first call", "case", *harness.MODES)
    for rows in (4, 32, 256):
        y, h, s = detection_problem("qpsk", min(2**21 // rows**2, 8192), 0.0, 2, rows=rows)
        for name, noise in (("own", s), ("shared", s[:1])):
            kinds = mimo.MaximumLikelihoodDetector, cdp.MLDetector
            detectors = (kind("bit", "app", 2, "qam", 2) for kind in kinds)
            print_row(f"{rows} antennas, {name} covariance", *in_each_mode(*detectors, y, h, noise))


def layers():
    print_header("256 antennas: faster than slogdet, and our first call", "case", *harness.MODES)
    for streams, count in (2, 256), (8, 256), (256, 8):
        h = detection_problem("qpsk", count, 0.0, streams, rows=256)[1]
        identity = harness.tensor(np.eye(streams, dtype=np.complex64))

        def plain(h, identity=identity):
            return harness.slogdet(identity + 10 / len(identity) * (harness.adjoint(h) @ h))[1]

        cells = in_each_mode(plain, lambda h: cdp.capacity(h, 10.0), h)
        print_row(f"capacity, {streams} streams", *cells)
    y, h, _ = detection_problem("qpsk", 256, 0.0, 2, rows=256)
    for layer, *inputs in (
        (cdp.layers.Capacity(10.0), h),
        (cdp.layers.MLDetection("qpsk", 10.0, output="llr"), y, h),
        (cdp.layers.MLDBitErrorRate("qpsk", 10.0), h),
        (cdp.layers.MLDUnionBound("qpsk", 10.0), h),
    ):
        print_row(f"{type(layer).__name__}, 2 streams", *in_each_mode(None, layer, *inputs))


if __name__ == "__main__":
    harness.main(
        __doc__, correlated, clip_and_snr, compiling, uncorrelated, harder, antennas, layers
    )
