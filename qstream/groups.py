"""A group of events, the unit of work, as the plain data that passes between writing, measuring and analysing."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.cluster.held import Held
from qstream.events.batch import EventBatch
from qstream.feeds.base import Cursor
from qstream.readout.base import Integers, States


@dataclass(frozen=True)
class Position:
    """How far a run has got: the events and frames so far, and the place in the feed."""

    events: int = 0
    frames: int = 0
    cursor: Cursor | None = None


@dataclass(frozen=True)
class Contents:
    """A group's events and their bits. It stays on the workers."""

    events: EventBatch  # Their sensors serve only to report rounding errors. An archive's events have no sensors.
    lengths: Integers  # the number of bits of each event
    hits: Integers  # the number of hits that each event had in the input
    payload: NDArray[np.uint8] = field(default_factory=lambda: np.empty(0, np.uint8))  # the bits, 8 per byte
    starts: Integers | None = None  # each event's first bit, if the frames also hold events that are not wanted
    errors: dict[str, float] | None = None  # the worst rounding errors, if they were found when an archive was made


@dataclass(frozen=True)
class Group:
    """Events whose bits lie in the same frames, as the client knows them."""

    number: int  # the place of its first event in the run
    events: int
    first_frame: int
    frames: int
    bits: int  # the number of payload bits in its frames
    cursor: Cursor  # where the feed resumes after it
    read_at: NDArray[np.float64]  # when each event was read, on the monotonic clock
    contents: Held[Contents]

    @property
    def end(self) -> Position:
        """The run's position after this group."""
        return Position(self.number + self.events, self.first_frame + self.frames, self.cursor)


@dataclass(frozen=True)
class Encoded:
    """A group with the states that carry it."""

    group: Group
    states: Held[States]
    count: int  # the number of those states
    protected: bool = False  # whether they have their parity already, as those from the journal do


@dataclass(frozen=True)
class Finished:
    """A group whose work on the workers is over."""

    group: Group
    result: Any  # what the client needs to store it
    heard: Sequence[Any] | None = None  # what its reader was given in each round, if the run keeps a record


@dataclass(frozen=True)
class Commit:
    """Consecutive groups, with all that the store writes for them in one step."""

    groups: list[Group]
    tables: dict[str, Any]  # by name, the rows to add: an Arrow table, or a list of drafts
    added: list[dict[str, Any]]  # what each group adds to the totals
    classifier_state: bytes | None = None
    shown: dict[str, Any] = field(default_factory=dict)  # news for the snapshot, such as the scores
