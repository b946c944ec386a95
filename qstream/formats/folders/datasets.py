"""Which files are the parts of one table, and whether they must be sorted as one."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

from qstream.errors import InputError
from qstream.formats.folders.names import family_of, is_part
from qstream.formats.folders.neighbours import Relation, partition_kinds, relation_of
from qstream.formats.interface import EventFile
from qstream.formats.options import ReadOptions
from qstream.formats.tables.survey import Survey
from qstream.formats.tally import Concern, Concerns

Named = tuple[Path, str]  # a file, and what its events give as their source


def may_continue(before: Survey | None, survey: Survey | None) -> bool:
    """Whether a table seems to begin with the last event of the one before. `Neighbours` decides when it is read."""
    if before is None or survey is None or not survey.stretches or before.last != survey.first:
        return False
    return (before.stretches > 1 or not before.starts_counting) and relation_of([before, survey])[0] is Relation.CHAINED


def datasets(files: Sequence[Named], options: ReadOptions) -> Iterator[list[int]]:
    """The places of the files, with neighbours together if they are the parts of one dataset."""

    def dataset(number: int) -> object:
        path = files[number][0]
        is_one = options.same_id == "join" or (options.same_id is None and is_part(path))
        return family_of(path) if is_one else number

    return (list(numbers) for _, numbers in groupby(range(len(files)), dataset))


def plan_for(
    files: Sequence[Named], parts: Sequence[EventFile | InputError], options: ReadOptions
) -> tuple[bool, bool]:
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
