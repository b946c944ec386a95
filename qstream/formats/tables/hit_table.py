"""From rows of hits to events, also when an event crosses blocks, its rows are scattered or the table is damaged."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qstream.errors import InputError
from qstream.events.batch import EventBatch, Status
from qstream.formats import columns
from qstream.formats.interface import EventFile, Source, dropped
from qstream.formats.keys import Keys, TableKeys, key_codes, with_positions
from qstream.formats.tables.hit_rows import Cells, PieceMaker, TableLayout
from qstream.formats.tables.joining import INCOMPLETE, NO_HITS, whole_events
from qstream.formats.tables.sorting import joined_by_key, sorted_pieces
from qstream.formats.tables.survey import Order, Survey, survey_of
from qstream.formats.tally import Concern

_REMEMBERED = 10_000  # keys of a table that can be read only once


@dataclass(frozen=True)
class Damage:
    """Takes the place of a block that cannot be read."""

    message: str
    rows_are_lost: bool = True  # false if a block follows that names the events concerned


Blocks = Callable[[Mapping[str, int], int], Iterable[Cells | Damage]]


@dataclass(frozen=True)
class HitTable:
    """A table with a row for each hit.

    Args:
        source: The input that holds it.
        layout: Its columns.
        blocks: Reads at least the columns that it is given by role, and may leave out the rows before a given place.
        unit: What a place in it is called.
        sorted_blocks: Reads it in the order of its keys, if the format can. Its events then always come in that order.
        position: The id of its first event, if that has no number of its own.
        name: Its name, in a file that has several tables.
    """

    source: Source
    layout: TableLayout
    blocks: Blocks
    unit: str = "row"
    sorted_blocks: Blocks | None = None
    position: int = 0
    name: str = ""

    def file(self) -> EventFile:
        survey = (lambda: self.survey) if self.layout.has_ids else None
        return EventFile(
            self.events, None, self._sample, survey, self._is_recut, counter=self._count, after=self.events
        )

    @cached_property
    def survey(self) -> Survey:
        """Takes a pass over the key's columns."""
        reader, roles = TableKeys(), self.layout.roles
        keys = {role: place for role, place in roles.items() if columns.is_key(role)} or {"time": roles["time"]}

        def stretches() -> Iterator[tuple[Keys, np.ndarray, int, np.ndarray | None]]:
            damage: list[Damage] = []
            for cells in self._sound(keys, damage):
                starts, found, _ = reader.stretches(cells.columns, len(cells.places))
                places = cells.places.start + starts if isinstance(cells.places, range) else cells.places[starts]
                is_clean = not (damage or reader.has_mended)
                yield found, np.diff(starts, append=len(cells.places)), cells.section, places if is_clean else None

        survey = survey_of(stretches(), self.layout.keys)
        if survey.order in (Order.RESTARTED, Order.SPLIT) and self._is_sorted_by_sensor(survey):
            return replace(survey, order=Order.SHUFFLED)
        return survey

    def events(self, skipped: int = 0) -> Iterator[EventBatch]:
        """In the table's order if each event's rows are together or the ids start again. Else by id.

        The first `skipped` events are left out, and in a table that is in order, they are not decoded.
        """
        survey, tally, chosen = self.survey, self.source.tally, self.source.options.same_id
        separate = self._separates()
        if chosen is None and survey.order is Order.RESTARTED:
            tally.add(Concern.IDS_RESTART, survey.repeated)
        elif chosen is None and (survey.order is Order.SPLIT or (survey.sections > 1 and not self.layout.has_ids)):
            tally.add(Concern.IDS_JOINED, max(1, survey.repeated), "in several places")
        elif chosen is None and survey.order is Order.SHUFFLED and survey.sections > 1:
            tally.add(Concern.IDS_JOINED, len(survey.keys), "scattered under several headers")
        damage: list[Damage] = []
        pieces: Iterable[EventBatch | None]
        unit = f"sorted {self.unit}" if self.sorted_blocks and not separate else self.unit
        as_stored = separate or (survey.in_order if self.sorted_blocks else survey.order is Order.GROUPED)
        if as_stored and survey.starts is not None and 0 < skipped < len(survey.starts):
            pieces = self._pieces(self.blocks, damage, unit=unit, start=int(survey.starts[skipped]))
            return _finished(pieces, damage, self.position + skipped)
        if self.sorted_blocks and not separate:
            pieces = self._pieces(self.sorted_blocks, damage, unit=unit)
        else:
            pieces = self._pieces(self.blocks, damage, cut_sections=separate)
            if survey.order is not Order.GROUPED and not separate:
                with_ids = self.source.options.sensor_ids
                pieces = sorted_pieces(filter(None, pieces), lambda: any(gap.rows_are_lost for gap in damage), with_ids)
        return dropped(_finished(pieces, damage, self.position), skipped)

    def streamed(self) -> Iterator[EventBatch]:
        """For a table that can be read only once: rows are joined only with their neighbours."""
        recent, damage = np.empty(0, np.int64), list[Damage]()
        for batch in _finished(self._pieces(self.blocks, damage), damage, self.position):
            every = np.append(recent, key_codes(batch.event_id, batch.source_id))
            if self.source.options.same_id != "separate":
                again = len(batch) - (len(np.unique(every)) - len(np.unique(recent)))
                self.source.tally.add(Concern.IDS_STREAMED, again)
            recent = every[-_REMEMBERED:]
            yield batch

    def _count(self) -> int:
        return self.survey.stretches if self._separates() else len(self.survey.keys)

    def _separates(self) -> bool:
        chosen = self.source.options.same_id
        return chosen == "separate" or (chosen is None and self.survey.order is Order.RESTARTED)

    def _is_recut(self) -> bool:
        """Format 1 made one event of all the rows with one `event_id`."""
        return not self.survey.numbers_suffice or self.survey.order is Order.RESTARTED

    def _sample(self) -> Iterator[EventBatch]:
        maker = PieceMaker(self.layout, self.source, self.unit)
        return map(maker.make, self._sound(self.layout.roles))

    def _sound(self, roles: Mapping[str, int], damage: list[Damage] | None = None) -> Iterator[Cells]:
        for block in _until_error(self.blocks(roles, 0)):
            if isinstance(block, Cells) and len(block.places):
                yield self.layout.completed(block)
            elif isinstance(block, Damage) and damage is not None:
                damage.append(block)

    def _is_sorted_by_sensor(self, survey: Survey) -> bool:
        """Sorted by sensor or string, a table's ids also climb again and again, but while the place stays the same."""
        given = self.layout.roles
        for roles in (("x", "y"), ("string",), ("dom_id",), ("sensor_id",)):
            if all(role in given for role in roles):
                moves, last = 0, np.empty((len(roles), 0))
                for cells in self._sound({role: given[role] for role in roles}):
                    places = np.hstack([last, [cells.numbers.column(cells.columns[role])[0] for role in roles]])
                    moves, last = moves + int(np.diff(places).any(axis=0).sum()), places[:, -1:]
                    if 2 * moves >= survey.stretches:
                        return False
                return moves > 0
        return False

    def _pieces(
        self, blocks: Blocks, damage: list[Damage], cut_sections: bool = False, unit: str = "", start: int = 0
    ) -> Iterator[EventBatch | None]:
        """The events on both sides of lost rows get a fault."""
        maker = PieceMaker(self.layout, self.source, unit or self.unit)
        last, after_gap, section = None, False, 0
        for block in _until_error(blocks(self.layout.roles, start)):
            if isinstance(block, Damage):
                damage.append(block)
                after_gap = after_gap or block.rows_are_lost
                if block.rows_are_lost and last:
                    yield last.mark([True], Status.REJECTED, INCOMPLETE)
            elif len((block := block.since(start)).places):
                if cut_sections and block.section != section:
                    yield None
                pieces = maker.make(self.layout.completed(block))
                if after_gap:
                    pieces = pieces.mark(np.arange(len(pieces)) == 0, Status.REJECTED, INCOMPLETE)
                last, after_gap, section = pieces.slice(len(pieces) - 1, len(pieces)), False, block.section
                yield pieces


def joined_tables(tables: Sequence[HitTable]) -> EventFile:
    """Several pulse maps as one: an event has the hits of all of them."""
    if len(tables) == 1:
        return tables[0].file()
    if len({frozenset(table.layout.keys) for table in tables}) > 1:
        keys = " and by ".join(dict.fromkeys(", ".join(table.layout.keys) or "nothing" for table in tables))
        raise InputError(f"the tables name their events by {keys}. Ignore the extra parts with --column ROLE=")
    source, names = tables[0].source, [table.name for table in tables]
    if not tables[0].layout.has_ids and "event_id" not in source.options.columns:
        raise InputError(
            f"nothing in {columns.listed(names, 6)} says which event a hit is from. If each table is an event, write "
            "them as one table, with an event_id for each hit; if all are one event, add --column event_id="
        )

    def events() -> Iterator[EventBatch]:
        if source.options.same_id is None and tables[0].layout.has_ids and all(names) and columns.are_numbered(names):
            shared = sum(len(table.survey.keys) for table in tables) - count()
            source.tally.add(Concern.TABLES_JOINED, shared, columns.listed(names, 4))
        if any(table._separates() and table.survey.order is not Order.GROUPED for table in tables):
            raise InputError(
                "a table uses one id for several events, so the tables cannot be matched. Read one --table, or if "
                "an id is one event after all, add --same-id join"
            )
        return joined_by_key((table.events() for table in tables), source.options.sensor_ids)

    def count() -> int:
        return len(np.unique(np.concatenate([table.survey.keys for table in tables])))

    return replace(tables[0].file(), batches=events, counter=count, after=None)


def _finished(pieces: Iterable[EventBatch | None], damage: list[Damage], position: int) -> Iterator[EventBatch]:
    for batch in whole_events(pieces):
        reasons = np.where(batch.status == Status.EMPTY, NO_HITS, batch.reason)
        yield replace(batch, event_id=with_positions(batch.event_id, position), reason=reasons)
        position += len(batch)
    if damage:
        more = f" (and {len(damage) - 1} more faults)" if len(damage) > 1 else ""
        raise InputError(damage[0].message + more)


def _until_error(blocks: Iterable[Cells | Damage]) -> Iterator[Cells | Damage]:
    try:
        yield from blocks
    except InputError as error:
        yield Damage(str(error))
