"""A checkpoint: finished jobs and points in an SQLite file, which survives a kill at any moment.

Its table `settings` holds those of the last call, as JSON. `jobs` holds each result under its
`Key`. `rows` holds the points that the last call has finished, as a result's JSON has them.
"""

from __future__ import annotations

import contextlib
import json
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import msgspec

from ... import _checks
from ..._files import access
from ..._files.format_versions import require_version
from .jobs import Job, Key, Kind, decoded

# What SQLite says when the file is sound, but cannot be read or written now.
_PASSING_FAULTS = ("disk is full", "disk I/O error", "is locked", "readonly", "unable to open")
_TABLES = (
    "settings (document TEXT)",
    "jobs (curve, kind, snr_db, number, digest, result, "
    "PRIMARY KEY (curve, kind, snr_db, number, digest))",
    "rows (curve, snr_db, document TEXT, PRIMARY KEY (curve, snr_db))",
)
_MAGIC = b"SQLite format 3\0"

Document = dict[str, Any]
# From an older file, its version and its settings, to its jobs. It may complete the settings.
Upgrade = Callable[[sqlite3.Connection, int, Document], dict[Key, bytes]]


class Format(NamedTuple):
    application: bytes  # The four bytes by which SQLite says whose file this is.
    function: str
    version: int
    adjustable: tuple[str, ...]  # The settings in which a later call may differ.

    @property
    def application_id(self) -> int:
        return int.from_bytes(self.application, "big")


def differs(what: str) -> ValueError:
    return ValueError(
        f"it holds a sweep that differs in {what}. "
        "Restore the settings to resume it, or name another checkpoint."
    )


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    with access.errors_name_file(path):
        try:
            yield
        except (sqlite3.Error, zlib.error, msgspec.DecodeError, KeyError, TypeError) as error:
            if any(fault in str(error) for fault in _PASSING_FAULTS):
                raise ValueError(
                    f"it cannot be written now ({error}). The disk may be full, or another "
                    "program may hold the file. The work in it is kept, and the same call "
                    "resumes once it can be written."
                ) from None
            raise ValueError(
                f"it cannot serve as a checkpoint ({error}). It is left as it is; name another."
            ) from None


def _ask(database: sqlite3.Connection, query: str, *values: Any) -> Any:
    row = database.execute(query, values).fetchone()
    return None if row is None else row[0]


class Store:
    """The work of sweeps like the one with these `settings`. Without a path it keeps nothing.

    A file is left as it is until there is something to add to it. So one that is refused, and one
    of an older version that is only read, do not change.
    """

    def __init__(
        self, path: Path | None, file_format: Format, settings: Document, upgrade: Upgrade
    ) -> None:
        self.path, self._format = path, file_format
        self._database: sqlite3.Connection | None = None
        self.saved_settings: Document = {}
        self._unwritten: dict[Key, bytes] = {}  # Jobs of an older version, or of a renamed curve.
        self._has_tables = self._is_current = False
        if path is None:
            return
        self._settings = json.dumps(settings)
        access.require_writable(path)
        self._database = sqlite3.connect(path, timeout=30, isolation_level=None)
        try:
            with _explained(path):
                self._open(self._database, path, upgrade)
        except BaseException:
            self.close()
            raise

    def _open(self, database: sqlite3.Connection, path: Path, upgrade: Upgrade) -> None:
        if path.stat().st_size == 1:
            raise sqlite3.DatabaseError("file is not a database")  # SQLite would overwrite it.
        application = _ask(database, "PRAGMA application_id")
        if not application and not _ask(database, "SELECT count(*) FROM sqlite_master"):
            self._make_current(database)
            return
        if application != self._format.application_id:
            raise sqlite3.DatabaseError(
                f"another program's database, and not one of {self._format.function}"
            )
        version = _ask(database, "PRAGMA user_version")
        require_version("It", version, self._format.version)
        text = _ask(database, "SELECT document FROM settings")
        self.saved_settings = access.parse_json(text)
        self._has_tables = version == self._format.version
        self._is_current = self._has_tables and text == self._settings
        if not self._has_tables:
            self._unwritten = upgrade(database, version, self.saved_settings)
        self._require_like(self.saved_settings)

    def _require_like(self, saved: Document) -> None:
        wanted = json.loads(self._settings)
        for name in {**wanted, **saved}:
            if name not in self._format.adjustable and saved.get(name) != wanted.get(name):
                values = (_checks.brief(each.get(name)) for each in (saved, wanted))
                raise differs("{} ({}, not {})".format(name, *values))

    def _make_current(self, database: sqlite3.Connection) -> None:
        """Let the file be of this version, and about this call."""
        database.execute("BEGIN IMMEDIATE")
        for table in _TABLES:
            database.execute(f"CREATE TABLE IF NOT EXISTS {table}")
        if (text := _ask(database, "SELECT document FROM settings")) is not None:
            self._require_like(self.saved_settings or json.loads(text))  # Another call came first.
        database.execute(f"PRAGMA application_id = {self._format.application_id}")
        database.execute(f"PRAGMA user_version = {self._format.version}")
        database.execute("DELETE FROM settings")
        database.execute("DELETE FROM rows")
        database.execute("INSERT INTO settings VALUES (?)", [self._settings])
        jobs = ((*key, zlib.compress(data, 1)) for key, data in self._unwritten.items())
        database.executemany("INSERT OR IGNORE INTO jobs VALUES (?, ?, ?, ?, ?, ?)", jobs)
        database.execute("COMMIT")
        self._unwritten, self._has_tables, self._is_current = {}, True, True

    def _write(self, query: str, *values: Any) -> None:
        assert self._database is not None and self.path is not None
        with _explained(self.path):
            if not self._is_current:
                self._make_current(self._database)
            self._database.execute(query, values)

    def _select(self, **fields: Any) -> dict[Key, bytes]:
        """The results whose keys have those fields."""
        found = {
            key: data
            for key, data in self._unwritten.items()
            if all(getattr(key, name) == value for name, value in fields.items())
        }
        if self._database is not None and self._has_tables:
            query = "SELECT * FROM jobs WHERE " + " AND ".join(f"{name} = ?" for name in fields)
            rows = self._database.execute(query, list(fields.values()))
            found |= {Key(*key): zlib.decompress(data) for *key, data in rows}
        return found

    def get(self, job: Job) -> Any:
        """Its saved result, or None."""
        if self.path is None:
            return None
        with _explained(self.path):
            key = job.key
            data = self._unwritten.get(key)
            if data is None and self._has_tables:
                data = self._select(**dict(zip(Key.__annotations__, key, strict=True))).get(key)
            return None if data is None else decoded(data, job.kind.result_type)

    def put(self, job: Job, data: bytes) -> None:
        if self.path is not None:
            query = "INSERT OR IGNORE INTO jobs VALUES (?, ?, ?, ?, ?, ?)"
            self._write(query, *job.key, zlib.compress(data, 1))

    def results(self, curve: str, kind: Kind) -> Iterator[tuple[Key, Any]]:
        """All of that kind, from the highest SNR down, and at each in their order."""
        with _explained(self.path or Path()):
            found = self._select(curve=curve, kind=kind.name)
            for key in sorted(found, key=lambda key: (-key.snr_db, key.number)):
                yield key, decoded(found[key], kind.result_type)

    def copy_curve(self, old: str, new: str) -> None:
        """Let the jobs of the curve with the key `old` serve that with the key `new` too."""
        with _explained(self.path or Path()):
            for key, data in self._select(curve=old).items():
                self._unwritten[Key(new, *key[1:])] = data
        self._is_current = False

    def put_row(self, name: str, snr_db: float, row: Document) -> None:
        """A finished point of the curve with that name."""
        if self._database is None:
            return
        text, query = json.dumps(row), "SELECT document FROM rows WHERE curve = ? AND snr_db = ?"
        with _explained(self.path or Path()):
            is_saved = self._is_current and _ask(self._database, query, name, snr_db) == text
        if not is_saved:
            self._write("INSERT OR REPLACE INTO rows VALUES (?, ?, ?)", name, snr_db, text)

    def refuse(self, reason: ValueError) -> NoReturn:
        with _explained(self.path or Path()):
            raise reason

    def close(self) -> None:
        if self._database is not None:
            self._database.close()


def is_checkpoint(path: Path) -> bool:
    access.require_file(path)
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def read_finished(path: Path, formats: list[Format]) -> tuple[Format, Document, list[Document]]:
    """The format, the settings and the finished points of a file that a sweep may be writing."""
    with (
        access.errors_mean_damage("a checkpoint"),
        contextlib.closing(sqlite3.connect(path, timeout=30, isolation_level=None)) as database,
    ):
        database.execute("BEGIN")  # All is read from one moment.
        application, version = (
            _ask(database, f"PRAGMA {name}") for name in ("application_id", "user_version")
        )
        found = next((each for each in formats if each.application_id == application), None)
        if found is None:
            raise sqlite3.DatabaseError("another program's database")
        if version == found.version:
            settings = json.loads(_ask(database, "SELECT document FROM settings"))
            rows = database.execute("SELECT document FROM rows")
            return found, settings, [json.loads(text) for (text,) in rows]
    require_version("It", version, found.version)
    raise ValueError(
        f"it is a checkpoint of format version {version}, which lists no finished points. Resume "
        f"it with {found.function}, which keeps its work and lists them."
    )
