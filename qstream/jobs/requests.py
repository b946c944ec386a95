"""What a group wants measured. An entry is one state in one job; a state that is named twice gets twice the shots."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.cluster.held import Held
from qstream.readout.base import Answer, Contexts, Question, States, Values


@dataclass(frozen=True)
class Entries:
    """A reader's question, joined with what the sender prepares. Each array has one item per entry."""

    states: NDArray[np.int32]  # places in the group
    context: Contexts
    value: Values
    avoid: NDArray[np.int16]  # a patch to keep away from, or -1
    read_in: Contexts | None = None  # the context to measure in, if that is not the state's own

    @classmethod
    def of(cls, question: Question, prepared: States) -> "Entries":
        """The entries that a `question` about the `prepared` states asks for."""
        states = question.states
        avoid = np.full(len(states), -1, np.int16) if question.avoid is None else question.avoid
        return cls(states, prepared.context[states], prepared.value[states], avoid, question.read_in)

    @classmethod
    def concat(cls, parts: Sequence["Entries"]) -> "Entries":
        """The entries of all `parts`, in order."""
        columns = ([getattr(part, each.name) for part in parts] for each in fields(cls))
        joined: Any = [None if arrays[0] is None else np.concatenate(arrays) for arrays in columns]
        return cls(*joined)

    def __getitem__(self, chosen: slice | NDArray[np.bool_]) -> "Entries":
        return replace(self, **{name: values[chosen] for name, values in vars(self).items() if values is not None})


@dataclass(frozen=True, eq=False)
class Request:
    """A run of entries of one group and one round. The entries stay on the workers."""

    group: int
    round: int  # 0 is the first measurement
    entries: Held[Entries]
    start: int
    stop: int
    spare: int = 0  # This many of the last entries are parity that a job with `spare_at` shots or more leaves out.
    spare_at: int = 0
    # The answers of a whole job, this request's part of them and the job's number in the record; None if left out.
    answer: asyncio.Future[tuple[Held[Answer], slice, int] | None] = field(default_factory=asyncio.Future)

    def __len__(self) -> int:
        return self.stop - self.start

    def pieces(self, size: int) -> list["Request"]:
        """Requests of at most `size` entries, which are answered separately. None mixes spare and other entries."""
        needed = self.stop - self.spare
        starts = [*range(self.start, needed, size), *range(needed, self.stop, size), self.stop]
        return [
            Request(self.group, self.round, self.entries, a, b, (b - a) * (a >= needed), self.spare_at)
            for a, b in pairwise(starts)
        ]

    def entries_at(self, shots: int) -> int:
        """How many entries it puts into a job with so many `shots`."""
        return len(self) - (self.spare if shots >= self.spare_at else 0)
