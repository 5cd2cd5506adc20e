"""The entry point, which turns every mistake into one line."""

from __future__ import annotations

import importlib
import io
import os
import sys
import warnings
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

from .parser import FailedFit, UsageError, parse


def _say(kind: str, message: Any) -> None:
    text = " ".join(str(message).split("\n"))
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    print(f"cdp-channel: {kind}: {text}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> int:
    """Run the command. It ends with 0, 1 for an error, 2 for bad usage, 3 for a failed fit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = parse(sys.argv[1:] if arguments is None else arguments)
        command = importlib.import_module(f"{__package__}.{options.command}")
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            command.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _say("stopped", "simulate resumes where it was if it is run again with the same arguments.")
        return 130
    except FailedFit as failure:
        _say("failed", failure)
        return 3
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (BrokenExecutor, CancelledError):
        _say("error", "The workers were lost. The same command resumes the sweep.")
        return 1
    except (ValueError, ImportError, MemoryError) as error:
        is_bare = isinstance(error, MemoryError) and not isinstance(error, ValueError)
        _say("error", f"There is too little memory. {error}".strip() if is_bare else error)
        return 2 if isinstance(error, UsageError) else 1
    return 0
