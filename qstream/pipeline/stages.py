"""The parts that one stream is made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from streamz import Stream

from qstream.analyse.committing import Committing
from qstream.feeds.base import Feed
from qstream.flow.context import StreamContext
from qstream.groups import Encoded
from qstream.measure.graph import Measuring
from qstream.storage.store import Store
from qstream.write.graph import StateSource


@dataclass(frozen=True)
class Stages:
    """A `source` of states, then some `work` on them, and then the commits."""

    context: StreamContext
    source: StateSource
    work: Callable[[Stream], Stream]  # the steps from `Encoded` groups to `Finished` ones, in order
    committing: Committing
    measuring: Measuring | None = None  # None if the stream measures nothing
    kept: list[Encoded] = field(default_factory=list)  # the groups that the journal kept from an earlier attempt
    conclude: Callable[[], None] = lambda: None  # is called on the storing thread after the last commit
    facts: dict[str, Any] = field(default_factory=dict)  # further keys for the snapshots

    @property
    def feed(self) -> Feed:
        return self.committing.feed

    @property
    def store(self) -> Store:
        return self.committing.store
