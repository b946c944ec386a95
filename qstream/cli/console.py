"""Messages and progress on standard error, as text or as JSON lines."""

import json
import logging
import os
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from qstream import wording
from qstream.api.text import progress_line
from qstream.snapshot import Snapshot

_PROGRESS_EVERY_S = 5.0  # seconds between progress lines where they cannot be redrawn, as in a log file
_CLEAR_LINE = "\r\x1b[K"


class Console(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._redraws = sys.stderr.isatty() and not as_json
        self._progress_at = time.monotonic()
        self.last: Snapshot | None = None

    def emit(self, record: logging.LogRecord) -> None:
        """Write the `record` as one line, and each of the `notes` in its `extra` as a further one."""
        notes = getattr(record, "notes", [])
        if self._as_json:
            self._write_json(record.levelname.lower(), "\n".join([self.format(record), *notes]))
            return
        # A message may quote a file's name, so a newline inside it must not start a line of the log.
        lines = [("qstream: " if record.levelno >= logging.ERROR else "") + record.getMessage(), *notes]
        if record.exc_info:
            lines += [f"  {line}" for line in logging.Formatter().formatException(record.exc_info).split("\n")]
        self._write("".join(f"{wording.printable(line)}\n" for line in lines))

    def output(self, text: str, to_stderr: bool = False) -> None:
        """Print a command's result. If its reader has gone, the exit code still tells how the command went."""
        file = sys.stderr if to_stderr else sys.stdout
        try:
            print(text, file=file, flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), file.fileno())

    def progress(self, snapshot: Snapshot) -> None:
        self.last = snapshot
        if snapshot["state"] not in ("running", "draining"):
            self._write("")
        elif self._redraws:
            self._write(progress_line(snapshot, _columns() - 1))
        elif time.monotonic() - self._progress_at >= _PROGRESS_EVERY_S:
            self._progress_at = time.monotonic()
            if self._as_json:
                self._write_json("info", progress_line(snapshot), totals=snapshot["totals"], stages=snapshot["stages"])
            else:
                self._write(progress_line(snapshot) + "\n")

    def _write_json(self, level: str, message: str, **facts: Any) -> None:
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        self._write(json.dumps({"time": now, "level": level, "message": message, **facts}) + "\n")

    def _write(self, text: str) -> None:
        with suppress(OSError):  # a closed terminal is no reason to end a run
            sys.stderr.write(_CLEAR_LINE * self._redraws + text)
            sys.stderr.flush()


def _columns() -> int:
    """The width of the terminal in characters. Standard error is asked, since standard output may be a pipe."""
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    except OSError:
        return 80
