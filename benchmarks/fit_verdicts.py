"""How often a fit's verdict and the cause that it names are right. Needs no framework."""

import argparse
import collections
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import random_fits

FIGURES = "delay spread", "frequency correlation", "capacity"
OUTCOMES = "its cause", "no cause", "another cause", "ok", "ok, but off"


def print_table(columns, rows):
    print()
    for cells in (columns, ["---"] * len(columns), *rows):
        print("|", " | ".join(map(str, cells)), "|")


def clean(pool, seed):
    """The largest error of an ok fit is given as a share of its limit."""
    outcomes, rows = list(pool.map(random_fits.clean_outcome, range(seed, seed + 320))), []
    for mapping in random_fits.MAPPINGS:
        own = [(is_ok, errors) for case, is_ok, errors in outcomes if case.mapping == mapping]
        passed = [errors for is_ok, errors in own if is_ok]
        largest = (f"{max(errors[name] for errors in passed):.2f}" for name in FIGURES)
        rows.append((mapping, len(own), len(own) - len(passed), *largest))
    print_table(("mapping", "fits", "flagged", *FIGURES), rows)
    doubtful = (i for i, (_, is_ok, x) in enumerate(outcomes) if not is_ok or max(x.values()) > 1)
    print("\nSeeds that were flagged or wrong:", [seed + index for index in doubtful])


def faults(pool, seed):
    seeds = range(seed, seed + 16 * len(random_fits.FAULTS))  # Each fault, mapping and form.
    counts = collections.Counter(pool.map(random_fits.faulty_outcome, seeds))
    rows = [(name, *(counts[name, x] for x in OUTCOMES)) for name in random_fits.FAULTS]
    print_table(("fault", *OUTCOMES), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clean, faults)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=30_000, help="of the first random case")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as workers:
        for name in arguments.only:
            parts[name](workers, arguments.seed)
