"""Which reader a file needs, by its content."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

from qstream.errors import InputError
from qstream.events.batch import EventBatch
from qstream.formats.arrays import hdf5, npz
from qstream.formats.arrow import graphnet, ipc
from qstream.formats.folders.names import partition_of
from qstream.formats.foreign import foreign_kind
from qstream.formats.geometry.files import is_geometry
from qstream.formats.interface import EventFile, Format, RowGroup, Source, dropped
from qstream.formats.options import ReadOptions
from qstream.formats.records import json_events
from qstream.formats.root import km3net
from qstream.formats.tables import sqlite
from qstream.formats.tables.survey import Survey
from qstream.formats.tally import Concerns
from qstream.formats.text import csv_hits
from qstream.formats.text.blocks import naming, printable, text_head
from qstream.formats.values import checked_file, refuse_implausible

# The first that recognises a file reads it. Formats of text are shown its start unpacked and as UTF-8.
BINARY_FORMATS = (
    graphnet.FORMAT,  # all Parquet
    sqlite.FORMAT,
    km3net.FORMAT,
    hdf5.FORMAT,
    ipc.FORMAT,
    npz.FORMAT,
)
TEXT_FORMATS = (
    json_events.FORMAT,
    csv_hits.FORMAT,
)


def open_events(path: Path, options: ReadOptions, source: str) -> EventFile:
    """Recognise a file, reading little of it.

    Args:
        path: The file.
        options: The user's. Its notices receive the warnings as the batches are read.
        source: What its events, errors and warnings call it.

    Returns:
        Its events, in batches of bounded size. Raises InputError if it cannot hold any.
    """
    source = printable(source)
    tally = Concerns(options.notices, source)
    given = Source(source, options, tally, partition_of(path))
    with naming(source):
        file = _format_of(path, options).open(path, given)
    given.warn_of_unread_truth()

    def batches(skipped: int = 0) -> Iterator[EventBatch]:
        tally.restart()
        with naming(source):
            events = file.after(skipped) if skipped and file.after else dropped(file.batches(), skipped)
            yield from checked_file(filter(len, events), options, tally)

    @cache
    def count() -> int:
        with naming(source):
            return file.count()

    def sample() -> Iterator[EventBatch]:
        with naming(source):
            for first in (file.sample or file.batches)():
                refuse_implausible(first, options.geometry)
                yield first

    def survey() -> Survey:
        assert file.survey is not None
        with naming(source):
            return file.survey()

    def groups() -> list[RowGroup] | None:
        with naming(source):
            return file.groups()

    surveyed = survey if file.survey else None
    return replace(file, batches=batches, sample=sample, survey=surveyed, groups=groups, counter=count, after=batches)


def looks_whole(path: Path, options: ReadOptions) -> bool:
    """Whether the writer of the file at `path` has finished, so far as its content shows under these `options`."""
    try:
        return _format_of(path, options).is_whole(path, options)
    except (InputError, OSError):
        return False


def _format_of(path: Path, options: ReadOptions) -> Format:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError("not a regular file. To read JSON Lines from a pipe, use: qstream run -")
    with path.open("rb") as file:
        head = file.read(4096)
    if found := next((kind for kind in BINARY_FORMATS if kind.recognises(head)), None):
        return found
    head = text_head(path, options.encoding)
    if kind := foreign_kind(head):
        raise InputError(f"this is {kind}. Events come as Parquet, Arrow, HDF5, ROOT, SQLite, NumPy, CSV or JSON")
    if is_geometry(head):
        raise InputError("this is a geometry, not events: pass it with --geometry")
    return next(kind for kind in TEXT_FORMATS if kind.recognises(head))
