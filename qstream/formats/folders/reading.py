"""The events of many files in order, where an event may lie in several parts of a dataset."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from os import PathLike
from pathlib import Path

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.formats.detect import open_events
from qstream.formats.folders.names import family_of, is_part
from qstream.formats.folders.neighbours import Neighbours, Relation, partition_kinds, relation_of
from qstream.formats.folders.search import search, warn_of_omissions
from qstream.formats.interface import EventFile
from qstream.formats.options import ReadOptions
from qstream.formats.pieces import Piece, pieces_of
from qstream.formats.tables.joining import as_one
from qstream.formats.tables.sorting import joined_by_key
from qstream.formats.tally import Concern, Concerns
from qstream.formats.text.blocks import naming

Named = tuple[Path, str]  # a file, and what its events give as their source


@dataclass(frozen=True)
class Placed:
    """Events, and where they stand among those of all the files.

    Args:
        events: With their hits as read.
        file: The place in the list of the file in which they end, or of the first of the files that were sorted as one.
        before: How many of that file's events come before them.
        began: For one event that lies in several files: the file in which it began, and the events before it there.
        recut: Whether run folders of format 1 counted that file's events differently.
    """

    events: EventBatch
    file: int
    before: int
    began: tuple[int, int] | None = None
    recut: bool = False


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
    for item in read_files(files, options):
        if isinstance(item, InputError):
            raise item
        assert isinstance(item, Placed)
        yield item.events


def read_files(
    files: Sequence[Named], options: ReadOptions, first: int = 0, in_pieces: bool = False
) -> Iterator[Placed | PlacedPieces | InputError]:
    """Read files in their order.

    Args:
        files: Each one's path, and its name for events and messages.
        options: The user's. Its notices receive the warnings.
        first: The place in the list at which to start. If that file is sorted together with earlier ones, all are read.
        in_pieces: Whether a file that workers can read by themselves is left unread.

    Returns:
        The events, and an error for each file that could not be read to its end.
    """
    held, neighbours = None, Neighbours(options)
    for numbers in _datasets(files, options):
        if numbers[-1] < first:
            continue
        parts = _opened_parts([files[number] for number in numbers], options)
        together, may_chain = _plan([files[number] for number in numbers], parts, options)
        if together:
            yield from filter(None, [held])
            held = None
            yield from _sorted_together(parts, numbers[0], options)
            continue
        for place, number in enumerate(numbers):
            if number < first:
                continue
            (path, name), done = files[number], 0
            try:
                file = parts[place] if parts else open_events(path, options, name)
                if isinstance(file, InputError):
                    raise file
                if in_pieces and (groups := file.groups()):
                    with naming(name):
                        pieces = PlacedPieces(pieces_of(path, name, options, groups), number)
                    neighbours.forget()
                    yield from filter(None, [held, pieces])
                    held = None
                    continue
                for batch in file.batches():
                    placed = Placed(batch, number, done, recut=file.recut())
                    last = held.events if held else None
                    if not done and may_chain and neighbours.goes_on(last, path, name, file, batch) and held:
                        earlier, held = _continued(held, placed)
                        yield from filter(lambda part: len(part.events), [earlier])
                        placed = replace(placed, events=batch.slice(1, len(batch)), before=1)
                    if len(placed.events):
                        yield from filter(None, [held])
                        held = placed
                    if held and file.survey is None:  # nothing can continue it
                        yield held
                        held = None
                    done += len(batch)
            except InputError as error:
                yield from filter(None, [held, error])
                held = None
    yield from filter(None, [held])


def _continued(held: Placed, placed: Placed) -> tuple[Placed, Placed]:
    """All of `held` but its last event, and that event joined to the first of `placed`."""
    count = len(held.events) - 1
    event = as_one([held.events.slice(count, count + 1), placed.events.slice(0, 1)])
    began = held.began or (held.file, held.before + count)
    return replace(held, events=held.events.slice(0, count)), replace(placed, events=event, began=began)


def _datasets(files: Sequence[Named], options: ReadOptions) -> Iterator[list[int]]:
    """The places of the files, with neighbours together if they are the parts of one dataset."""

    def dataset(number: int) -> object:
        path = files[number][0]
        is_one = options.same_id == "join" or (options.same_id is None and is_part(path))
        return family_of(path) if is_one else number

    return (list(numbers) for _, numbers in groupby(range(len(files)), dataset))


def _opened_parts(files: Sequence[Named], options: ReadOptions) -> list[EventFile | InputError]:
    """Each part with its keys surveyed. Nothing for a lone file, or for files with a row for each event."""
    parts: list[EventFile | InputError] = []
    for path, name in files if len(files) > 1 else ():
        try:
            file = open_events(path, options, name)
            if file.survey is None:
                return []
            file.survey()
            parts.append(file)
        except InputError as error:
            parts.append(error)
    return parts


def _plan(files: Sequence[Named], parts: Sequence[EventFile | InputError], options: ReadOptions) -> tuple[bool, bool]:
    """Whether the parts must be sorted as one table, and if not, whether an event may go on in the next."""
    surveys = [part.survey() for part in parts if isinstance(part, EventFile) and part.survey]
    relation, shared = relation_of(surveys)
    if relation in (Relation.APART, Relation.CHAINED):
        return False, True
    if options.same_id == "join":
        return True, False
    kinds = partition_kinds([path for path, _ in files], options)
    tally = Concerns(options.notices, f"{files[0][1]} and {len(files) - 1} more part(s)")
    if relation is Relation.OVERLAPPING and not kinds & {"hits", "unknown"}:
        tally.warn(Concern.IDS_RESTART, 0 if kinds else shared)
        return False, False
    if relation is not Relation.CUT and kinds - {"hits"}:
        tally.warn(Concern.IDS_JOINED, shared, "in several partitions")
    return True, False


def _sorted_together(
    parts: Sequence[EventFile | InputError], number: int, options: ReadOptions
) -> Iterator[Placed | InputError]:
    def batches(part: EventFile | InputError) -> Iterator[EventBatch]:
        try:
            if isinstance(part, InputError):
                raise part
            yield from part.batches()
        except InputError as error:
            errors.append(error)
            raise

    errors, done = list[InputError](), 0
    try:
        with naming("the parts of a dataset"):  # for a scratch disk that is full
            for whole in joined_by_key(map(batches, parts), options.sensor_ids):
                for batch in limits.bounded(whole):
                    yield Placed(batch, number, done, recut=True)
                    done += len(batch)
    except InputError as error:
        yield from errors or [error]
