"""Stored rows on to `--publish`: in order, and at least once."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import pyarrow as pa

from qstream.outputs.publishers import open_publisher
from qstream.storage.folder import RunFolder


class Outbox:
    """The journal records how many rows a target has, after they have arrived there."""

    def __init__(self, target: str, kafka: Mapping[str, Any] | None, folder: RunFolder) -> None:
        self._folder, self._journal = folder, folder.journal
        self._target = hashlib.sha256(target.encode(errors="replace")).hexdigest()
        self._publisher = open_publisher(target, kafka, self._journal.run_id)

    def send(self, rows: pa.Table, first_row: int) -> None:
        self._publisher.send(rows, first_row)
        self._journal.set_published(self._target, first_row + len(rows))

    def send_owed(self, stopped: Callable[[], bool]) -> bool:
        """Send the stored rows that the target lacks. Returns False if `stopped` cut that short."""
        for rows, first_row in self._folder.events().parts(self._journal.published(self._target)):
            if stopped():
                return False
            self.send(rows, first_row)
        return True

    def close(self) -> None:
        self._publisher.close()
