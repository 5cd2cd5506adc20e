"""The arguments and help of the command."""

from __future__ import annotations

import argparse
import re
from typing import Any, NoReturn

from .._version import __version__
from . import values

_EXAMPLES = {
    "show": [
        "show TDL-A --delay-spread 100ns --r-rx 0.9:0.1 --plot tdl.png",
        "show taps.xlsx --output profile.json",
    ],
    "fit": [
        "fit h.mat --subcarrier-spacing 312.5kHz --output profile.json",
        "fit h.mat --axes rx,tx,subcarrier,snapshot --frequencies f --plot fit.png",
        "fit campaign.h5 --tap-spacing 10ns --mapping paths --normalize-snapshots -o places.json",
        "fit r.npz --tx-corr Rtx --rx-corr Rrx",
    ],
    "simulate": [
        "simulate profile.json --antennas 4x4 --snr 0:20:5 --plot curves.png",
        "simulate EPA ETU --r-rx 0.7 --antennas 2x2 --workers 2 --output results.csv",
        "simulate EPA TGn-B --modulation qam16 --snr 15:60:3 --relative-error 5% --snr-at 1e-9",
    ],
}


class FailedFit(Exception):
    """It ends the command with a status of its own."""


class UsageError(ValueError):
    """The arguments cannot be understood."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _style(*examples: str) -> dict[str, Any]:
    return {
        "epilog": "examples:\n" + "\n".join(f"  cdp-channel {line}" for line in examples),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # An abbreviation would break when a flag is added.
    }


def _profile_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--delay-spread",
        type=values.seconds,
        metavar="TIME",
        help="for scaled delays, such as 100ns",
    )
    add("--k-factor-db", type=values.decibels, metavar="DB", help="rescale the ray of TDL-D or E")
    add("--antennas", type=values.antennas, metavar="RXxTX", help="default: 4x4")
    text = "for a name with a correlation level, such as 'TDLC300-100 Medium'"
    add("--direction", choices=("downlink", "uplink"), help=text)
    for side in ("tx", "rx"):
        text = f"{side} correlation in place of the profile's: 0.7, 0.3+0.4j or FIRST:LAST"
        add(f"--r-{side}", type=values.coefficient, metavar="R", help=text)
        text = "the same from row to row of a panel"
        add(f"--r-{side}-vertical", type=values.coefficient, metavar="R", help=text)
    add("--xpr", type=values.ratio, metavar="DB", help="cross-polarisation ratio, such as 8dB")


def _array_options(command: argparse.ArgumentParser) -> None:
    for side in ("rx", "tx"):
        text = f"the {side} panel: rows, columns and slants, as in 4x4, 2x4:cross or 1x2:0,90"
        command.add_argument(f"--{side}-array", type=values.panel, metavar="PANEL", help=text)


def _repair_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("repairs, which a warning names if one helps").add_argument
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    indices: dict[str, Any] = {"type": values.indices, "metavar": "LIST"}
    times: dict[str, Any] = {"type": values.times, "metavar": "LIST"}
    add("--normalize-snapshots", **switch, help="take path loss and shadowing out")
    text = "take a timing offset out of each snapshot (default: if the data shows any)"
    add("--align", action=argparse.BooleanOptionalAction, help=text)
    add("--subcarrier-order", choices=("given", "fft"), help="fft if DC comes first")
    add("--skip-subcarriers", **indices, help="such as 0-3,32,61-63")
    add("--stream-delays", **times, help="to take out of each tx antenna, such as 0,-400ns")
    add("--rx-delays", **times, help="the same for each rx antenna")
    for side in ("rx", "tx"):
        add(f"--{side}-antennas", **indices, help=f"fit only these {side} antennas, such as 0,2")
    add("--equalize-antennas", **switch, help="scale all antennas to the same mean power")
    add("--remove-offset", **switch, help="subtract the mean of all values")
    text = "leave out snapshots below this power, relative to the median, such as -15dB"
    add("--min-power", type=values.decibels, metavar="DB", help=text)
    text = "sum paths in bins this wide"
    add("--delay-resolution", type=values.seconds, metavar="TIME", help=text)
    text = "the noise in one antenna pair's taps together; 0 keeps every tap"
    add("--noise-power", type=float, metavar="POWER", help=text)


def _fit_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="a .mat, .npz, .npy, HDF5, CSV or text file")
    add("--variable", metavar="NAME", help="the channel's name in the file")
    add(
        "--axes",
        help="the order of its axes (default: snapshot,rx,tx,subcarrier, or Sionna's seven)",
    )
    add(
        "--link", type=values.link, metavar="RX,TX", help="which one, if Sionna's axes hold several"
    )
    mappings = "complex", "covariance", "paper", "paths"
    text = "what each tap holds (default: complex coefficients); paths is for pooled places"
    add("--mapping", choices=mappings, help=text)
    _array_options(command)
    _repair_options(command)
    add = command.add_argument_group("what the file holds (one of these)").add_argument
    add("--subcarrier-spacing", type=values.hertz, metavar="FREQ", help="responses, such as 30kHz")
    add("--subcarrier-indices", metavar="NAME", help="with it, the variable that numbers them")
    add("--frequencies", metavar="NAME", help="responses, at the hertz in this variable")
    add(
        "--tap-spacing", type=values.seconds, metavar="TIME", help="impulse responses, such as 10ns"
    )
    text = "impulse responses, at the seconds in this variable, or at delays such as 0,130ns"
    add("--delays", metavar="NAME", help=text)
    text = "of the variable with the delays or frequencies, such as ns or MHz"
    add("--unit", help=text)
    add("--tx-corr", metavar="NAME", help="a transmit correlation matrix, for a profile of one tap")
    add("--rx-corr", metavar="NAME", help="with it, the receive correlation matrix")


def _simulate_options(command: argparse.ArgumentParser) -> None:
    add, whole = command.add_argument, {"type": values.whole, "metavar": "N"}
    add("profiles", nargs="+", metavar="profile", help="files or standard names")
    _profile_options(command)
    _array_options(command)
    add(
        "--snr",
        type=values.snr_list,
        default="0:20:5",
        help="dB: a list, or START:STOP:STEP (0:20:5)",
    )
    add("--modulation", default="qpsk", help="bpsk, qpsk (default), qam16, ..., or none")
    options: list[tuple[str, dict[str, Any], str]] = [
        ("--subcarriers", whole, "subcarriers in one draw (default: 1)"),
        ("--subcarrier-spacing", {"type": values.hertz, "metavar": "FREQ"}, "such as 30kHz"),
        ("--outage", {"type": values.share}, "share of draws in outage (default: 10%%)"),
        ("--rate", {"type": float}, "bit/s/Hz: also give the probability of a capacity below it"),
        ("--confidence", {"type": values.share}, "level of the intervals (default: 95%%)"),
        ("--target-errors", whole, "bit errors at which a point stops (default: 500)"),
        (
            "--relative-error",
            {"type": values.share, "metavar": "SHARE"},
            "stop at this accuracy instead, such as 5%%; reaches rates of 1e-12 and below",
        ),
        (
            "--snr-at",
            {"type": values.error_rates, "metavar": "RATES"},
            "also print each profile's SNR at these bit error rates, such as 1e-3,1e-9",
        ),
        ("--min-draws", whole, "least channel draws for a point (default: 2000)"),
        ("--max-draws", whole, "most channel draws for a point (default: 200000)"),
        ("--max-nodes", whole, "the tree search's budget for each vector"),
        ("--seed", whole, "default: 0"),
        ("--workers", whole, "processes on this machine (default: 1)"),
        ("--scheduler", {"metavar": "ADDRESS"}, "a Dask scheduler, in place of --workers"),
        (
            "--checkpoint",
            {"metavar": "FILE"},
            "keep finished work here (default: a cache, until done)",
        ),
    ]
    for flag, kind, text in options:
        add(flag, **kind, help=text)


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="cdp-channel",
        description="Show, fit and simulate MIMO channels with a Correlation Delay Profile.",
        **_style(*(lines[0] for lines in _EXAMPLES.values())),
    )
    parser.add_argument("--version", action="version", version=f"cdp-channel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{show,fit,simulate}")
    made = {}
    for name, summary in (
        ("show", "print and draw a profile"),
        ("fit", "turn measured channels into a profile"),
        ("simulate", "capacity and MLD error rate over SNR, with confidence intervals"),
    ):
        made[name] = commands.add_parser(
            name, help=summary, description=summary, **_style(*_EXAMPLES[name])
        )
    made["show"].add_argument("profile", help="a JSON, CSV or xlsx file, or a name such as TDL-A")
    _profile_options(made["show"])
    _fit_options(made["fit"])
    _simulate_options(made["simulate"])
    for name, command in made.items():
        add = command.add_argument_group("output").add_argument
        text = f"save the {'results' if name == 'simulate' else 'profile'} as .json or .csv"
        add("-o", "--output", metavar="FILE", help=text)
        if name == "fit":
            add("--force", action="store_true", help="save the profile even if the fit failed")
        add("--plot", metavar="FILE", help="save a picture as .png, .pdf or .svg")
        add("--json", action="store_true", help="print JSON for programs")

    joined: list[str] = []
    for word in arguments:  # argparse would take the value in "--snr -5:20:5" for a flag.
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return parser.parse_args(joined)
