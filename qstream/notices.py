"""A run's warnings: what was assumed or left out, in a bounded list of sentences."""

import logging
import threading
from collections.abc import Iterable, Mapping, Sequence

from qstream.wording import printable

MOST_NOTICES = 50
_MOST_CHARACTERS = 1000
_OVERFLOW = "more"
MOST_FAILURES = 200
_MORE_FAILURES = f"More than these {MOST_FAILURES} inputs could not be read: the log names the others."
_EARLIER = " earlier files are named only in the log."


class Notices:
    """The warnings of one run. Any thread may add to them and read them."""

    def __init__(self) -> None:
        self._sentences: dict[str, str] = {}  # It is replaced and never changed, so readers need no lock.
        self._lock = threading.Lock()

    def add(self, key: str, sentence: str) -> None:
        """Record a warning, and log it if it is new.

        Args:
            key: What the warning is about, such as its kind and its file. A later sentence with the same key takes
                the place of the earlier one, which lets a count grow.
            sentence: Names the place, a count and the flag that settles it.
        """
        with self._lock:
            if key not in self._sentences and len(self._sentences) >= MOST_NOTICES - 1:
                key, sentence = _OVERFLOW, f"There are more warnings than these {MOST_NOTICES - 1}, which came first."
            new = key not in self._sentences
            self._sentences = self._sentences | {key: sentence[:_MOST_CHARACTERS]}
        if new:
            logging.getLogger("qstream").warning("%s", printable(sentence[:_MOST_CHARACTERS]))

    def restore(self, earlier: Mapping[str, str]) -> None:
        """Take over what `by_key` gave in an earlier attempt at the run, without logging it again."""
        with self._lock:
            self._sentences = dict(list((dict(earlier) | self._sentences).items())[:MOST_NOTICES])

    def by_key(self) -> dict[str, str]:
        """The latest sentence for each key, oldest key first."""
        return self._sentences

    def sentences(self) -> list[str]:
        """The warnings as they are shown."""
        return list(self._sentences.values())


class Failures(list[str]):
    """Messages about unreadable inputs. Those that the list has no room for are logged instead."""

    def append(self, message: str) -> None:
        if message in self:  # a replay reads the start of its input twice
            return
        if len(self) >= MOST_FAILURES:
            logging.getLogger("qstream").error("%s", printable(message))
        self[:] = bounded([*self, message])


def bounded(messages: Iterable[str]) -> list[str]:
    """The first of these messages about unreadable inputs, each once, and a last line if there were more."""
    distinct = list(dict.fromkeys(messages))
    return distinct[:MOST_FAILURES] + [_MORE_FAILURES] * (len(distinct) > MOST_FAILURES)


def newest(messages: Sequence[str]) -> list[str]:
    """The last of these `messages` about files, after a line that counts the earlier ones if there are too many."""
    if len(messages) <= MOST_FAILURES:
        return list(messages)
    return [f"{len(messages) - MOST_FAILURES:,}{_EARLIER}", *messages[-MOST_FAILURES:]]


def files_in(messages: Sequence[str]) -> str:
    """How many files a list from `bounded` or `newest` speaks of, as in "9" or "more than 200"."""
    named = [message for message in messages if message != _MORE_FAILURES and not message.endswith(_EARLIER)]
    return f"{len(named):,}" if len(named) == len(messages) else f"more than {len(named):,}"
