"""Progress for a Python caller: a bar in a notebook, and lines on standard error elsewhere."""

import sys
import threading
import time
from html import escape
from typing import Any

from qstream.api.text import html_table, progress_line, summary_rows, text_table
from qstream.jit import compiler
from qstream.snapshot import Snapshot, summary_of

_LINE_EVERY_S = 5.0
_COMPILING = "Compiling for this machine: up to a minute, which later runs are spared"


class Progress:
    """A context manager. Any thread sets `snapshot` and `summary`, and `refresh` shows them on the caller's thread.

    Args:
        wanted: Whether to show anything. With None, progress is shown only in a notebook.
    """

    def __init__(self, wanted: bool | None) -> None:
        ipython = sys.modules.get("IPython")
        self._in_notebook = hasattr(ipython and ipython.get_ipython(), "kernel")
        self._wanted = self._in_notebook if wanted is None else wanted
        self.snapshot: Snapshot | None = None
        self.summary: dict[str, Any] | None = None
        self._compiling, self._caller = False, threading.current_thread()
        self._shown, self._shown_at = "", 0.0
        self._handle: Any = None

    def __enter__(self) -> "Progress":
        compiler.watchers[f"progress {id(self)}"] = self._note_compiling
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        del compiler.watchers[f"progress {id(self)}"]
        summary = self.summary or (self.snapshot and summary_of(self.snapshot))
        if not self._wanted:
            return
        rows = [("Run", "stopped" if failure else summary["state"]), *summary_rows(summary)] if summary else []
        if rows and not self.snapshot:
            rows[0] = ("Run", "finished by an earlier call")
        self._show(text_table(rows) if rows else "", html_table(rows))

    def refresh(self) -> None:
        """Show the latest snapshot, or what comes before the first."""
        if not self._wanted or not (self._in_notebook or time.monotonic() - self._shown_at >= _LINE_EVERY_S):
            return
        snapshot = self.snapshot
        line = progress_line(snapshot) if snapshot else _COMPILING if self._compiling else "Starting"
        known = snapshot and snapshot["expected_events"]
        share = f' max="{known}" value="{snapshot["stages"][-1]["done"]}"' if snapshot and known else ""
        self._show(line, f'<progress{share} style="width: 12em"></progress> {escape(line)}')

    def _note_compiling(self, compiling: bool) -> None:
        self._compiling = True  # kernels compile one after another, so it would flicker
        if threading.current_thread() is self._caller:
            self.refresh()

    def _show(self, text: str, html: str) -> None:
        if text == self._shown:
            return
        self._shown, self._shown_at = text, time.monotonic()
        if not self._in_notebook:
            print(text, file=sys.stderr, end="\n" if text else "")
            return
        from IPython.display import display

        bundle = {"text/plain": text, "text/html": html}
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)
