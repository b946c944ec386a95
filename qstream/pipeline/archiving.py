"""`encode`: a stream that only writes states, and stores them in an archive."""

from typing import Any

from qstream.analyse.committing import Committing
from qstream.archive.writing import Archiving
from qstream.concurrency import in_thread
from qstream.events.geometry import Geometry
from qstream.feeds.base import Feed
from qstream.flow.context import StreamContext
from qstream.jobs.batch_age import GROUP_SHARE
from qstream.pipeline.attempt import Attempt, Hooks
from qstream.pipeline.identity import Call
from qstream.pipeline.stages import Stages
from qstream.readout.blind import BlindReadout
from qstream.readout.scheme import Scheme
from qstream.settings import Settings
from qstream.storage.store import Store
from qstream.write.graph import Writing
from qstream.write.packing import GroupSizes

_FIRST_ENTRIES = 6000  # The first group must fit the small first job on a chip, since a replay keeps the groups.


async def write_archive(feed: Feed, geometry: Geometry | None, settings: Settings, hooks: Hooks) -> dict[str, Any]:
    """Write or resume an archive. The arguments and the result are those of `launch`."""

    async def stages(context: StreamContext, store: Store) -> Stages:
        entries_per_state = BlindReadout.entries_per_state if context.scheme.only_s0 else 1.0
        sizes = GroupSizes.of(context.scheme, entries_per_state, 0 if store.position.events else _FIRST_ENTRIES)
        writing = Writing(context, feed, layout, sizes, store.position, GROUP_SHARE * settings.age(unhurried=True))
        archiving = Archiving(context, layout, store)
        committing = Committing(context, feed, store, archiving.to_commit)
        return Stages(context, writing, archiving.graph, committing, conclude=archiving.conclude)

    async with Attempt(feed, settings, hooks) as attempt:
        if summary := await attempt.open_folder(await in_thread(Call.of, settings, geometry, feed), "archive"):
            return summary
        await attempt.start_cluster()
        layout = await in_thread(attempt.begin, geometry)
        return await attempt.stream(layout, Scheme.of(settings, attempt.folder.version), stages, hooks.show)
