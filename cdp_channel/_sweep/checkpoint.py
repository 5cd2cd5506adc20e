"""Finished pieces in an SQLite file, which survives a kill at any moment."""

from __future__ import annotations

import contextlib
import json
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import _checks
from .._files import access
from .._files.format_versions import require_version
from .piece import Totals
from .settings import Settings

VERSION = 2
_APPLICATION = int.from_bytes(b"CDPs", "big")


class Checkpoint:
    """The saved pieces of one sweep. Without a path it keeps nothing."""

    def __init__(self, path: Path | None, settings: Settings) -> None:
        self._path, self._database, self._version = path, None, VERSION
        if path is None:
            return
        access.require_writable(path)
        self._database = sqlite3.connect(path, timeout=30, isolation_level=None)
        try:
            with self._guarded():
                self._claim(self._database, settings.document())
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        with access.errors_name_file(self._path or Path()):
            try:
                yield
            except (sqlite3.Error, zlib.error, KeyError, TypeError) as error:
                raise ValueError(
                    f"it cannot serve as a checkpoint ({error}). It is left as it is; name another."
                ) from None

    def _claim(self, database: sqlite3.Connection, wanted: dict[str, Any]) -> None:
        def ask(query: str) -> Any:
            return database.execute(query).fetchone()[0]

        if self._path is not None and self._path.stat().st_size == 1:
            raise sqlite3.DatabaseError("file is not a database")  # SQLite would overwrite it.
        database.execute("BEGIN IMMEDIATE")
        if not ask("SELECT count(*) FROM sqlite_master") and not ask("PRAGMA application_id"):
            database.execute(f"PRAGMA application_id = {_APPLICATION}")
            database.execute(f"PRAGMA user_version = {VERSION}")
            database.execute("CREATE TABLE settings (document TEXT)")
            database.execute(
                "CREATE TABLE pieces (point, piece, totals, PRIMARY KEY (point, piece))"
            )
            database.execute("INSERT INTO settings VALUES (?)", [json.dumps(wanted)])
        if ask("PRAGMA application_id") != _APPLICATION:
            raise sqlite3.DatabaseError("another program's database")
        self._version = ask("PRAGMA user_version")
        require_version("It", self._version, VERSION)
        saved = access.parse_json(ask("SELECT document FROM settings"))
        for key in {**wanted, **saved}:
            if saved.get(key) != (value := wanted.get(key)):
                difference = key
                if key != "profiles":  # Those are too long to show.
                    difference += f" ({_checks.brief(saved.get(key))}, not {_checks.brief(value)})"
                raise ValueError(
                    f"it holds a sweep that differs in {difference}. "
                    "Restore the settings to resume it, or name another checkpoint."
                )
        database.execute("COMMIT")

    def get(self, point: int, piece: int) -> Totals | None:
        if self._database is None:
            return None
        with self._guarded():
            query = "SELECT totals FROM pieces WHERE point = ? AND piece = ?"
            row = self._database.execute(query, (point, piece)).fetchone()
            return Totals.from_document(json.loads(zlib.decompress(row[0]))) if row else None

    def put(self, point: int, piece: int, totals: Totals) -> None:
        if self._database is not None:
            packed = zlib.compress(json.dumps(totals.document()).encode(), 1)
            with self._guarded():
                if self._version < VERSION:  # An older file is left as it is until it grows.
                    self._database.execute(f"PRAGMA user_version = {VERSION}")
                    self._version = VERSION
                query = "INSERT OR IGNORE INTO pieces VALUES (?, ?, ?)"
                self._database.execute(query, (point, piece, packed))

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
