"""Time and peak memory beside Sionna, each side in its fastest mode. Prints Markdown tables."""

import dataclasses

import harness
import numpy as np
from cases import CHANNELS, Case, detection_problem
from harness import COLUMNS, compare, peak_bytes, print_header, print_row, race
from sionna.phy import channel, mapping, mimo, ofdm

import cdp_channel as cdp
from cdp_channel._backends import adapter_for
from cdp_channel._tensors import columns


def channels():
    extra = "output MB", "draw and fill ms"
    print_header("Channels (pairs are Sionna / ours)", "case", *COLUMNS, *extra)
    for name, case in CHANNELS.items():
        yardstick = [] if "cycles" in name else [(case.yardstick(),)]
        theirs, ours, *plain = race((case.sionnas(),), (case.ours(),), *yardstick)
        plain = f"{1e3 * plain[0].seconds:.1f}" if plain else ""
        print_row(name, *compare(theirs, ours), f"{case.output_bytes / 1e6:.0f}", plain)


def detection():
    print_header("Detection, 4×4 at 16 dB, for each vector", "case", *COLUMNS, "vectors")
    exact, ours = mimo.MaximumLikelihoodDetector, cdp.MLDetector
    # Sionna's detector holds every candidate for every vector, which limits its batch.
    for modulation, bits, theirs_count, our_count in (
        ("qpsk", 2, 16_384, 16_384),
        ("qam16", 4, 64, 10_000),
    ):
        few, many = (detection_problem(modulation, n) for n in (theirs_count, our_count))
        counts = (theirs_count, our_count)
        for name, mode in (("hard", ("symbol", "maxlog")), ("soft", ("bit", "app"))):
            if name == "soft" and bits == 4:
                many, counts = detection_problem(modulation, 512), (theirs_count, 512)
            a, b = (kind(*mode, 4, "qam", bits, hard_out=name == "hard") for kind in (exact, ours))
            cells = compare(
                *race((a, *few), (b, *many), rounds=3 if bits == 4 else 5), "µs", counts
            )
            print_row(f"{name} {modulation}", *cells, "{} / {}".format(*counts))
    problem = detection_problem("qam16", 2048)
    k_best = mimo.KBestDetector("symbol", 4, 64, "qam", 4, hard_out=True)
    timings = race(
        (k_best, *problem), (ours("symbol", "maxlog", 4, "qam", 4, hard_out=True), *problem)
    )
    print_row("hard qam16 against K-best, k = 64", *compare(*timings, "µs", (2048, 2048)), 2048)


def capacity():
    print_header("Capacity, 4×4, for each matrix", "case", *COLUMNS, "matrices")
    h, identity = (
        detection_problem("qpsk", 65_536)[1],
        harness.tensor(np.eye(4, dtype=np.complex64)),
    )
    timings = race(
        (lambda h: harness.slogdet(identity + 2.5 * (h @ harness.adjoint(h)))[1], h),
        (lambda h: cdp.capacity(h, 10.0), h),
    )
    print_row("capacity against slogdet", *compare(*timings, "µs", (65_536, 65_536)), 65_536)


def stages():
    """Where hard QPSK detection spends its time: each row adds a stage to those above it."""
    y, h, s = detection_problem("qpsk", 16_384)
    xp = adapter_for(h)

    def up_to(depth):
        def block(_, y, h, s):
            parts = [columns.split_matrices(xp, x) for x in (h, y[..., None], s)]
            system = [xp.concat(pair, 0) for pair in zip(*parts[:2], strict=True)]
            found = [*system, *parts[2]] if depth < 1 else columns.whiten(xp, system, parts[2])
            found = found if depth < 2 else [columns.real_triangle(xp, found)]
            return sum(xp.sum(x, (0, 1)) for x in found)

        return lambda *a: xp.map_blocks(block, len(y), columns.block_size(xp, y, 36), "float32", *a)

    whole = cdp.MLDetector("symbol", "maxlog", 4, "qam", 2, hard_out=True)
    timings = race(*((fn, y, h, s) for fn in (*map(up_to, range(3)), whole)))
    print_header("Hard QPSK detection, stage by stage", "up to", "µs for each vector")
    for name, timing in zip(("reading", "whitening", "QR", "search"), timings, strict=True):
        print_row(name, f"{1e6 * timing.seconds / len(y):.2f}")


def link():
    print_header("An uncoded 4×4 QPSK OFDM link with ML detection", "case", *COLUMNS)
    case = Case(16, 4, 4, 14, 30e3, 10.0, subcarriers=64)
    grid = ofdm.ResourceGrid(14, 64, 30e3, num_streams_per_tx=4)
    streams, no = mimo.StreamManagement(np.ones((1, 1), int), 4), harness.tensor(np.float32(0.1))
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
    to_grid, apply = ofdm.ResourceGridMapper(grid), channel.ApplyOFDMChannel()

    def make(draw, kind):
        detect = ofdm.OFDMDetector(
            kind("bit", "maxlog", 4, "qam", 2, hard_out=True), "bit", grid, streams
        )

        def run():
            bits, h = source([case.batch, 1, 4, 2 * 14 * 64]), draw()
            return bits != detect(apply(to_grid(mapper(bits)), h, no), h, 0 * no, no)

        return (run,)

    sides = make(case.sionnas(), mimo.MaximumLikelihoodDetector), make(case.ours(), cdp.MLDetector)
    print_row("16 slots of 64 subcarriers", *compare(*race(*sides)))


def growth():
    print_header("Growth", "ten times the", "time", "peak memory", "peak / output")
    slot = CHANNELS["slot"]
    taps = [
        cdp.CorrelationDelayProfile(np.arange(n) * 1e-8, np.ones(n), 0.5, cdp.decay(0.9, 0.1))
        for n in (23, 230)
    ]

    # Outputs above 32 MB are new pages on every call, and smaller ones are reused and cached. All
    # but the last pair lie on one side of that step, so that they measure the generator.
    def sized(name, **changes):
        return dataclasses.replace(CHANNELS[name], **changes)

    pairs = {
        "batch, static": (sized("static", batch=12_288), {"batch": 122_880}),
        "batch, slot": (sized("slot", batch=1024), {"batch": 10_240}),
        "taps, slot": (sized("slot", batch=1024, profile=taps[0]), {"profile": taps[1]}),
        "steps, time": (sized("time", batch=16), {"steps": 40_960}),
        "steps, 410 to 4100 cycles": (sized("time, 410 cycles", batch=16), {"steps": 40_960}),
        "subcarriers": (sized("OFDM response", batch=128), {"subcarriers": 2560}),
        "steps, from an output of 24 MB": (CHANNELS["time"], {"steps": 40_960}),
    }
    for name, (case, change) in pairs.items():
        larger = dataclasses.replace(case, **change)
        fills = [(lambda n=c.output_bytes // 4: harness.filled(n, 1.0)) for c in (case, larger)]
        small, large = race((case.ours(),), (larger.ours(),), rounds=3)
        plain = [harness.seconds(fill, 0.3) for fill in fills]
        peaks = [peak_bytes(timing.call) for timing in (small, large)]
        print_row(
            name,
            f"{large.seconds / small.seconds:.1f}× (a plain fill: {plain[1] / plain[0]:.0f}×)",
            f"{peaks[1] / peaks[0]:.1f}×",
            f"{peaks[0] / case.output_bytes:.1f} and {peaks[1] / larger.output_bytes:.1f}",
        )
    track = slot.channel().continuous(slot.batch)
    (early,) = race((lambda: track(slot.batch, slot.steps, slot.rate),))
    print(f"\nThe slot case from continuous(): {1e3 * early.seconds:.1f} ms {early.mode}")


if __name__ == "__main__":
    harness.main(__doc__, channels, detection, stages, capacity, link, growth)
