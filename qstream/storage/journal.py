"""The journal, in SQLite: what is stored, and what was sent to hardware. It decides what a resumed run redoes.

SQLite does not notice a changed byte. So triggers keep the sum of all rows' checksums, which is checked on opening.
"""

import json
import secrets
import shutil
import sqlite3
import tempfile
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from qstream.atomic import unshare, write_whole, writing_to
from qstream.storage.damage import Damaged, cause_of

TABLES = {
    "run": "id TEXT NOT NULL, checkpoint TEXT",
    "classifier": "id INTEGER PRIMARY KEY, state BLOB NOT NULL",
    "published": "target TEXT PRIMARY KEY, events INTEGER NOT NULL",
    "groups": "number INTEGER PRIMARY KEY, data BLOB NOT NULL",
    "jobs": "tag TEXT PRIMARY KEY, job_id TEXT, state TEXT NOT NULL, states INTEGER NOT NULL, "
    "reserved_seconds REAL NOT NULL, qpu_seconds REAL",
    "job_details": "tag TEXT PRIMARY KEY, rows INTEGER, shots INTEGER, modelled_shot_seconds REAL, "
    "resource_units REAL, overran INTEGER",
    "plans": "tag TEXT PRIMARY KEY, last_group INTEGER NOT NULL, data BLOB NOT NULL",
    "outcomes": "tag TEXT PRIMARY KEY, data BLOB NOT NULL",
}


class Journal:
    """An open journal, for any thread. Every change is one transaction, and opening alone does not change the file.

    Args:
        path: The file. `Damaged` is raised unless it is a whole journal.
        writable: If False, changes go to a temporary copy, and are lost on closing.
    """

    def __init__(self, path: Path, writable: bool = True) -> None:
        self._path, self._writable, self._lock = path, writable, threading.RLock()
        self._db, self._writing = sqlite3.connect(":memory:", check_same_thread=False), False
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        try:
            if not path.stat().st_size:
                raise ValueError("it is empty")
            # After a kill, SQLite must undo a half-made change before it can read.
            self._connect(self._copy() if rollback_file(path).exists() else path)
            if self.query("PRAGMA integrity_check") != [("ok",)]:
                raise ValueError("SQLite finds that it is malformed")
            self._check()
            self.run_id: str = self.query("SELECT id FROM run")[0][0]
        except (OSError, ValueError, IndexError, MemoryError, sqlite3.Error) as error:
            self.close()
            raise Damaged(path.parent, path.name, cause_of(error)) from error

    @classmethod
    def create(cls, path: Path, run_id: str | None = None) -> "Journal":
        """Put an empty journal at `path` in one step, for the run with this `run_id` or for a new one."""
        with closing(sqlite3.connect(":memory:")) as db:
            db.execute("PRAGMA auto_vacuum = FULL")
            for name, columns in (TABLES | {"checksum": "value INTEGER"}).items():
                db.execute(f"CREATE TABLE {name} ({columns})")
            db.execute("INSERT INTO run (id) VALUES (?)", [run_id or secrets.token_hex(8)])
            db.execute("INSERT INTO checksum VALUES (?)", [_checksum_of(db)])
            db.commit()
            rollback_file(path).unlink(missing_ok=True)
            write_whole(path, db.serialize())
        return cls(path)

    def checkpoint(self) -> dict[str, Any] | None:
        """What the last commit recorded, or None before the first."""
        return json.loads(self.query("SELECT checkpoint FROM run")[0][0] or "null")

    def holds_work(self) -> bool:
        """Whether anything was stored, or was on its way to hardware."""
        return bool(self.checkpoint() or self.query("SELECT 1 FROM groups UNION ALL SELECT 1 FROM jobs LIMIT 1"))

    def classifier_state(self) -> bytes | None:
        """The classifier's saved state at the last commit, or None if it has none."""
        packed = self.query("SELECT state FROM classifier")
        return self._unpacked(packed[0][0]) if packed else None

    def commit(self, checkpoint: dict[str, Any], classifier: bytes | None, stored_events: int) -> None:
        """Record how far the run is stored, and drop what was kept for recovering up to there."""
        with self.transaction() as db:
            if classifier is not None:
                db.execute("INSERT OR REPLACE INTO classifier VALUES (0, ?)", [self._packed(classifier)])
            db.execute("UPDATE run SET checkpoint = ?", [json.dumps(checkpoint)])
            db.execute("DELETE FROM groups WHERE number < ?", [stored_events])
            db.execute("DELETE FROM plans WHERE last_group < ?", [stored_events])
            db.execute("DELETE FROM outcomes WHERE tag NOT IN (SELECT tag FROM plans)")

    def add_group(self, number: int, data: bytes) -> None:
        with self.transaction() as db:
            db.execute("INSERT OR IGNORE INTO groups VALUES (?, ?)", [number, data])

    def groups(self) -> list[bytes]:
        return [data for (data,) in self.query("SELECT data FROM groups ORDER BY number")]

    def published(self, target: str) -> int:
        """How many rows are known to have reached the target with this key."""
        return self.query("SELECT coalesce(max(events), 0) FROM published WHERE target = ?", [target])[0][0]

    def set_published(self, target: str, events: int) -> None:
        """Record that the run's first `events` rows have reached the target with this key."""
        with self.transaction() as db:
            db.execute("INSERT OR REPLACE INTO published VALUES (?, ?)", [target, events])

    def query(self, sql: str, values: Sequence[Any] = ()) -> list[Any]:
        with self._lock:
            return self._db.execute(sql, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, writing_to(self._path.parent):
            # A copy with hard links may be made at any time, and must not change with this journal.
            if not self._writing or (self._writable and self._path.stat().st_nlink > 1):
                if self._writable:
                    self._db.close()
                    unshare(self._path)
                self._connect(self._path if self._writable else self._copy())
                self._prepare()
                self._writing = True
            with self._db:
                yield self._db

    def close(self) -> None:
        with self._lock:
            self._db.close()
            if self._scratch:
                self._scratch.cleanup()

    def _packed(self, state: bytes) -> bytes:
        """Compress a classifier's `state`. Every commit writes one, so LZ4 is used for its speed."""
        return len(state).to_bytes(8) + bytes(pa.compress(state, "lz4", asbytes=True))

    def _unpacked(self, packed: bytes) -> bytes:
        return bytes(pa.decompress(packed[8:], int.from_bytes(packed[:8]), "lz4", asbytes=True))

    def _check(self) -> None:
        if self.query("SELECT value FROM checksum") != [(_checksum_of(self._db),)]:
            raise ValueError("its content does not match its checksum")

    def _prepare(self) -> None:
        self._db.create_function("row_checksum", -1, _row_checksum, deterministic=True)
        self._db.execute("PRAGMA recursive_triggers = ON")  # Without it, REPLACE removes a row unnoticed.
        for table in _tables_in(self._db):
            names = [column[1] for column in self.query(f"PRAGMA table_info({table})")]
            new, old = (f"row_checksum({', '.join(f'{row}.{name}' for name in names)})" for row in ("NEW", "OLD"))
            for event, change in {"INSERT": f"+ {new}", "UPDATE": f"+ {new} - {old}", "DELETE": f"- {old}"}.items():
                self._db.execute(
                    f"CREATE TEMP TRIGGER {table}_{event} AFTER {event} ON main.{table} "
                    f"BEGIN UPDATE checksum SET value = value {change}; END"
                )

    def _connect(self, path: Path) -> None:
        self._db.close()
        self._db = sqlite3.connect(path, check_same_thread=False, timeout=30)
        self._db.execute("PRAGMA temp_store = MEMORY")

    def _copy(self) -> Path:
        self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="qstream-")
        copy = Path(self._scratch.name, self._path.name)
        if not copy.exists():
            shutil.copyfile(self._path, copy)
            with suppress(FileNotFoundError):
                shutil.copyfile(rollback_file(self._path), rollback_file(copy))
        return copy


def rollback_file(journal: Path) -> Path:
    """Where SQLite keeps the old pages of the file `journal` while it changes them."""
    return journal.with_name(f"{journal.name}-journal")


def _tables_in(db: sqlite3.Connection) -> list[str]:
    return [
        name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table' AND name != 'checksum'")
    ]


def _checksum_of(db: sqlite3.Connection) -> int:
    queries = ["SELECT name, sql FROM sqlite_master", *(f'SELECT * FROM "{name}"' for name in _tables_in(db))]
    return sum(_row_checksum(*row) for query in queries for row in db.execute(query))


def _row_checksum(*values: Any) -> int:
    checksum = 0
    for value in values:
        plain = float(value) if isinstance(value, int) else value  # SQLite may keep 1.0 as 1.
        checksum = zlib.crc32(plain if isinstance(plain, bytes) else repr(plain).encode(), checksum)
    return checksum
