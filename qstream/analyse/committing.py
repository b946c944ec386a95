"""The client's part of each commit: score and learn, store, deliver. Each has a thread, so three commits overlap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from qstream.classify.custom import Classifier
from qstream.concurrency import SerialExecutor, Waiting
from qstream.events.batch import EventBatch
from qstream.feeds.base import Feed
from qstream.flow.credits import Credits
from qstream.groups import Classified, Decoded
from qstream.storage.store import Store

Output = Callable[[pa.Table, int], None]  # gets a commit's rows, and the number of the first


@dataclass
class Classifying:
    classifier: Classifier
    credits: Credits
    lane: SerialExecutor
    wait_s: float

    def due(self, waiting: list[Waiting]) -> list[Waiting]:
        """A commit has a fixed cost, so it waits a moment for more groups, unless those here are blocking the feed."""
        credits = self.credits
        last = credits.closed and not credits.groups_in("encode") and not credits.groups_in("measure")
        blocking = credits.full and 4 * len(waiting) >= len(credits.stage_of)
        return list(waiting) if last or blocking or waiting[0].age >= self.wait_s else []

    async def classify(self, groups: list[Decoded]) -> Classified:
        done = await self.lane(self._score, groups)
        for decoded in groups:
            self.credits.advance(decoded.group)
        return done

    def _score(self, groups: list[Decoded]) -> Classified:
        classifier, parts = self.classifier, [decoded.measured for decoded in groups]
        scores = np.concatenate([classifier.process(part.events, part.features) for part in parts])
        events = EventBatch.concat([part.events for part in parts])
        return Classified(groups, events, scores, classifier.scores(), classifier.state())


@dataclass
class Storing:
    store: Store
    lane: SerialExecutor
    running_totals: Callable[[], dict[str, Any]]
    stored: Callable[[Classified], None]

    async def commit(self, done: Classified) -> tuple[Classified, pa.Table]:
        rows = await self.lane(self.store.commit, done, self.running_totals())
        self.stored(done)
        return done, rows


@dataclass
class Delivering:
    outputs: Sequence[Output]
    feed: Feed
    credits: Credits
    lane: SerialExecutor

    async def deliver(self, commit: tuple[Classified, pa.Table]) -> None:
        """The credits come back last, so a slow output slows the feed."""
        done, rows = commit
        for output in self.outputs:
            await self.lane(output, rows, done.groups[0].group.number)
        await self.lane(self.feed.acknowledge, done.groups[-1].group.cursor)
        for decoded in done.groups:
            self.credits.advance(decoded.group)
