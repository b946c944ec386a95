"""What a format is given, and what it gives back. A new one is a module with a `FORMAT`, and a line in `detect`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from qstream.events.batch import EventBatch
from qstream.formats import columns
from qstream.formats.options import ReadOptions
from qstream.formats.tables.survey import Survey
from qstream.formats.tally import Concern, Concerns


@dataclass(frozen=True)
class Source:
    """One input.

    Args:
        name: What its events give as their `source`.
        options: The user's.
        tally: Counts what the reader assumes or leaves out.
        partition: The keys and values of the hive folders that it lies in, which count as its columns.
        elsewhere: The columns of its tables of events, which the table of hits need not have.
        stated: The units that its metadata states.
        names: Collects the names of all its columns.
    """

    name: str
    options: ReadOptions
    tally: Concerns
    partition: Mapping[str, str | None] = field(default_factory=dict)
    elsewhere: Sequence[str] = ()
    stated: Mapping[str, str] = field(default_factory=dict)
    names: set[str] = field(default_factory=set)

    def constants(self, names: Sequence[str]) -> dict[str, str | None]:
        """Those of the partition's keys that play a role which none of these columns does."""
        mapping = self.options.columns
        filled = set(columns.roles_named(names, mapping)) if self.partition else set()
        return {key: value for key, value in self.partition.items() if columns.roles_named([key], mapping) - filled}

    def warn_of_unread_truth(self) -> None:
        """Warn if no column gives a label or a particle, though one is named as if it did."""
        names, mapping = sorted(self.names), self.options.columns
        if {"label", "pid"}.isdisjoint(mapping) and columns.roles_named(names, mapping).isdisjoint(columns.TRUTH):
            likely = [name for name in names if columns.LIKE_TRUTH.fullmatch(columns.plain(name))]
            Concerns(self.options.notices, self.name).warn(Concern.TRUTH_UNUSED, len(likely), columns.listed(likely, 4))


@dataclass(frozen=True)
class RowGroup:
    """A row group of a Parquet file that has one row per event."""

    number: int
    rows: range
    hits: int  # An event without hits counts 1.


@dataclass(frozen=True)
class EventFile:
    """A recognised file. It holds nothing open until `batches` is called.

    Args:
        batches: Gives the events with their hits as read. If some of the file is damaged, it gives all that it can,
            and then raises InputError.
        total: The number of events, if a header tells.
        sample: Gives the first hits, if that is much quicker than `batches`.
        survey: For a table whose events may go on in another file: gives the order of its keys.
        recut: Whether run folders of format 1 counted this file's events differently.
        groups: Gives the row groups if workers can read them by themselves, and None if not.
        counter: Gives the number of events, if that is much quicker than `batches`.
        after: Gives the events that follow so many, if it need not decode those.
    """

    batches: Callable[[], Iterator[EventBatch]]
    total: int | None = None
    sample: Callable[[], Iterator[EventBatch]] | None = None
    survey: Callable[[], Survey] | None = None
    recut: Callable[[], bool] = lambda: False
    groups: Callable[[], list[RowGroup] | None] = lambda: None
    counter: Callable[[], int] | None = None
    after: Callable[[int], Iterator[EventBatch]] | None = None

    def count(self) -> int:
        """The number of events. For a damaged or unusual file it may be a little off."""
        if self.counter:
            return self.counter()
        return sum(map(len, self.batches())) if self.total is None else self.total


def dropped(batches: Iterable[EventBatch], count: int) -> Iterator[EventBatch]:
    """The events of these `batches` after the first `count`."""
    for batch in batches:
        if count < len(batch):
            yield batch.slice(count, len(batch)) if count > 0 else batch
        count -= len(batch)


@dataclass(frozen=True)
class Format:
    """A kind of file.

    Args:
        recognises: Tells from a file's first few KiB whether it is of this kind.
        open: Finds the layout, reading little. Raises InputError with the cause and the fix if it holds no events.
        is_whole: Whether the file's writer has finished, so far as its content shows. It may raise InputError for no.
    """

    recognises: Callable[[bytes], bool]
    open: Callable[[Path, Source], EventFile]
    is_whole: Callable[[Path, ReadOptions], bool]
