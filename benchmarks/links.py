"""Whole channel blocks beside Sionna's around its TDL, with noise. Prints Markdown tables."""

import argparse
import dataclasses
import math

import harness
import numpy as np
from cases import Case
from harness import COLUMNS, compare, peak_bytes, print_header, print_row, race
from sionna.phy import channel

import cdp_channel as cdp


@dataclasses.dataclass(frozen=True)
class Link:
    """Without subcarriers, `case.steps` are the samples sent."""

    case: Case
    returned: bool = False
    track: bool = False
    beside_sionna: bool = True  # Or else Sionna's block would not fit in memory.

    def _block(self, library, model):
        case = self.case
        if case.subcarriers:
            return library.OFDMChannel(model, case.grid, return_channel=self.returned)
        return library.TimeChannel(model, case.rate, case.steps, return_channel=self.returned)

    def ours(self):
        model = self.case.channel()
        return self._block(cdp, model.continuous(self.case.batch) if self.track else model)

    def sionnas(self):
        return self._block(channel, self.case.tdl())

    def inputs(self):
        case = self.case
        shape = (case.batch, 1, case.tx, case.steps, *filter(None, [case.subcarriers]), 2)
        x = np.random.default_rng(0).standard_normal(shape, np.float32).view(np.complex64)[..., 0]
        return harness.tensor(x), harness.tensor(np.float32(0.1))


SLOT = Case(64, 4, 4, 14, 30e3, 10.0, subcarriers=256)
TIME = Case(8, 4, 2, 3836, 7.68e6, 30.0)
CARRIER = Case(1, 64, 4, 14, 30e3, 10.0, subcarriers=273 * 12)
LINKS = {
    "OFDM, channel returned": Link(SLOT, returned=True),
    "time": Link(TIME),
    "time, channel returned": Link(TIME, returned=True),
    "OFDM": Link(SLOT),
    "OFDM, full carrier, channel returned": Link(CARRIER, returned=True),
    "OFDM, full carrier": Link(CARRIER),
    "time, slot at 122.88 MHz": Link(Case(1, 4, 2, 61_440, 122.88e6, 30.0), beside_sionna=False),
    "OFDM, track, channel returned": Link(SLOT, returned=True, track=True),
    "time, track": Link(TIME, track=True),
    "time, 350 cycles": Link(Case(1, 4, 2, 10**6, 1e6, 30.0), beside_sionna=False),
    "time, 3500 cycles": Link(Case(1, 4, 2, 10**7, 1e6, 30.0), beside_sionna=False),
}


def run(name, link):
    inputs, ours = link.inputs(), link.ours()
    outputs = ours(*inputs) if link.returned else [ours(*inputs)]
    floats = [2 * math.prod(x.shape) for x in outputs]
    del outputs

    def yardstick():  # The framework draws the noise and fills the results. No lower bound.
        noise = harness.normals(floats[0])
        return noise, [harness.filled(count, noise[0]) for count in floats[1:]]

    others = [(link.sionnas(), *inputs)] if link.beside_sionna else []
    mine, plain, *theirs = race((ours, *inputs), (yardstick,), *others, rounds=3)
    size = 4 * sum(floats) + 8 * math.prod(inputs[0].shape)
    cells = compare(theirs[0] if theirs else None, mine)
    print_row(name, *cells, f"{peak_bytes(mine.call) / size:.1f}", f"{1e3 * plain.seconds:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LINKS, default=list(LINKS))
    chosen = parser.parse_args().only
    print(harness.describe_machine())
    extra = "peak / data", "draw and fill ms"
    print_header("Blocks (pairs are Sionna / ours)", "case", *COLUMNS, *extra)
    for name in chosen:
        run(name, LINKS[name])
