"""The client's part of each commit: make the rows, store them, deliver them. Each has a thread, so commits overlap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from qstream.concurrency import Waiting
from qstream.feeds.base import Feed
from qstream.flow.context import StreamContext
from qstream.groups import Commit, Finished
from qstream.jobs.batch_age import COMMIT_SHARE, MAX_COMMIT_WAIT_S
from qstream.storage.store import Store

Output = Callable[[pa.Table, int], None]  # gets a commit's rows of `events`, and the number of the first


@dataclass
class Committing:
    """The last steps of the graph."""

    context: StreamContext
    feed: Feed
    store: Store
    to_commit: Callable[[list[Finished]], Commit]  # In a run, this is where the classifier scores and learns.
    outputs: Sequence[Output] = ()

    def due(self, waiting: list[Waiting]) -> list[Waiting]:
        """A commit has a fixed cost, so it waits a moment for more groups, unless those here are blocking the feed."""
        unhurried = not (self.feed.live or self.context.settings.rate)
        credits, wait_s = (
            self.context.credits,
            min(COMMIT_SHARE * self.context.settings.age(unhurried), MAX_COMMIT_WAIT_S),
        )
        last = credits.closed and not credits.groups_in("encode") and not credits.groups_in("measure")
        blocking = credits.full and 4 * len(waiting) >= len(credits.stage_of)
        return list(waiting) if last or blocking or waiting[0].age >= wait_s else []

    async def prepare(self, finished: list[Finished]) -> Commit:
        commit = await self.context.threads["classify"](self.to_commit, finished)
        for group in commit.groups:
            self.context.credits.advance(group)
        return commit

    async def save(self, running_totals: Callable[[], dict[str, Any]], commit: Commit) -> Commit:
        await self.context.threads["store"](self.store.commit, commit, running_totals())
        return commit

    async def deliver(self, commit: Commit) -> None:
        """Send the rows to the outputs. The credits are returned only afterwards, so a slow output slows the feed."""
        thread = self.context.threads["deliver"]
        for output in self.outputs:
            await thread(output, commit.tables["events"], commit.groups[0].number)
        await thread(self.feed.acknowledge, commit.groups[-1].cursor)
        for group in commit.groups:
            self.context.credits.advance(group)
