"""Operations, reads and uploads of a warm call, counted on a stand-in GPU. Needs PyTorch."""

import sys
from pathlib import Path

import harness
import torch
from cases import Case, detection_problem
from harness import print_header, print_row
from links import Link
from sionna.phy import mimo

import cdp_channel as cdp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import sim_device

SLOT = Case(64, 4, 4, 14, 30e3, 10.0, subcarriers=76)
TIME = Case(2, 4, 2, 1000, 7.68e6, 30.0)


def counted(counts, call):
    """Operations / reads / uploads."""
    if call is None:
        return "not run"
    call()
    counts.clear()
    call()
    return f"{counts.operations} / {counts.reads.total()} / {counts.uploads.total()}"


def blocks(link):
    x, no = (part.to(sim_device.SIM) for part in link.inputs())
    ours, theirs = link.ours(), link.sionnas() if link.beside_sionna else None
    return (lambda: theirs(x, no)) if theirs else None, lambda: ours(x, no)


def detectors(theirs, ours, modulation, count):
    inputs = [x.to(sim_device.SIM) for x in detection_problem(modulation, count, 28.0)]
    return (lambda: theirs(*inputs)) if theirs else None, lambda: ours(*inputs)


def cases():
    tdl, channel, track = SLOT.tdl(), SLOT.channel(), SLOT.channel().continuous(64)
    yield "A draw of 64 slots", lambda: tdl(64, 14, 28e3), lambda: channel(64, 14, 28e3)
    yield "The same from a track", None, lambda: track(64, 14, 28e3)
    yield "`OFDMChannel`, 64 slots", *blocks(Link(SLOT, returned=True))
    yield "`TimeChannel`, batch 2", *blocks(Link(TIME))
    large = Link(Case(256, 4, 2, 1000, 7.68e6, 30.0), beside_sionna=False)
    yield "`TimeChannel`, batch 256", *blocks(large)
    exact = [
        kind("bit", "app", 4, "qam", 4) for kind in (mimo.MaximumLikelihoodDetector, cdp.MLDetector)
    ]
    yield "Exact LLRs, 4×4 16-QAM, 16 vectors", *detectors(*exact, "qam16", 16)
    yield "The same, a slot of 1064 vectors", *detectors(None, exact[1], "qam16", 14 * 76)
    k_best = mimo.KBestDetector("bit", 4, 64, "qam", 8)
    tree = cdp.MLDetector("bit", "maxlog", 4, "qam", 8, llr_clip=20.0)
    yield "Max-log 4×4 256-QAM, beside K-best", *detectors(k_best, tree, "qam256", 16)


if __name__ == "__main__":
    print(harness.describe_machine())
    print_header("Operations / reads / uploads on a stand-in device", "case", "Sionna", "ours")
    torch.compiler.set_stance("force_eager")  # Sionna's K-best compiles a part of itself.
    with sim_device.counting() as counts:
        for name, theirs, ours in cases():
            print_row(name, counted(counts, theirs), counted(counts, ours))
