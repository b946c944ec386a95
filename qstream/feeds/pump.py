"""Pulls a source that may block for ever on a thread of its own, so that the feed can keep time."""

import threading
from collections.abc import Iterable, Iterator

from qstream.concurrency import ExitRequestedError
from qstream.events import limits
from qstream.feeds.objects.seams import Item, Part
from qstream.formats import extent

HEARTBEAT_S = 0.1


class Pump:
    """Holds at most about one batch ahead of its reader."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._changed = threading.Condition()
        self._held: list[Item] = []
        self._events = self._hits = 0
        self._ended = self._paused = False
        self._error: BaseException | None = None
        threading.Thread(target=self._pull, args=(items,), name="qstream-feed", daemon=True).start()

    def beats(self) -> Iterator[list[Item]]:
        """What arrived in each beat, or sooner if that is a full batch. Then the source's error, if it had one."""
        try:
            ended = False
            while not ended:
                with self._changed:
                    self._changed.wait_for(lambda: self._ended or self._full(), HEARTBEAT_S)
                    held, ended = self._held, self._ended
                    self._held, self._events, self._hits = [], 0, 0
                    self._changed.notify_all()
                yield held
            if self._error:
                raise self._error
        finally:
            self.close()

    def pause(self) -> bool:
        """Ask the source for nothing more. Returns whether any items wait for the reader."""
        with self._changed:
            self._paused = True
            return bool(self._held)

    def close(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def _full(self) -> bool:
        return self._events >= limits.BATCH_EVENTS or self._hits >= limits.BATCH_HITS

    def _pull(self, items: Iterable[Item]) -> None:
        try:
            for item in items:
                events, hits = extent(item.events if isinstance(item, Part) else item)
                with self._changed:
                    if events:
                        self._held.append(item)
                    self._events, self._hits = self._events + events, self._hits + hits
                    if self._full():
                        self._changed.notify_all()
                    self._changed.wait_for(lambda: self._ended or not (self._paused or self._full()))
                    if self._ended:
                        return
        except BaseException as error:
            self._error = error if isinstance(error, Exception) else ExitRequestedError(error)
        finally:
            self.close()
