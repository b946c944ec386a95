"""The events of many files in order, where an event may lie in several parts of a dataset."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.formats.detect import open_events
from qstream.formats.folders.datasets import Named, datasets, may_continue, plan_for
from qstream.formats.folders.names import is_part
from qstream.formats.folders.neighbours import Neighbours
from qstream.formats.folders.repeats import Copies, Probes, Twins, compare_with_listing, repeats
from qstream.formats.folders.search import search, warn_of_omissions
from qstream.formats.interface import EventFile
from qstream.formats.keys import fingerprints
from qstream.formats.options import ReadOptions
from qstream.formats.pieces import Piece, pieces_of
from qstream.formats.tables.joining import as_one
from qstream.formats.tables.sorting import joined_by_key
from qstream.formats.tables.survey import Order
from qstream.formats.tally import Concern, Concerns
from qstream.formats.text.blocks import naming, printable

Place = tuple[int, int]  # A file's place in the list, and how many of its events come before.
_MOST_HELD, _MOST_HELD_BYTES = 1_000, 2**32  # An opened table holds a few numbers per event.
_SMALL_BYTES = 2**26


@dataclass(frozen=True)
class Placed:
    """Events, and where they stand among those of all the files.

    Args:
        events: With their hits as read.
        file: The place in the list of the file in which they end, or of the first of the files that were sorted as one.
        before: How many of that file's events come before them.
        began: For one event that lies in several files: the file in which it began, and the events before it there.
        recut: Whether run folders of format 1 counted that file's events differently.
        of: Roughly how many events that file has, if that is known.
        last_part: The place of the last of the files that were sorted as one.
    """

    events: EventBatch
    file: int
    before: int
    began: tuple[int, int] | None = None
    recut: bool = False
    of: int | None = None
    last_part: int | None = None


@dataclass(frozen=True)
class Count:
    """A file's number of events, and whether the first of them continues the last of the file before."""

    events: int
    continues: bool = False


@dataclass(frozen=True)
class PlacedPieces:
    """A whole file that workers can read by themselves. `file` is its place in the list."""

    pieces: list[Piece]
    file: int


def read_events(path: str | PathLike[str], options: ReadOptions | None = None) -> Iterator[EventBatch]:
    """Read a file or a folder.

    Args:
        path: The file or folder.
        options: Answers to what the files leave open. Its notices receive the warnings.

    Returns:
        Batches of events with their hits as read, not yet merged by sensor. An event that cannot be read comes as
        rejected. A damaged file raises InputError, after all of it that could be read.
    """
    path, options = Path(path), options or ReadOptions()
    files = [(path, path.name)]
    if path.is_dir():
        found = search(path, options)
        warn_of_omissions(path, found, found.files, options)
        files = [(file, file.relative_to(path).as_posix()) for file in found.files]
    for item in Files(files, options).read():
        if isinstance(item, InputError):
            raise item
        assert isinstance(item, Placed)
        yield item.events


class Files:
    """Files in their order. It remembers those that it has opened, so that counting and reading share their work.

    Args:
        named: Each one's path, and its name for events and messages.
        options: The user's. Its notices receive the warnings.
    """

    def __init__(self, named: Sequence[Named], options: ReadOptions) -> None:
        self.named, self._options = named, options
        self._opened: dict[int, EventFile] = {}
        self._held_bytes, self.twins = 0, Twins(options)

    def opened(self, number: int) -> EventFile:
        """The file at this place in the list. Raises InputError if it holds no events."""
        if number not in self._opened:
            path, name = self.named[number]
            file = open_events(path, self._options, name)
            if len(self._opened) >= _MOST_HELD or self._held_bytes > _MOST_HELD_BYTES:
                self._opened, self._held_bytes = {}, 0
            self._opened[number], self._held_bytes = file, self._held_bytes + path.stat().st_size
        return self._opened[number]

    def counts(self) -> Iterator[Count]:
        """How many events each file has. Of parts that are sorted as one table, the first stands for all."""
        before = None
        for numbers in datasets(self.named, self._options):
            parts = self._parts(numbers)
            together, may_chain = plan_for([self.named[number] for number in numbers], parts, self._options)
            if together:
                keys = [part.survey().keys for part in parts if isinstance(part, EventFile) and part.survey]
                yield from [Count(len(np.unique(np.concatenate(keys)))), *[Count(0)] * (len(numbers) - 1)]
                before = None
                continue
            for place, number in enumerate(numbers):
                try:
                    file = parts[place] if parts else self.opened(number)
                    if isinstance(file, InputError):
                        raise file
                    survey = (
                        file.survey() if file.survey and may_chain and self._options.same_id != "separate" else None
                    )
                    count = Count(file.count(), may_continue(before, survey))
                except InputError:
                    survey, count = None, Count(0)
                before = survey
                yield count

    def is_quick_to_count(self, number: int) -> bool:
        """Whether counting a file adds little to reading it."""
        try:
            file = self.opened(number)
        except InputError:
            return True
        return file.total is not None or file.survey is not None or self.named[number][0].stat().st_size < _SMALL_BYTES

    def read(
        self, first: int = 0, skipped: int | None = None, stop: Place | None = None, in_pieces: bool = False
    ) -> Iterator[Placed | PlacedPieces | InputError]:
        """Read the files.

        Args:
            first: The place in the list at which to start. Files that are sorted together with that one are read too.
            skipped: How many of that file's events may be left out, if the start may lie within an event.
            stop: The file and the event from which on nothing is wanted.
            in_pieces: Whether a file that workers can read by themselves is left unread.

        Returns:
            The events, perhaps with some before the start and after the stop, and an error for each file that could
            not be read to its end.
        """
        options, held, neighbours = self._options, None, Neighbours(self._options)
        copies = Copies([path for path, _ in self.named])
        first, skipped = (first, 0) if skipped is None else self._lead_in(first, skipped)
        for numbers in datasets(self.named, options):
            if numbers[-1] < first:
                continue
            if stop and (numbers[0], 0) >= stop and not held:
                return
            parts = self._parts(numbers)
            if is_part(self.named[numbers[0]][0]):
                compare_with_listing([self.named[number][0] for number in numbers], options.notices)
            together, may_chain = plan_for([self.named[number] for number in numbers], parts, options)
            if together:
                yield from filter(None, [held])
                held = None
                yield from _sorted_together(parts, numbers, options)
                continue
            for place, number in enumerate(numbers):
                if number < first or (stop and (number, 0) >= stop and not held):
                    continue
                path, name = self.named[number]
                done = start = skipped if number == first else 0
                try:
                    file = parts[place] if parts else self.opened(number)
                    if isinstance(file, InputError):
                        raise file
                    self._warn_if_copy(copies, number)
                    if in_pieces and (groups := file.groups()):
                        with naming(name):
                            pieces = PlacedPieces(pieces_of(path, name, options, groups), number)
                        neighbours.forget()
                        yield from filter(None, [held, pieces])
                        held = None
                        continue
                    for batch in file.after(start) if start and file.after else file.batches():
                        if not file.survey or file.survey().order is not Order.RESTARTED:  # That has its own warning.
                            self.twins.add(printable(name), done, fingerprints(batch))
                        count = file.total or (len(file.survey().keys) if file.survey else None)
                        placed = Placed(batch, number, done, recut=file.recut(), of=count)
                        last = held.events if held else None
                        if done == start and may_chain and neighbours.goes_on(last, path, name, file, batch) and held:
                            if repeats(held.events.slice(len(held.events) - 1, len(held.events)), batch.slice(0, 1)):
                                Concerns(options.notices, name).warn(Concern.PARTS_REPEAT, 1, "its first event")
                            earlier, held = _continued(held, placed)
                            yield from filter(lambda part: len(part.events), [earlier])
                            placed = replace(placed, events=batch.slice(1, len(batch)), before=1)
                        if len(placed.events):
                            yield from filter(None, [held])
                            held = placed
                        done += len(batch)
                        if held and (file.survey is None or (stop and (number, done) > stop and len(placed.events))):
                            yield held  # Nothing can continue the events that are wanted of it.
                            held = None
                except InputError as error:
                    yield from filter(None, [held, error])
                    held = None
        yield from filter(None, [held])

    def _warn_if_copy(self, copies: Copies, number: int) -> None:
        name, options = self.named[number][1], self._options
        if options.same_id != "separate" and (original := copies.original_of(number)) is not None:
            Concerns(options.notices, name).warn(Concern.COPY, 1, self.named[original][1])
            self.twins.settled.add(printable(name))

    def _lead_in(self, number: int, skipped: int) -> Place:
        """Where reading must begin so that no event from this place on lacks hits that lie in earlier files."""
        with suppress(InputError):
            while number < len(self.named):
                file = self.opened(number)
                skipped = max(0, min(skipped, file.count() - 1))
                earlier = self.opened(number - 1) if number and file.survey and not skipped else None
                if not (earlier and earlier.survey and file.survey and earlier.survey().last == file.survey().first):
                    return number, skipped
                number, skipped = number - 1, earlier.count()
        return number, 0

    def _parts(self, numbers: Sequence[int]) -> list[EventFile | InputError]:
        """Each part with its keys surveyed. Nothing for a lone file, or for files with one row per event."""
        parts: list[EventFile | InputError] = []
        for number in numbers if len(numbers) > 1 else ():
            try:
                file = self.opened(number)
                if file.survey is None:
                    return []
                file.survey()
                parts.append(file)
            except InputError as error:
                parts.append(error)
        return parts


def _continued(held: Placed, placed: Placed) -> tuple[Placed, Placed]:
    """All of `held` but its last event, and that event joined to the first of `placed`."""
    count = len(held.events) - 1
    event = as_one([held.events.slice(count, count + 1), placed.events.slice(0, 1)])
    began = held.began or (held.file, held.before + count)
    return replace(held, events=held.events.slice(0, count)), replace(placed, events=event, began=began)


def _sorted_together(
    parts: Sequence[EventFile | InputError], numbers: Sequence[int], options: ReadOptions
) -> Iterator[Placed | InputError]:
    def batches(part: EventFile | InputError) -> Iterator[EventBatch]:
        try:
            if isinstance(part, InputError):
                raise part
            for batch in part.batches():
                probes.take(batch)
                yield batch
        except InputError as error:
            errors.append(error)
            raise

    errors, done, probes = list[InputError](), 0, Probes(options.notices)
    try:
        with naming("the parts of a dataset"):  # for a scratch disk that is full
            for whole in joined_by_key(map(batches, parts), options.sensor_ids):
                probes.find(whole)
                for batch in limits.bounded(whole):
                    yield Placed(batch, numbers[0], done, recut=True, last_part=numbers[-1])
                    done += len(batch)
    except InputError as error:
        yield from errors or [error]
