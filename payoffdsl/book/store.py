"""Keeps each trade's reply as it arrives, so that an interrupted run can resume."""

from __future__ import annotations

import contextlib
import sqlite3
import time
from pathlib import Path

# Seconds for which an unfinished run is kept: a holiday, against a file that only grows.
_KEPT_FOR = 14 * 24 * 3600
_TABLES = """
    pragma synchronous = off;
    pragma foreign_keys = on;
    create table if not exists runs (run text primary key, begun real);
    create table if not exists replies (
        run text references runs on delete cascade, key text, reply text, primary key (run, key)
    );
    create temporary table own (key text primary key, reply text);
"""
_LOCK_TIMEOUT = 60  # seconds to wait for another run's write, before going on without the file


class Store:
    """One run's replies. Every run on a book shares one file, which the last to finish removes.

    A run reads only its `own` copy, so nothing that happens to the file can take a reply from it.
    """

    def __init__(self, path: Path | None, run: str) -> None:
        """`run` is a hash of the question and its settings. With no path, nothing outlasts it."""
        self._path = path
        self._run = run
        self._unsaved: dict[str, str] = {}  # once the disk is full
        try:
            self._open_or_replace()
        except sqlite3.Error:  # it is locked, or its folder cannot be written
            self._path = None
            self._open()

    def _open_or_replace(self) -> None:
        try:
            self._open()
        except sqlite3.DatabaseError as cause:
            if isinstance(cause, sqlite3.OperationalError):
                raise
            self._remove_file()  # it is damaged
            self._open()

    def _open(self) -> None:
        self._database = sqlite3.connect(self._path or ":memory:", timeout=_LOCK_TIMEOUT)
        now = time.time()
        try:
            self._database.executescript(_TABLES)
            with self._database as database:
                database.execute("delete from runs where begun < ?", [now - _KEPT_FOR])
                database.execute(
                    "insert into runs values (?, ?) on conflict (run) do update set begun = ?",
                    [self._run, now, now],
                )
                database.execute(
                    "insert into own select key, reply from replies where run = ?", [self._run]
                )
        except sqlite3.Error:
            self.close()  # Windows deletes no open file
            raise

    def get(self, key: str) -> str | None:
        if key in self._unsaved:
            return self._unsaved[key]
        row = self._database.execute("select reply from own where key = ?", [key]).fetchone()
        return row[0] if row else None

    def put(self, key: str, reply: str) -> None:
        if not self._write("insert or replace into own values (?, ?)", key, reply):
            self._unsaved[key] = reply
        if self._path:
            self._write("insert or replace into replies values (?, ?, ?)", self._run, key, reply)

    def _write(self, statement: str, *values: str) -> bool:
        try:
            with self._database as database:
                database.execute(statement, values)
        except sqlite3.Error:
            return False
        return True

    def finish(self) -> None:
        """Forgets this run, and closes."""
        with contextlib.suppress(sqlite3.Error):
            with self._database as database:
                database.execute("delete from runs where run = ?", [self._run])
            others = self._database.execute("select count(*) from runs").fetchone()[0]
            self.close()
            if not others:
                self._remove_file()

    def close(self) -> None:
        self._database.close()

    def _remove_file(self) -> None:
        if self._path:
            with contextlib.suppress(OSError):
                self._path.unlink()
