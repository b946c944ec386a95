"""Sends stored rows to the target of `--publish`, in order and at least once."""

import hashlib
from collections.abc import Callable, Collection

import pyarrow as pa

from qstream.errors import InputError
from qstream.events.kept import kept_sources
from qstream.events.rows import OWN_COLUMNS
from qstream.outputs.json_rows import KEY
from qstream.outputs.publishers import check_target, open_publisher
from qstream.settings import Settings, nearest
from qstream.storage.folder import RunFolder
from qstream.storage.tables import EVENTS


def check_publishing(settings: Settings, feed: str, own_model: bool) -> None:
    """Refuse what cannot be published, before anything runs.

    Args:
        settings: The run's settings.
        feed: The name of its feed.
        own_model: Whether a user's model scores the events. Its further columns are known only once it has.
    """
    if not settings.publish:
        return
    check_target(settings.publish)
    if settings.publish != "-" and settings.publish.rstrip("/") == feed:
        raise InputError(f"--publish {feed} is the feed, so every row would come back: name another topic")
    known = [*(OWN_COLUMNS if settings.payload == "pulses" else EVENTS.names), *kept_sources(settings.keep)]
    if not own_model:
        _refuse_unknown(settings.publish_columns, [KEY, *known])
    if not settings.publish_columns:
        _refuse_second_key(known)


class Outbox:
    """Publishes the rows of a `folder` as the `settings` say. The journal counts a row once the target has it."""

    def __init__(self, settings: Settings, folder: RunFolder) -> None:
        target = settings.publish or ""
        self._folder, self._journal = folder, folder.journal
        self._columns = [name for name in settings.publish_columns if name != KEY]
        self._limited = bool(settings.publish_columns)
        self._known = dict.fromkeys(kept_sources(settings.keep))  # and then every column that has come
        self._target = hashlib.sha256(target.encode(errors="replace")).hexdigest()
        self._publisher = open_publisher(target, settings.kafka, self._journal.run_id)

    def send(self, rows: pa.Table, first_row: int) -> None:
        """Deliver a commit's `rows`, the first of which has the number `first_row`."""
        self._publisher.send(self._chosen(rows), first_row)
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

    def _chosen(self, rows: pa.Table) -> pa.Table:
        """The columns to publish. Nulls fill those that a commit lacks, such as a model's before its first score."""
        if not self._limited:
            _refuse_second_key(rows.column_names)
            return rows
        self._known |= dict.fromkeys(rows.column_names)
        if rows["track_score"].null_count < len(rows):
            _refuse_unknown(self._columns, self._known)
        chosen = rows.select([])
        for name in self._columns:
            chosen = chosen.append_column(name, rows[name] if name in rows.column_names else pa.nulls(len(rows)))
        return chosen


def _refuse_unknown(wanted: Collection[str], known: Collection[str]) -> None:
    for name in wanted:
        if name not in known:
            raise InputError(f"--publish-columns: the rows have no column {name!r}; {nearest(name, known, 'columns')}")


def _refuse_second_key(names: Collection[str]) -> None:
    if KEY in names:
        raise InputError(
            f"--publish gives each row a {KEY} of its own, and the rows have a column of that name. Rename the column, "
            f"as with --keep input_{KEY}={KEY}, or name the others in --publish-columns"
        )
