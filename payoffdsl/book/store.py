"""Keeps each trade's result as it arrives, so that an interrupted run can resume."""

from __future__ import annotations

import contextlib
import json
import sqlite3
from pathlib import Path
from typing import Any


class Store:
    """Results are filed under a hash of all their inputs, so a changed input finds none."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._database = sqlite3.connect(":memory:")
        self._unsaved: dict[str, str] = {}  # once the disk is full
        try:
            self._open(path or "")
        except sqlite3.Error:
            self.close()  # Windows deletes no open file
            self.discard()  # damaged, or in a folder that cannot be written
            self.path = None
            self._open(":memory:")

    def _open(self, path: Path | str) -> None:
        self.close()
        self._database = sqlite3.connect(path, timeout=60)
        self._database.execute("pragma synchronous = off")
        self._database.execute(
            "create table if not exists results (key text primary key, result text)"
        )
        self._database.execute("select count(result) from results")

    def _text(self, key: str) -> str | None:
        row = self._database.execute("select result from results where key = ?", [key]).fetchone()
        return self._unsaved.get(key, row and row[0])

    def __contains__(self, key: str) -> bool:
        return self._text(key) is not None

    def get(self, key: str) -> dict[str, Any]:
        result: dict[str, Any] = json.loads(self._text(key) or "")
        return result

    def put(self, results: dict[str, dict[str, Any]]) -> None:
        texts = {key: json.dumps(result) for key, result in results.items()}
        try:
            with self._database:
                self._database.executemany(
                    "insert or replace into results values (?, ?)", texts.items()
                )
        except sqlite3.OperationalError:
            self._unsaved |= texts

    def close(self) -> None:
        self._database.close()

    def discard(self) -> None:
        if self.path:
            with contextlib.suppress(OSError):
                self.path.unlink()
