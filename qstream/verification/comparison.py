"""Stored events beside the input's, with a count of what differs."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from qstream.events.batch import LABEL_NAMES, STATUS_NAMES, UNLABELLED, EventBatch, Status
from qstream.events.kept import join_kept
from qstream.events.selection import Cuts
from qstream.settings import Settings
from qstream.verification import entries
from qstream.wording import counted

_NAMED_EVENTS = 10
_FIGURES = {"position": "max_position_error_m", "time": "max_time_error_ns", "first_time": "max_time_error_ns"}
_FIGURES |= {"charge": "max_charge_error"}
Findings = Iterator[tuple[int, str]]  # an event's place in its batch, and how it differs


class Comparison:
    """How a run differs from its input.

    Args:
        settings: The run's settings.
        has_source_id: Whether its `events` table has that column.
        had_geometry: Whether the run was given a geometry.
    """

    def __init__(self, settings: Settings, has_source_id: bool, had_geometry: bool) -> None:
        self._settings, self._has_source_id, self._had_geometry = settings, has_source_id, had_geometry
        self._pulses = settings.payload == "pulses"
        self._statuses, self._worst = Counter[str](), dict.fromkeys(_FIGURES.values(), 0.0)
        self._hits = self._sensors = self._differing = 0
        self._first: list[dict[str, Any]] = []
        self.only_in_run = self.only_in_input = 0
        self.unreadable: list[str] = []
        self.finished = True

    @property
    def same(self) -> bool:
        """Whether the run holds the whole input, within the tolerances."""
        return not (self._differing or self.only_in_run or self.only_in_input or self.unreadable)

    def add(self, stored: EventBatch, given: EventBatch) -> None:
        """Compare some `stored` events with as many that were `given` in the input."""
        found: dict[int, str] = {}
        for event, how in (*self._identities(stored, given), *self._kept(stored, given)):
            found.setdefault(event, how)
        comparable = stored.ok
        for event, how in self._outcomes(stored, given):
            comparable[event] = False
            found.setdefault(event, how)
        places = np.flatnonzero(comparable)
        with np.errstate(all="ignore"):
            for event, how in self._light(stored.without_extra().take(places), given.without_extra().take(places)):
                found.setdefault(int(places[event]), how)
        for event in sorted(found)[: _NAMED_EVENTS - len(self._first)]:
            names = {"source": stored.source[event], "event_id": int(stored.event_id[event])}
            self._first.append({"row": self._statuses.total() + event, **names, "difference": found[event]})
        self._differing += len(found)
        self._statuses.update(STATUS_NAMES[status] for status in stored.status)

    def as_dict(self) -> dict[str, Any]:
        """The findings as plain JSON."""
        return {
            "same": self.same,
            "events": dict(self._statuses),
            "hits": self._hits,
            "sensors": self._sensors,
            **self._worst,
            "differing": self._differing,
            "first_differing": self._first,
            "only_in_run": self.only_in_run,
            "only_in_input": self.only_in_input,
            "unreadable": self.unreadable,
        }

    def lines(self) -> list[str]:
        """The findings as sentences, with the verdict first."""
        events = counted(self._statuses.total(), "event")
        lines = [f"The run agrees with the input in all of its {events}."] if self.same else []
        if self._differing:
            lines.append(f"The run differs from the input in {self._differing:,} of {events}. The first are:")
            lines += ["  Row {row}, event {event_id} of {source}: {difference}.".format_map(one) for one in self._first]
        if self.only_in_run:
            lines.append(f"The input ends early: the run has {counted(self.only_in_run, 'event')} more.")
        if self.only_in_input:
            why = "" if self.finished else ", since it has not finished"
            lines.append(f"The run lacks the input's last {counted(self.only_in_input, 'event')}{why}.")
        lines += [f"Some of the input cannot be read: {message}" for message in self.unreadable]
        position, time, charge = self._worst.values()
        how = "one by one, and" if self._pulses else "only"
        lines.append(f"{counted(self._hits, 'hit')} were compared {how} as {counted(self._sensors, 'sum')} by sensor.")
        lines.append(f"The worst errors are {position:.3g} m, {time:.3g} ns and {100 * charge:.3g}% of a charge.")
        if others := [f"{count:,} {status}" for status, count in self._statuses.items() if status != "ok"]:
            lines.append(f"These events have no hits in the run: {', '.join(others)}.")
        if self._differing and self._had_geometry and not self._settings.geometry:
            lines.append("The run had a geometry. If the input needs it for positions or times, add --geometry FILE.")
        return lines

    def _identities(self, stored: EventBatch, given: EventBatch) -> Findings:
        other = stored.event_id != given.event_id
        if self._has_source_id:
            other |= stored.source_id != given.source_id
        for event in np.flatnonzero(other).tolist():
            key = given.source_id[event] or given.event_id[event]
            yield event, f"the input has event {key} here, so it has other files or another order"
        for event in np.flatnonzero(stored.label != given.label).tolist():
            own, wanted = (
                "none" if n == UNLABELLED else LABEL_NAMES[n] for n in (stored.label[event], given.label[event])
            )
            yield event, f"its label is {own}, and the input's is {wanted}"

    def _kept(self, stored: EventBatch, given: EventBatch) -> Findings:
        if given.extra is None:
            return
        # A stored column may have taken a wider type since, so both get the type that holds them all.
        count, both = len(given), join_kept([stored.extra, given.extra], [len(given)] * 2)
        for name in given.extra.column_names:
            values = both[name].to_pylist()
            for event, (own, wanted) in enumerate(zip(values[:count], values[count:])):
                if own != wanted and repr(own) != repr(wanted):  # NaN differs from itself.
                    yield event, f"its {name} is {own!r:.60}, and the input's is {wanted!r:.60}"

    def _outcomes(self, stored: EventBatch, given: EventBatch) -> Findings:
        """An event may lack its hits only if the input's is empty, unusable or not selected."""
        wanted = Cuts(self._settings.selection, self._settings.select).apply(given, self._pulses).status
        for event in np.flatnonzero(stored.status != wanted).tolist():
            if self._settings.payload == "paper" and (stored.status[event], wanted[event]) == (
                Status.REJECTED,
                Status.OK,
            ):
                continue  # The paper's layout has no room for it, and the run said so.
            why = f" ({stored.reason[event]})" if stored.reason[event] else ""
            yield event, f"it is {STATUS_NAMES[stored.status[event]]}{why}, and should be {STATUS_NAMES[wanted[event]]}"

    def _light(self, stored: EventBatch, given: EventBatch) -> Findings:
        hits = entries.in_order(given)
        sums, whole = entries.summed(hits)
        self._hits, self._sensors = self._hits + len(hits.x), self._sensors + len(sums.x)
        if self._pulses:
            pulses = stored.without_entries() if stored.pulses is None else stored.pulses
            yield from self._entries("hit", pulses, hits, hits.charge == np.floor(hits.charge))
        yield from self._entries("sensor", stored, sums, whole)

    def _entries(self, what: str, stored: EventBatch, wanted: EventBatch, whole: Any) -> Findings:
        even = stored.sizes == wanted.sizes
        for event in np.flatnonzero(~even).tolist():
            yield event, f"it has {counted(int(stored.sizes[event]), what)}, and the input has {wanted.sizes[event]:,}"
        places, whole = np.flatnonzero(even), whole[even[wanted.owner]]
        stored, wanted = (events if even.all() else events.take(places) for events in (stored, wanted))
        found: Iterable[entries.Errors] = entries.errors(stored, wanted, whole, exact_positions=self._pulses)
        if what == "hit":
            found = [*found, *entries.id_errors(stored, wanted, may_add=self._had_geometry)]
        for errors in found:
            if figure := _FIGURES.get(errors.name):
                self._worst[figure] = float(np.fmax.reduce(errors.size, initial=self._worst[figure]))
            wrong = np.flatnonzero(~(errors.size <= errors.allowed))
            events, first = np.unique(np.searchsorted(stored.offsets, wrong, "right") - 1, return_index=True)
            for event, entry in zip(events.tolist(), wrong[first].tolist()):
                own, given = (values[entry].tolist() for values in (errors.stored, errors.wanted))
                place = f"{what} {entry - stored.offsets[event]}"
                yield int(places[event]), f"{place} has the {errors.name} {own}, and the input gives {given}"
