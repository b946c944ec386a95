"""Single events, from JSON objects or Python's own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from qstream.errors import InputError
from qstream.events.batch import HIT_FIELDS, ID_FIELDS, SENSOR_FIELDS, UNLABELLED
from qstream.formats import columns, truth
from qstream.formats.hits import HitColumns, Values, several_events
from qstream.formats.interface import Source
from qstream.formats.keys import single_key
from qstream.formats.numbers import whole_number
from qstream.formats.options import ReadOptions
from qstream.formats.padding import MARKS
from qstream.formats.positions import NumberingError
from qstream.formats.records.kept_values import KeptValues
from qstream.formats.records.lists import checked_hits, hit_arrays, is_list, is_number, joined_hits
from qstream.formats.records.record import Record, assemble
from qstream.formats.tally import Concern, Concerns, StreamTallies
from qstream.formats.text.blocks import printable, shown
from qstream.formats.units import Stated, check_units, is_statement, stated_in
from qstream.formats.values import checked_values, needs_checking

_USUAL_TABLES = ("hits", "photons", "pulses")


class RecordReader:
    """Reads lists under x, y, z, time and charge, or under their other names, at the top or within one member.

    Args:
        options: The user's. Its notices receive the warnings, so keep one reader for all the events of a feed.
        file: The file that the events are from, if they are. It then does the warning, and checks their values.
    """

    def __init__(self, options: ReadOptions, file: Source | None = None) -> None:
        self._options, self._file, self.tallies = options, file, StreamTallies(options.notices)
        self.stated: Stated = {}  # The units that a document states for all its events.
        self._looked_up: dict[HitColumns, list[Values]] | None = None
        # Nearly every event of a feed has the same keys as the one before.
        mapping = options.columns
        self._is_hits = lru_cache(64)(lambda names: columns.looks_like_hits(names, mapping))
        self._hit_columns = lru_cache(64)(lambda names, spare, lists: HitColumns(names, options, spare, lists=lists))
        self._facts = lru_cache(64)(lambda names: columns.find_roles(names, mapping, columns.EVENT_ROLES))
        self._kept = KeptValues(options, file.partition if file else {})

    def read(self, event: Any, source: str, position: int, place: str) -> Record:
        """Read one event. Never raises.

        Args:
            event: A mapping, as JSON gives it. Its lists may be arrays.
            source: The input that it is from.
            position: Its id, if it has no number of its own.
            place: Where it stands, for messages.

        Returns:
            The event, or what is wrong with it as the record's fault.
        """
        record = Record(source, position)
        tally = self._file.tally if self._file else self.tallies.of(source, place)
        try:
            if not isinstance(event, Mapping):
                raise InputError(f"expected an event with x, y, z and time, found {shown(event)}")
            facts = self._facts_of(event)
            known = len(facts)
            _set_key(record, facts)
            record.label = _label(facts, tally)
            statements = {key: event[key] for key in event if _is_about_units(key)}
            stated = {**self.stated, **stated_in(statements)}
            if stated and len(statements) == len(event):  # Such a line speaks for the events below it.
                self.stated = stated
                check_units(columns.MEASURED, {role: place for place, role in enumerate(columns.MEASURED)}, stated)
            self._options.heeded.update(facts)
            if self._file and not self._file.names:
                self._file.names.update([*map(str, event), *(role for role in facts if role in columns.TRUTH)])
            tables = [self._hits(table, record, tally, stated, facts) for table in self._hit_tables(event) if table]
            if len(facts) > known:
                _set_key(record, facts)
            if tables:
                hits = tables[0] if len(tables) == 1 else joined_hits(tables)
                self._mind_ids(event, facts, len(hits["time"]), record, tally)
                rows = checked_hits(np.array([hits[name] for name in SENSOR_FIELDS if name in hits]))
                record.hits, record.first_time = rows[:5], hits.get("first_time")
                record.ids = {name: hits[name] for name in ID_FIELDS if name in hits}
            record.recognised = True
            if self._options.keep:
                record.kept = self._kept.of(event, tally, warns=not self._file)
        except InputError as error:
            record.fault = printable(f"{place}: {error}")
            tally.add(Concern.OTHER_NUMBERING, isinstance(error, NumberingError), str(error))
        if not self._file:
            self._check(record, tally, place)
        return record

    @property
    def refusal(self) -> InputError | None:
        """Why `--keep` does not suit the events read so far: none of them has a name, or a value varies in each."""
        return self._kept.refusal

    @contextmanager
    def comparing_with_geometry(self) -> Iterator[None]:
        """At the end, raise NumberingError if the events read meanwhile, taken together, count sensors differently."""
        looked_up: dict[HitColumns, list[Values]] = {}
        self._looked_up = looked_up
        yield
        self._looked_up = None
        for hits, events in looked_up.items():
            roles = set.intersection(*map(set, events))
            together = {role: np.concatenate([values[role] for values in events]) for role in roles}
            hits.compare_with_geometry(together)

    def _check(self, record: Record, tally: Concerns, place: str) -> None:
        if record.label == truth.BAD_LABEL or needs_checking(record.hits):
            batch = checked_values(assemble([record]), self._options.geometry, tally)
            record.label, record.hits = int(batch.label[0]), np.array([getattr(batch, name) for name in HIT_FIELDS])
            if not batch.ok[0] and not record.fault:
                record.fault, record.first_time, record.ids = f"{place}: {batch.reason[0]}", None, {}
        tally.publish()

    def _mind_ids(
        self, event: Mapping[Any, Any], facts: Mapping[str, Any], hits: int, record: Record, tally: Concerns
    ) -> None:
        """Refuse one object that holds many events, and warn of a member that may be the id that is missing."""
        for role, given in facts.items():
            if columns.is_key(role) and isinstance(given, list) and len(given) == hits > len(set(map(str, given))) + 1:
                record.recognised = False
                raise InputError(f"{several_events(role)}. If they are not, add --column {role}=")
        lacks_id = "event_id" not in (*facts, *self._options.columns) and "source_id" not in facts
        for key in filter(_may_part_events, event):
            if columns.NAMED_FOR_AN_EVENT.fullmatch(str(key)):
                tally.add(Concern.IDS_IN_NAMES, lacks_id and _is_table(event[key]), f"the name {shown(key)}")
            elif not columns.LIKE_AN_ID.fullmatch(columns.plain(str(key))):
                if _are_edges(event[key], hits):
                    record.recognised = False
                    raise InputError(f"{key} parts the hits into several events: write one object for each")
            elif lacks_id:
                tally.add(Concern.IDS_UNUSED, str(event[key]) != str(record.event_id), str(key))

    def _facts_of(self, event: Mapping[Any, Any]) -> dict[str, Any]:
        """The key and the truth, from the event or from its members for truth and for its header."""
        facts: dict[str, Any] = {}
        inner = [_unwrapped(value) for key, value in event.items() if _holds_facts(str(key))]
        partition = [self._file.partition] if self._file and self._file.partition else []
        for holder in [event, *(member for member in inner if isinstance(member, Mapping)), *partition]:
            keys = list(holder)
            if holder is not event and "EventID" in holder:  # it repeats from one run of the detector to the next
                facts.setdefault("event_id+", holder[keys.pop(keys.index("EventID"))])
            facts = {role: holder[keys[at]] for role, at in self._facts(_names(keys)).items()} | facts
        if "event_id" not in facts and "event_id" not in self._options.columns and "id" in event:
            facts["event_id"] = event["id"]
        for role in facts.keys() & columns.KEY:  # a column of a table of hits repeats its value
            if is_list(facts[role]) and len(set(map(str, facts[role]))) == 1:
                facts[role] = next(iter(facts[role]))
        return facts

    def _hits(self, table: Any, record: Record, tally: Concerns, stated: Stated, facts: dict[str, Any]) -> Values:
        """The table's arrays by the names of `ENTRY_FIELDS`. An id that each hit repeats is added to the `facts`."""
        keys, by_hit = _keys(table), isinstance(table, list)
        firsts = {
            str(key): table[0].get(key) if by_hit else next(iter(table[key]), None)
            for key in keys
            if by_hit or (is_list(table[key]) and hasattr(table[key], "__len__"))
        }
        spare = tuple(name for name, first in firsts.items() if is_number(first))
        hits = self._hit_columns(_names(keys), spare, tuple(firsts))
        if self._options.columns.get("charge") and "charge" not in hits.roles:
            columns.check_mapping(_names(keys), {"charge": self._options.columns["charge"]})

        def column(place: int) -> Any:
            key = keys[place]
            return [hit.get(key) if isinstance(hit, Mapping) else None for hit in table] if by_hit else table[key]

        lists = {role: column(place) for role, place in hits.roles.items()}
        if inner := {key: column(place) for place, key in enumerate(keys) if is_statement(str(key))}:
            stated = {**stated, **stated_in({key: own[0] if by_hit else own for key, own in inner.items()})}
        if stated:
            check_units(_names(keys), hits.roles, stated)
        for role, place in self._facts(_names(keys)).items():
            is_key = role in ("run", "event_id", "subevent") and str(keys[place]) in firsts and is_list(lists["time"])
            if is_key and len(own := column(place)) == len(lists["time"]) > 0:
                if len(set(map(str, own))) > 1:
                    raise InputError(several_events(role))
                facts.setdefault(role, next(iter(own)))
        self._options.heeded.update(hits.roles)
        record.recognised = any(map(is_list, lists.values()))
        lists = {
            role: given for role, given in lists.items() if given is not None or role not in ("charge", "first_time")
        }
        marks = {role: lists.pop(role) for role in MARKS if role in lists}
        values = hit_arrays(lists, hits.spare_roles, self._options.sensor_ids)
        for role, given in marks.items():
            if not is_list(given) or len(given) != len(values["time"]):
                raise InputError(f"{role} is {shown(given)}, expected a list with a mark for each hit")
        if self._looked_up is not None and "x" not in values and not marks and self._options.padding is None:
            self._looked_up.setdefault(hits, []).append(dict(values))
        wanted, unknown, name_sensor = hits.place(values, marks, tally, is_sample=False)
        if self._options.columns.get("n_hits") and (count := whole_number(facts.get("n_hits"))) is not None:
            counted = np.arange(len(unknown)) < count
            wanted, unknown = counted if wanted is None else wanted & counted, unknown & counted
        if unknown.any():
            raise InputError(f"hit {unknown.argmax()}: {name_sensor(int(unknown.argmax()))}")
        hits.count(tally, values["time"])
        if "charge" not in values:
            values["charge"] = np.ones(len(values["time"]))
        rows = {name: values[name] for name in SENSOR_FIELDS if name in values} | hits.ids(values)
        return rows if wanted is None else {name: row[wanted] for name, row in rows.items()}

    def _hit_tables(self, event: Mapping[Any, Any]) -> list[Any]:
        """The members that hold the hits, as lists by name or as lists of objects; else the event itself."""
        tables = {str(key): value for key, value in event.items() if _is_table(value)}
        usual = [name for name in tables if columns.plain(name) in _USUAL_TABLES]
        names = {name: _names(_keys(table)) for name, table in tables.items()}
        if (wanted := self._options.tables) and any(names.values()):
            self._options.heeded.add("table")
            there = [name for name in wanted if columns.plain(name) in map(columns.plain, tables)]
            return [tables[name] for name in columns.pick_tables(names, self._options.columns, there or wanted)]
        if len(usual) == 1 and tables[usual[0]]:
            return [tables[usual[0]]]
        if len(usual) == 1 and not any(is_list(event.get(key)) for key in ("time", "t")):
            return []
        if found := {name: keys for name, keys in names.items() if self._is_hits(keys)}:
            return [tables[name] for name in columns.pick_tables(found, self._options.columns, ())]
        if not event:
            raise InputError("expected an event with x, y, z and time, found {}")
        return [event]


@lru_cache(maxsize=256)
def _holds_facts(member: str) -> bool:
    return any(word in columns.plain(member) for word in ("truth", "header", "eventinfo"))


@lru_cache(maxsize=256)
def _is_about_units(member: object) -> bool:
    return is_statement(str(member)) or any(word in str(member).lower() for word in ("unit", "meta", "attrs"))


@lru_cache(maxsize=256)
def _may_part_events(member: object) -> bool:
    name = columns.plain(str(member))
    is_count = not columns.roles_named([name], {}).isdisjoint(("n_hits", "first_hit"))
    is_id = columns.LIKE_AN_ID.fullmatch(name) or columns.NAMED_FOR_AN_EVENT.fullmatch(str(member))
    return is_count or name in columns.OFFSETS or bool(is_id)


def _are_edges(given: Any, hits: int) -> bool:
    """Whether `given` lists the sizes of several events with so many `hits` in all, or where each begins."""
    if not (isinstance(given, list) and hits != len(given) > 1 and all(type(own) is int for own in given)):
        return False
    return bool(sum(given) == hits or (given == sorted(given) and given[0] == 0 < given[-1] <= hits))


def _is_table(value: Any) -> bool:
    """An object of plain numbers, such as a fitted track's position and time, is none."""
    if isinstance(value, list):
        return not value or (type(value[0]) is not float and isinstance(value[0], Mapping))
    return isinstance(value, Mapping) and (not value or any(map(is_list, value.values())))


def _keys(table: Any) -> list[Any]:
    return list(table[0] if isinstance(table, list) and table else table)


def _names(keys: Sequence[Any]) -> tuple[str, ...]:
    return tuple(map(str, keys))


def _unwrapped(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _set_key(record: Record, facts: Mapping[str, Any]) -> None:
    number, record.source_id = single_key({role: facts[role] for role in facts if columns.is_key(role)})
    record.event_id = record.event_id if number is None else number


def _label(facts: Mapping[str, Any], tally: Concerns) -> int:
    label = truth.label_of(facts.get("label"))
    if label == truth.BAD_LABEL:
        tally.remember(Concern.UNKNOWN_LABEL, shown(facts["label"]))
    role = next((role for role in ("is_cc", "interaction") if role in facts), "")
    tally.add(Concern.NO_PARTICLE, bool(role) and facts.keys().isdisjoint(("pid", "label")))
    if label != UNLABELLED or "pid" not in facts:
        return label
    pid, current = _unwrapped(facts["pid"]), _unwrapped(facts.get(role))
    if not role and isinstance(final := facts.get("final_state"), list):
        particles = np.array([whole_number(particle) for particle in final], float)
        role, current = (
            "interaction",
            truth.interaction_of(np.array([whole_number(pid)], float), np.array([len(particles)]), particles)[0],
        )
    return truth.label_from(pid, role, current, tally) if role or "label" not in facts else UNLABELLED
