"""Opening what a run needs, in the order that refuses a bad call soonest, and closing it again."""

import threading
from contextlib import AsyncExitStack, closing
from functools import partial
from typing import Any

from qstream.analyse.committing import Output
from qstream.analyse.rescoring import compare_classifier
from qstream.analyse.resuming import restore_classifier
from qstream.archive.source import StoredFeed
from qstream.classify import open_classifier
from qstream.concurrency import in_thread
from qstream.errors import QstreamError
from qstream.events.geometry import Geometry
from qstream.feeds.base import Feed
from qstream.flow.context import StreamContext
from qstream.outputs.branch import Branch
from qstream.outputs.outbox import Outbox, check_publishing
from qstream.pipeline.assembly import Equipment, assemble, assemble_decoding
from qstream.pipeline.attempt import Attempt, Hooks
from qstream.pipeline.identity import Call
from qstream.pipeline.machine import open_machine
from qstream.pipeline.recorded import RecordFeed
from qstream.pipeline.stages import Stages
from qstream.readout.scheme import Scheme
from qstream.settings import Settings
from qstream.snapshot import Snapshot
from qstream.storage.folder import RunFolder
from qstream.storage.store import Store


async def launch(feed: Feed, geometry: Geometry | None, settings: Settings, hooks: Hooks) -> dict[str, Any]:
    """Run or resume a stream.

    Args:
        feed: The input, which is open and unread. It is closed here.
        geometry: The sensors that the user has named, if any.
        settings: The call's checked settings.
        hooks: The caller's own objects.

    Returns:
        The summary of a finished or an interrupted run, with the folder's path under "out".
    """
    stored = feed if isinstance(feed, StoredFeed) else None
    settings = stored.settings if stored else settings
    async with Attempt(feed, settings, hooks) as attempt:
        check_publishing(settings, feed.name, hooks.classifier is not None or bool(settings.classifier))
        classifier = await in_thread(open_classifier, settings, hooks.classifier, hooks.notices)
        if isinstance(feed, RecordFeed):
            feed.compare_model(classifier.about)
        branch = None if hooks.branch is None else attempt.enter_context(closing(await in_thread(Branch, hooks.branch)))
        summary = await attempt.open_folder(await in_thread(Call.of, settings, geometry, feed, classifier))
        folder = attempt.folder
        if folder.stored_events():
            await in_thread(compare_classifier, classifier, folder.path, hooks.warn)
        catch_up = partial(_catch_up, settings, folder, branch, attempt, hooks.stop)

        def show(snapshot: Snapshot) -> None:
            hooks.show(snapshot)
            if branch and snapshot["state"] == "running":
                branch.check()

        async def stages(context: StreamContext, store: Store) -> Stages:
            using = Equipment(feed, layout, classifier, store, await catch_up(False))
            return assemble(context, using, *machine) if machine else assemble_decoding(context, using)

        if summary:
            await catch_up(True)
        else:
            if folder.stored_events():
                await in_thread(restore_classifier, classifier, folder)
            await attempt.start_cluster()
            machine = None if isinstance(feed, RecordFeed) else await open_machine(attempt, settings, hooks.notices)
            facts: dict[str, Any] = {"recorded": bool(machine) and (settings.record or not settings.own_simulator)}
            facts |= {"earlier_selections": stored.stored.selections()} if stored else {}
            layout = await in_thread(partial(attempt.begin, geometry, stored.layout() if stored else None, **facts))
            scheme = stored.scheme if stored else Scheme.of(settings, folder.version)
            summary = await attempt.stream(layout, scheme, stages, show)
        if branch:
            try:
                await in_thread(branch.finish)
            except QstreamError as error:
                error.add_note(attempt.what_is_kept())
                raise
        return summary


async def _catch_up(
    settings: Settings,
    folder: RunFolder,
    branch: Branch | None,
    opened: AsyncExitStack,
    stop: threading.Event,
    finished: bool,
) -> list[Output]:
    """Send `--publish` and the branch the stored rows that they lack. Returns those that are ready for new rows."""
    outputs: list[Output] = []
    if settings.publish:
        outbox = await in_thread(Outbox, settings, folder)
        opened.push_async_callback(in_thread, outbox.close)
        if await in_thread(outbox.send_owed, stop.is_set):
            outputs.append(outbox.send)
    if branch is not None and await in_thread(branch.send_owed, folder, finished, stop.is_set):
        outputs.append(branch.send)
    return outputs
