"""`cdp-channel simulate`."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import multiprocessing
import os
import signal
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from .. import _checks
from .._files.document import to_document
from .._model.ensemble import members
from .._model.panel import Panel
from .._sweep.problems.profiles.run import sweep
from .._sweep.result import SweepResult
from .._sweep.table import aligned
from . import shared
from .parser import UsageError

_MAX_WORKERS = 256
_PASSED_ON = (  # Options that `sweep` takes under the same name.
    *("subcarrier_spacing", "outage", "rate", "confidence", "target_errors"),
    *("min_draws", "max_draws", "seed", "max_nodes", "relative_error"),
)


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextlib.contextmanager
def _executor(options: Namespace) -> Iterator[Any]:
    if options.scheduler is not None and options.workers is not None:
        raise UsageError("--workers conflicts with --scheduler.")
    given = 1 if options.workers is None else options.workers
    if (workers := _checks.whole_number("--workers", given, maximum=_MAX_WORKERS)) == 1:
        yield options.scheduler
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker) as pool:
        yield pool


def _cached_checkpoint(arguments: dict[str, Any]) -> Path:
    """A file in the user's cache that is named for the settings, so that they find it again."""
    key = json.dumps(
        arguments, default=lambda x: repr(x) if isinstance(x, Panel) else to_document(x)
    ).encode()
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cdp-channel"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"{folder} cannot be made ({error.strerror}). Pass --checkpoint."
        ) from None
    return folder / f"{hashlib.sha256(key).hexdigest()[:20]}.checkpoint"


def _report(options: Namespace, result: SweepResult) -> None:
    text, document = str(result), result.to_dict()
    if options.snr_at:
        found = {rate: result.snr_at(rate).tolist() for rate in options.snr_at}
        rows = [["profile", *(f"SNR dB at {rate:g}" for rate in found)]]
        for name, *snrs in zip(result.names, *found.values(), strict=True):
            cells = ("outside the curve" if math.isnan(snr) else f"{snr:.2f}" for snr in snrs)
            rows.append([_checks.printable(name), *cells])
        text = "\n".join([text, "", *aligned(rows)])
        document["snr_at"] = [
            {"ber": rate, "snr_db": [None if math.isnan(snr) else snr for snr in snrs]}
            for rate, snrs in found.items()
        ]
    shared.report(options, text, document)


def run(options: Namespace) -> None:
    shared.check_outputs(options, options.profiles)
    optional = {key: getattr(options, key) for key in _PASSED_ON}
    optional["num_subcarriers"] = options.subcarriers
    profiles, arrays = shared.find_profiles(options.profiles, options), shared.find_arrays(options)
    has_matrices = any(
        member.antennas for profile in profiles.values() for member in members(profile)
    )
    default_antennas = [
        None if has_matrices or f"{side}_array" in arrays else 4 for side in ("rx", "tx")
    ]
    arguments = {
        "profiles": profiles,
        "snr_db": options.snr,
        **dict(
            zip(("num_rx_ant", "num_tx_ant"), options.antennas or default_antennas, strict=True)
        ),
        **arrays,
        "modulation": None if options.modulation.lower() == "none" else options.modulation,
        **{key: value for key, value in optional.items() if value is not None},
    }
    if options.snr_at and not arguments["modulation"]:
        raise UsageError("--snr-at conflicts with --modulation none.")
    if options.relative_error is not None and options.target_errors is not None:
        raise UsageError("--relative-error conflicts with --target-errors.")
    checkpoint = Path(options.checkpoint) if options.checkpoint else _cached_checkpoint(arguments)
    with _executor(options) as executor:
        result = sweep(**arguments, executor=executor, checkpoint=checkpoint, progress=True)
    if options.output:
        result.save(options.output)
    if options.plot is not None:
        from .. import plots

        kinds: list[Callable[..., Any]] = [plots.capacity, plots.capacity_distribution]
        if arguments["modulation"]:
            kinds.append(plots.error_rate)
        shared.save_plots(options.plot, [partial(kind, result) for kind in kinds])
    _report(options, result)
    if not options.checkpoint:
        checkpoint.unlink(missing_ok=True)
