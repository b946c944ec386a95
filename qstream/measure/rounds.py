"""One round of reading a group: the client asks for measurements, and a worker decodes the answers."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qstream.cluster.held import Held
from qstream.flow.context import StreamContext
from qstream.groups import Encoded, Group
from qstream.jobs.queue import JobQueue
from qstream.jobs.requests import Entries, Request
from qstream.readout.base import Answer, Outline, Reader, Readout, States
from qstream.readout.scheme import Scheme
from qstream.record.learnt import Learnt
from qstream.record.tables import HeardRound

Finish = Callable[[States, Reader], Any]  # runs on the worker whose reader is done


@dataclass(frozen=True)
class Reading:
    """A group on its way through the rounds."""

    encoded: Encoded  # with its parity
    reader: Held[Reader] | None  # None once it is done
    wanted: Request | None = None  # what the reader asks for in this round
    round: int = 0
    paid: list[Request] = field(default_factory=list)  # the requests of this round that an earlier attempt has sent
    new: list[Request] = field(default_factory=list)  # the requests of this round that are still to be sent
    heard: tuple[HeardRound, ...] = ()  # the rounds so far, if a record is kept
    result: Any = None  # what the `Finish` call has returned

    @property
    def done(self) -> bool:
        return self.reader is None


class Rounds:
    """The steps of the loop in graph.py.

    Args:
        context: What the stream's stages share.
        queue: Makes the jobs.
        readout: Adds the parity, makes the readers, and learns from what they hear.
        finish: Gives, for a group, the call that turns its finished reader into `Reading.result`.
    """

    def __init__(
        self, context: StreamContext, queue: JobQueue, readout: Readout, finish: Callable[[Group], Finish]
    ) -> None:
        self._context, self._queue, self._readout, self._finish = context, queue, readout, finish

    async def begin(self, encoded: Encoded) -> Reading:
        """Add the parity states that suit this chip and its prices, and make the group's reader."""
        group, readout = encoded.group, self._readout
        if not encoded.protected:
            await self._queue.may_add_parity(encoded.count * readout.entries_per_state)
        facts = self._context.scheme, readout, encoded.states, encoded.protected, group.bits, group.first_frame
        held, outline = await self._context.workers.hold("parity", _begin, *facts, priority=2)
        readout.expect(outline)
        wanted = Request(group.number, 0, held.item(2), 0, outline.entries, outline.spare, outline.spare_at)
        return Reading(Encoded(group, held.item(0), outline.states + outline.parity, True), held.item(1), wanted)

    async def ask(self, reading: Reading) -> Reading:
        """Cut the reader's question into requests. What an earlier attempt has paid for is not asked for again."""
        group, wanted = reading.encoded.group, reading.wanted
        paid = self._queue.earlier(group.number, reading.round)
        if wanted and paid:
            wanted = None if reading.round else await self._without(wanted, paid)
        return replace(reading, paid=paid, new=self._queue.pieces(wanted) if wanted else [])

    def hand_in(self, reading: Reading) -> list[Request]:
        """The new requests. A group counts as being measured only from now, so that no job is cut just before them."""
        if not reading.round:
            self._context.credits.advance(reading.encoded.group)
        return reading.new

    async def hear(self, reading: Reading) -> Reading:
        """Wait for the answers, and let the reader decode. It is then done, or has a further question."""
        workers, group = self._context.workers, reading.encoded.group
        answers = [answer for request in reading.paid + reading.new if (answer := await request.answer)]
        heard, runner = reading.heard, self._queue.runner
        if runner.recorder:
            learnt = Learnt.of(runner.backend, self._readout.learnt())
            heard += (HeardRound([(job, part) for _, part, job in answers], learnt),)
        facts = (
            reading.reader,
            [answer[:2] for answer in answers],
            self._readout,
            reading.encoded.states,
            self._finish(group),
        )
        result, further, evidence = await workers.compute("decode", _hear, *facts, priority=3)
        if evidence is not None:
            self._readout.learn(evidence, runner.backend)
        if further is None:
            self._context.credits.advance(group)
            return Reading(reading.encoded, None, round=reading.round, heard=heard, result=result)
        held, number = workers.send((result, further)), reading.round + 1
        wanted = Request(group.number, number, held.item(1), 0, len(further.states))
        return Reading(reading.encoded, held.item(0), wanted, number, heard=heard)

    async def _without(self, wanted: Request, paid: list[Request]) -> Request:
        workers = self._context.workers
        entries = await workers.fetch(wanted.entries)
        sent = [(await workers.fetch(request.entries)).states[request.start : request.stop] for request in paid]
        left = ~np.isin(entries.states, np.concatenate(sent))
        spare = int(left[len(left) - wanted.spare :].sum())
        return Request(wanted.group, 0, workers.send(entries[left]), 0, int(left.sum()), spare, wanted.spare_at)


def _begin(
    scheme: Scheme, readout: Readout, states: States, protected: bool, bits: int, first_frame: int
) -> tuple[tuple[States, Reader, Entries | None], Outline]:
    states = states if protected else readout.protect(states)
    reader = scheme.reader(readout, states, bits, first_frame)
    entries = Entries.of(reader.question, states) if reader.question else None
    return (states, reader, entries), reader.outline()


def _hear(
    reader: Reader, answers: list[tuple[Answer, slice]], readout: Readout, states: States, finish: Finish
) -> tuple[Any, Entries | None, Any]:
    """Decode one round. Returns (result, None, evidence) once the reader is done, else (reader, entries, evidence)."""
    reader = copy.deepcopy(reader)  # The task may be repeated with the same argument.
    evidence = reader.hear([whole.part(part) for whole, part in answers], readout) if reader.question else None
    if reader.question:
        return reader, Entries.of(reader.question, states), evidence
    return finish(states, reader), None, evidence
