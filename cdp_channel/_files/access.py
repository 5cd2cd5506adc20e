"""Opening files with limits, and writing them whole or not at all."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import _checks
from .._memory import TooLargeError


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be a file name, got {_checks.brief(value)}.")
    return Path(value)


def suffix(path: Path, allowed: tuple[str, ...]) -> str:
    if path.suffix.lower() not in allowed:
        raise ValueError(f"The file name must end in {', '.join(allowed)}; got {str(path)!r}.")
    return path.suffix.lower()


def require_file(path: Path) -> int:
    """The size of an ordinary file that is not empty."""
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError("it is not an ordinary file.")
    if not size:
        raise ValueError("the file is empty.")
    return size


def read_limited(path: Path, limit: int) -> bytes:
    if (size := require_file(path)) > limit:
        raise ValueError(f"the file must be at most {limit:,} bytes, got {size:,}.")
    return path.read_bytes()


@contextlib.contextmanager
def errors_name_file(path: Path, unless: Any = ()) -> Iterator[None]:
    """Put the file's name before the message of any ValueError, `unless` it is of this kind."""
    try:
        yield
    except unless:
        raise
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(_checks.printable(f"{path}: {error}")) from None


def _is_lack_of_memory(error: Exception) -> bool:
    """The HDF5 library says so only in its message."""
    by_code = isinstance(error, OSError) and error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or by_code or "memory allocation failed" in str(error)


@contextlib.contextmanager
def errors_mean_damage(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one line."""
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        if _is_lack_of_memory(error):
            raise TooLargeError(
                "there is too little memory to read it. Free some, or save a part of the data."
            ) from None
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        raise ValueError(f"it is truncated, damaged or not {kind} ({detail}).") from None


def parse_json(text: str | bytes) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a key appears twice")
        return dict(pairs)

    with errors_mean_damage("JSON"):
        try:
            return json.loads(text, object_pairs_hook=unique)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            json.JSONDecoder().raw_decode(error.doc, error.pos)
    raise ValueError("it holds several JSON values, as JSON Lines does. Save one to a file.")


def require_writable(path: Path) -> None:
    """Fail now rather than after a long run."""
    if path.is_dir():
        raise IsADirectoryError(21, "Is a folder, not a file", str(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(2, "No such folder", str(path.parent))
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(13, "Not writable", str(path))


def write_atomically(path: Path, data: bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one."""
    require_writable(path)
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
