"""States back to events: the client asks for measurements, and a worker corrects, checks, unpacks and describes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.cluster.client import Cluster
from qstream.cluster.shared import Shared
from qstream.events.batch import EventBatch, Status
from qstream.flow.credits import Credits
from qstream.groups import Decoded, Encoded, Measured
from qstream.jobs.queue import JobQueue
from qstream.jobs.requests import Request
from qstream.payload import Layout
from qstream.payload.frames import join_frames, touched_events
from qstream.quantum.backend import Backend
from qstream.readout.base import Answer, Integers, Question, Reader, Readout, frame_capacity

Describe = Callable[[EventBatch], NDArray[np.float32]]


def unpack_events(reader: Reader, described: EventBatch, lengths: Integers, layout: Layout) -> EventBatch:
    """The events that a reader's frames hold. `described` has what travels classically, and no sensors."""
    lost = touched_events(lengths, frame_capacity(reader.briefing.qubits), ~reader.exact)
    reason = f"a frame's checksum still failed after {reader.rounds.max(initial=0)} rounds: try more --shots"
    bits = join_frames(reader.bits, reader.briefing.lengths)
    return layout.unpack(described.mark(lost, Status.CORRUPT, reason), bits, lengths)


def worst_errors(decoded: EventBatch, original: EventBatch) -> dict[str, float]:
    """The largest distance, time difference and relative charge difference of any sensor that came back."""
    sent = original.take(decoded.ok)
    distance = np.sqrt((decoded.x - sent.x) ** 2 + (decoded.y - sent.y) ** 2 + (decoded.z - sent.z) ** 2)
    delay = np.abs(decoded.time - sent.time)
    if decoded.first_time is not None:
        delay = np.maximum(delay, np.abs(decoded.first_time - sent.earliest))
    charge = np.abs(decoded.charge - sent.charge) / np.where(sent.charge > 0, sent.charge, np.inf)
    errors = {"max_position_error_m": distance, "max_time_error_ns": delay, "max_charge_error": charge}
    return {name: float(values.max(initial=0)) for name, values in errors.items()}


def _finish(
    original: EventBatch, lengths: Integers, layout: Shared[Layout], describe: Shared[Describe], reader: Reader
) -> Measured:
    events = unpack_events(reader, original.without_entries(), lengths, layout.get())
    features, errors = describe.get()(events), worst_errors(events, original)
    return Measured(events, features, reader.exact, reader.rounds, reader.histograms(), errors)


def _hear(
    reader: Reader, answers: list[Answer], readout: Readout, finish: Callable[[Reader], Measured]
) -> tuple[Reader | Measured, Any]:
    evidence = reader.hear(answers, readout) if reader.question else None
    return (reader if reader.question else finish(reader)), evidence


@dataclass
class Decoding:
    cluster: Cluster
    credits: Credits
    queue: JobQueue
    backend: Backend
    readout: Readout
    layout: Shared[Layout]
    describe: Shared[Describe]
    qubits: int

    async def read_back(self, encoded: Encoded) -> Decoded:
        group, states = encoded.group, encoded.states
        self.credits.advance(group)
        reader = self.readout.reader_of(states, group.frame_lengths(self.qubits), group.first_frame, self.qubits)
        finish = partial(_finish, group.original, group.lengths, self.layout, self.describe)
        earlier = self.queue.earlier(group.number)
        number = 0  # of the round
        while True:
            requests = [request for request in earlier if request.round == number]
            # What an earlier attempt has paid for is not asked for again.
            if reader.question and not (number and requests):
                question = _without(reader.question, requests)
                requests += await self.queue.ask(Request.of(group.number, number, question, states))
            answers = [await request.answer for request in requests]
            call = partial(_hear, reader, answers, self.readout, finish)
            result, evidence = await self.cluster.compute("decode", call, priority=3)
            if evidence is not None:
                self.readout.learn(evidence, self.backend)
            if isinstance(result, Measured):
                self.credits.advance(group)
                return Decoded(group, states, result)
            reader, number = result, number + 1


def _without(question: Question, sent: list[Request]) -> Question:
    if not sent:
        return question
    return question.part(~np.isin(question.states, np.concatenate([request.states for request in sent])))
