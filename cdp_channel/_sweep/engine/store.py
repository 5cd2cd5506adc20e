"""Finished pieces in an SQLite file, which survives a kill at any moment."""

from __future__ import annotations

import contextlib
import json
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from ... import _checks
from ..._files import access
from ..._files.format_versions import require_version
from ..problems.profiles.settings import Settings
from ..statistics.totals import Totals

_TOO_LONG_TO_SHOW = ("profiles", "curves")
_RIGHT_WEIGHTS = 4  # The version from which pieces of importance sampling are kept.
# What SQLite says when the file is sound, but cannot be read or written now.
_PASSING_FAULTS = ("disk is full", "disk I/O error", "is locked", "readonly", "unable to open")


class CheckpointFormat(NamedTuple):
    application: bytes  # The four bytes by which SQLite says whose file this is.
    function: str
    newest_version: int


def _differs(what: str) -> ValueError:
    return ValueError(
        f"it holds a sweep that differs in {what}. "
        "Restore the settings to resume it, or name another checkpoint."
    )


def _setting_differs(key: str, saved: Any, wanted: Any) -> ValueError:
    values = f" ({_checks.brief(saved)}, not {_checks.brief(wanted)})"
    return _differs(key if key in _TOO_LONG_TO_SHOW else key + values)


def _unpacked(packed: bytes, result_type: Any) -> Any:
    return result_type.from_document(json.loads(zlib.decompress(packed)))


class Checkpoint:
    """The saved pieces of one sweep with these `settings`. Without a path it keeps nothing."""

    def __init__(
        self,
        path: Path | None,
        file_format: CheckpointFormat,
        settings: dict[str, Any],
        version: int | None = None,
    ) -> None:
        self._path, self._database = path, None
        self._format, self._document = file_format, json.dumps(settings) if path else ""
        self._version = self._wanted_version = version or file_format.newest_version
        if path is None:
            return
        access.require_writable(path)
        self._database = sqlite3.connect(path, timeout=30, isolation_level=None)
        try:
            with self._guarded():
                self._claim(self._database, json.loads(self._document))
                self._resume(self._database)
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        with access.errors_name_file(self._path or Path()):
            try:
                yield
            except (sqlite3.Error, zlib.error, KeyError, TypeError) as error:
                if any(fault in str(error) for fault in _PASSING_FAULTS):
                    raise ValueError(
                        f"it cannot be written now ({error}). The disk may be full, or another "
                        "program may hold the file. The work in it is kept, and the same call "
                        "resumes once it can be written."
                    ) from None
                raise ValueError(
                    f"it cannot serve as a checkpoint ({error}). It is left as it is; name another."
                ) from None

    def _claim(self, database: sqlite3.Connection, wanted: dict[str, Any]) -> None:
        def ask(query: str) -> Any:
            return database.execute(query).fetchone()[0]

        if self._path is not None and self._path.stat().st_size == 1:
            raise sqlite3.DatabaseError("file is not a database")  # SQLite would overwrite it.
        application = int.from_bytes(self._format.application, "big")
        database.execute("BEGIN IMMEDIATE")
        if not ask("SELECT count(*) FROM sqlite_master") and not ask("PRAGMA application_id"):
            database.execute(f"PRAGMA application_id = {application}")
            database.execute(f"PRAGMA user_version = {self._version}")
            database.execute("CREATE TABLE settings (document TEXT)")
            database.execute(
                "CREATE TABLE pieces (point, piece, totals, PRIMARY KEY (point, piece))"
            )
            database.execute("INSERT INTO settings VALUES (?)", [self._document])
        if ask("PRAGMA application_id") != application:
            raise sqlite3.DatabaseError(
                f"another program's database, and not one of {self._format.function}"
            )
        self._version = ask("PRAGMA user_version")
        require_version("It", self._version, self._format.newest_version)
        saved = access.parse_json(ask("SELECT document FROM settings"))
        self._migrate(database, saved)
        for key in {**wanted, **saved}:
            default = "auto" if key == "search" else None
            if saved.get(key) != wanted.get(key):
                raise _setting_differs(key, saved.get(key, default), wanted.get(key, default))
        database.execute("COMMIT")

    def _migrate(self, database: sqlite3.Connection, saved: dict[str, Any]) -> None:
        """Bring the `saved` settings of an older version up to date."""

    def _resume(self, database: sqlite3.Connection) -> None:
        """Say what an older file that has been accepted cannot give."""

    def _drop_outdated(self, database: sqlite3.Connection) -> None:
        """Delete that, as the file is upgraded."""

    def refuse(self, difference: str) -> NoReturn:
        with self._guarded():
            raise _differs(difference)

    def get(self, point: int, piece: int, result_type: Any) -> Any:
        """The saved result of a piece, by `result_type.from_document`, or None."""
        if self._database is None:
            return None
        with self._guarded():
            query = "SELECT totals FROM pieces WHERE point = ? AND piece = ?"
            row = self._database.execute(query, (point, piece)).fetchone()
            return _unpacked(row[0], result_type) if row else None

    def put(self, point: int, piece: int, result: Any) -> None:
        if self._database is not None:
            packed = zlib.compress(json.dumps(result.document()).encode(), 1)
            with self._guarded():
                if self._version < self._wanted_version:
                    self._upgrade(self._database)
                query = "INSERT OR IGNORE INTO pieces VALUES (?, ?, ?)"
                self._database.execute(query, (point, piece, packed))

    def _upgrade(self, database: sqlite3.Connection) -> None:
        """An older file is left as it is until it grows."""
        self._version = self._wanted_version
        database.execute("BEGIN IMMEDIATE")
        self._drop_outdated(database)
        database.execute("UPDATE settings SET document = ?", [self._document])
        database.execute(f"PRAGMA user_version = {self._version}")
        database.execute("COMMIT")

    def close(self) -> None:
        if self._database is not None:
            self._database.close()


class SweepCheckpoint(Checkpoint):
    """That of `sweep`, which has older versions."""

    FORMAT = CheckpointFormat(b"CDPs", "sweep", newest_version=4)

    def __init__(self, path: Path | None, settings: Settings) -> None:
        self._settings = settings
        # From version 3 on, a file with `max_nodes` says which search filled it.
        version = max(settings.version, 3 if settings.max_nodes else 2)
        if settings.relative_error:
            version = max(version, _RIGHT_WEIGHTS)
        super().__init__(path, self.FORMAT, settings.document() if path else {}, version)

    def _migrate(self, database: sqlite3.Connection, saved: dict[str, Any]) -> None:
        if self._version < 3 and saved.get("max_nodes"):
            self._require_tree_if_cut_short(database)
            saved["search"] = self._settings.deciding_search

    def _resume(self, database: sqlite3.Connection) -> None:
        query = "SELECT count(*) FROM pieces WHERE piece < 0"
        if self._version < _RIGHT_WEIGHTS and database.execute(query).fetchone()[0]:
            _checks.warn(
                f"The checkpoint {self._path} is from release 0.3, whose importance sampling could "
                "miss errors on highly correlated taps. Its plain draws are kept, and its weighted "
                "ones are drawn anew."
            )

    def get(self, point: int, piece: int, result_type: Any) -> Any:
        is_outdated = piece < 0 and self._version < _RIGHT_WEIGHTS
        return None if is_outdated else super().get(point, piece, result_type)

    def _drop_outdated(self, database: sqlite3.Connection) -> None:
        database.execute("DELETE FROM pieces WHERE piece < 0")

    def _require_tree_if_cut_short(self, database: sqlite3.Connection) -> None:
        """An older file does not name its search, but only the tree can exceed a budget."""
        settings = self._settings
        alphabet = settings.alphabet
        if alphabet and not settings.detector.takes_tree(alphabet, settings.num_streams):
            rows = database.execute("SELECT totals FROM pieces")
            if any(_unpacked(packed, Totals).over_budget for (packed,) in rows):
                raise _setting_differs("search", "tree", settings.search)
