"""Opening what a run needs, in the order that refuses a bad call soonest, and closing it again."""

import importlib
import logging
import threading
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from qstream.analyse.committing import Output
from qstream.analyse.rescoring import compare_classifier
from qstream.classify import Classifier, open_classifier
from qstream.cluster.client import Cluster
from qstream.concurrency import SerialExecutor, in_thread
from qstream.errors import InputError, QstreamError
from qstream.events.geometry import Geometry
from qstream.feeds.base import Feed
from qstream.feeds.streams import UnseekableFeed
from qstream.flow.context import StreamContext
from qstream.flow.credits import Credits
from qstream.notices import Notices
from qstream.outputs.branch import Branch
from qstream.outputs.outbox import Outbox
from qstream.outputs.publishers import check_target
from qstream.payload import Layout, open_layout
from qstream.pipeline.assembly import Equipment, assemble
from qstream.pipeline.identity import Call
from qstream.pipeline.lifecycle import Lifecycle
from qstream.quantum.backend import Backend, Hardware
from qstream.readout.base import Readout
from qstream.readout.scheme import Scheme
from qstream.settings import Settings
from qstream.snapshot import FORMAT_VERSION, Snapshot
from qstream.storage.folder import RunFolder
from qstream.storage.store import Store
from qstream.write.detector import keep_geometry, kept_geometry, search_for_sensors

log = logging.getLogger("qstream")
Serve = Callable[[Callable[[], Snapshot]], Callable[[], None]]  # starts a server on snapshots, and returns its stop


@dataclass(frozen=True)
class Hooks:
    """The caller's own objects."""

    stop: threading.Event = field(default_factory=threading.Event)  # set to drain the stream
    show: Callable[[Snapshot], None] = lambda snapshot: None  # called twice a second
    serve: Serve | None = None
    classifier: Any = None
    branch: Callable[[Any], Any] | None = None  # gets the streamz stream of committed rows
    warn: Callable[[str], None] = log.warning  # gets what could not be checked about the call
    security: Any = None  # a `distributed.Security` for `settings.scheduler`, in the place of the TLS files
    notices: Notices = field(default_factory=Notices)  # the run's warnings, which the feed was opened with


async def launch(feed: Feed, geometry: Geometry | None, settings: Settings, hooks: Hooks) -> dict[str, Any]:
    """Run or resume a stream.

    Args:
        feed: Open and unread. It is closed here.
        geometry: The sensors that the user has named, if any.
        settings: Checked.
        hooks: The caller's own objects.

    Returns:
        The summary of a finished or an interrupted run, with the folder's path under "out".
    """
    async with AsyncExitStack() as opened:
        opened.push_async_callback(in_thread, feed.close)
        if settings.publish:
            check_target(settings.publish)
            if settings.publish != "-" and settings.publish.rstrip("/") == feed.name:
                raise InputError(f"--publish {feed.name} is the feed, so every row would come back: name another topic")
        classifier = open_classifier(settings, hooks.classifier, hooks.notices)
        branch = (
            opened.enter_context(closing(await in_thread(Branch, hooks.branch))) if hooks.branch is not None else None
        )
        call = await in_thread(Call.of, settings, geometry, feed, classifier)
        folder = opened.enter_context(closing(RunFolder(settings.out or call.default_folder())))
        call = call.in_folder(folder, settings)
        stored, resumes = folder.stored_events(), bool(settings.out or call.complete)
        if summary := await in_thread(_finished_before, folder, call, feed, classifier, settings, hooks):
            await _catch_up(settings, folder, branch, opened, hooks.stop, finished=True)
            if branch:
                await in_thread(branch.finish)
            return summary | {"out": str(folder.path)}

        if stored:
            folder.journal.upgrade()
            classifier.restore(folder.journal.classifier_state() or b"")

        def show(snapshot: Snapshot) -> None:
            hooks.show(snapshot)
            if branch and snapshot["state"] == "running":
                branch.check()

        cluster = Cluster(settings, hooks.security, ("qstream.pipeline.warm_up", settings.qubits, settings.effort))
        opened.push_async_callback(cluster.close)
        await cluster.start()
        await _lasting_lane()(importlib.import_module, "qiskit")
        backend, readout = await in_thread(_open_backend, settings, call.settings["readout"])
        if isinstance(backend, Hardware):
            opened.push_async_callback(in_thread, backend.close)
            log.info("Billing %s, for at most %g QPU seconds", backend.instance, settings.max_qpu_seconds)

        layout = await in_thread(_begin, folder, call, feed, geometry, settings)
        log.info("Run folder: %s%s", folder.path, f" (resuming after {stored:,} events)" if stored else "")
        store = opened.enter_context(closing(Store(folder, layout.geometry_bits, hooks.notices, feed.unreadable)))
        try:
            outputs = await _catch_up(settings, folder, branch, opened, hooks.stop, finished=False)
            scheme = Scheme.of(replace(settings, readout=readout.name), folder.version)
            credits = Credits(lambda: cluster.threads, store.position.events)
            context = StreamContext(settings, scheme, cluster, credits, hooks.notices, hooks.stop)
            opened.push_async_callback(context.close)
            equipment = Equipment(feed, layout, backend, readout, classifier, store, outputs)
            stream = Lifecycle(assemble(context, equipment), cluster, show)
            if hooks.serve:
                opened.push_async_callback(in_thread, await in_thread(hooks.serve, lambda: stream.status.latest))
                log.info("Dask dashboard: %s", cluster.dashboard_url)
            summary = await stream.run()
            if branch:
                await in_thread(branch.finish)
        except QstreamError as error:
            error.add_note(_what_is_kept(store.position.events, folder.path, resumes))
            raise
        if summary["state"] == "interrupted":
            log.warning("Interrupted. %s", _what_is_kept(store.position.events, folder.path, resumes))
        return summary | {"out": str(folder.path)}


def _finished_before(
    folder: RunFolder, call: Call, feed: Feed, classifier: Classifier, settings: Settings, hooks: Hooks
) -> dict[str, Any] | None:
    """Refuse a folder that holds another run. Returns the summary if this call has nothing to add to it."""
    folder.refuse_changes(call.settings, call.inputs)
    summary, stored = folder.finished_summary(), folder.stored_events()
    if stored:
        compare_classifier(classifier, folder.path, hooks.warn)
    if isinstance(feed, UnseekableFeed) and not feed.identified:
        if stored != settings.events:  # the stream compares the stored ones as it skips them, and more may follow
            return None
        if not feed.compare((folder.checkpoint() or {})["cursor"], hooks.stop.is_set):
            raise QstreamError(f"stopped before the input could be compared with the events in {folder.path}")
    elif feed.live and stored != settings.events:
        return None
    elif feed.live and summary:
        hooks.warn(
            f"{folder.path} has had its {stored:,} events from {feed.name} since an earlier call, so nothing was read. "
            "For the events that are there now, choose another out="
        )
    if summary:
        log.info("%s is already finished, so there is nothing to run", folder.path)
        if folder.version < FORMAT_VERSION:
            log.warning("%s was made by an earlier release. To run this one, choose another --out", folder.path)
    return summary


def _begin(folder: RunFolder, call: Call, feed: Feed, geometry: Geometry | None, settings: Settings) -> Layout:
    """Describe the run in its folder, and return the layout that all of its attempts use."""
    if folder.in_use():
        digest = (folder.description or {}).get("found_geometry")
        found = kept_geometry(folder.path, digest) if digest else None
    else:
        found = search_for_sensors(feed, geometry, settings)
    folder.begin(call.settings, call.inputs, found.digest if found else None)
    if not folder.in_use() and (known := geometry or found):
        keep_geometry(folder.path, known)
    if folder.version < FORMAT_VERSION:
        log.info("This run goes on in format %d, which has no first_time and no source_id", folder.version)
    feed.state_folder = folder.path / "feed"
    return open_layout(settings.payload, geometry, folder.version, found)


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
    if settings.publish or branch:
        folder.journal.upgrade()
    if settings.publish:
        outbox = await in_thread(Outbox, settings.publish, settings.kafka, folder)
        opened.push_async_callback(in_thread, outbox.close)
        if await in_thread(outbox.send_owed, stop.is_set):
            outputs.append(outbox.send)
    if branch is not None and await in_thread(branch.send_owed, folder, finished, stop.is_set):
        outputs.append(branch.send)
    return outputs


def _what_is_kept(events: int, folder: Path, resumes: bool) -> str:
    call = "the same call" if resumes else f"the same call with --out {folder}"
    return f"{events:,} events are stored in {folder}, and {call} resumes the run."


@cache
def _lasting_lane() -> SerialExecutor:
    """Qiskit's allocator (mimalloc) crashes the process once the thread that loaded it has ended."""
    return SerialExecutor("imports")


def _open_backend(settings: Settings, readout: str) -> tuple[Backend, Readout]:
    from qstream.quantum.backends import open_backend
    from qstream.readout.choice import open_readout

    backend = open_backend(settings.backend, settings.qubits, settings.shots, settings.rep_delay)
    return backend, open_readout(readout, backend, settings.shots)
