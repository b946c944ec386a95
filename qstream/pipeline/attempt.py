"""One attempt at filling a folder, be that a run or an archive: what it opens, and how it resumes."""

import logging
import threading
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from qstream.cluster.client import Cluster
from qstream.concurrency import in_thread
from qstream.errors import QstreamError
from qstream.events.geometry import Geometry
from qstream.feeds.base import Feed
from qstream.feeds.streams import UnseekableFeed
from qstream.flow.context import StreamContext
from qstream.flow.credits import Credits
from qstream.legacy.layouts import earlier_layout
from qstream.notices import Notices
from qstream.payload import Layout
from qstream.pipeline.identity import Call
from qstream.pipeline.lifecycle import Lifecycle
from qstream.pipeline.stages import Stages
from qstream.pipeline.warm_up import warm_up_for
from qstream.readout.scheme import Scheme
from qstream.settings import Settings
from qstream.snapshot import FORMAT_VERSION, Snapshot
from qstream.storage.damage import Damaged
from qstream.storage.files import GEOMETRY
from qstream.storage.folder import RunFolder
from qstream.storage.store import Store
from qstream.write.detector import choose_layout, keep_layout, kept_layout

log = logging.getLogger("qstream")
Serve = Callable[[Callable[[], Snapshot]], Callable[[], None]]  # starts a server, and returns what stops it
Assemble = Callable[[StreamContext, Store], Awaitable[Stages]]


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


class Attempt(AsyncExitStack):
    """A context manager that closes all that it has opened. Its methods are called in the order of this file.

    Args:
        feed: The input, which is open and unread. It is closed here.
        settings: The call's checked settings.
        hooks: The caller's own objects.
    """

    folder: RunFolder
    call: Call

    def __init__(self, feed: Feed, settings: Settings, hooks: Hooks) -> None:
        super().__init__()
        self._feed, self._settings, self._hooks = feed, settings, hooks
        self.push_async_callback(in_thread, feed.close)

    async def open_folder(self, call: Call, kind: str = "run") -> dict[str, Any] | None:
        """Refuse a folder that holds another run. Returns the summary if this `call` has nothing to add to it."""
        self.folder = self.enter_context(closing(RunFolder(self._settings.out or call.default_folder(), kind)))
        self.call = call.in_folder(self.folder, self._settings)
        summary = await in_thread(self._finished_before)
        return summary and summary | {"out": str(self.folder.path)}

    async def start_cluster(self) -> None:
        """Start or connect to the Dask cluster, without waiting for its workers."""
        settings = self._settings
        warm_up = warm_up_for(settings, self.call.inputs.get("feed") != "archive", self.folder.kind == "run")
        self._cluster = Cluster(settings, self._hooks.security, warm_up)
        self.push_async_callback(self._cluster.close)
        await self._cluster.start()

    def begin(self, geometry: Geometry | None, layout: Layout | None = None, **facts: Any) -> Layout:
        """Describe the run in its folder, and return the layout that all of its attempts use.

        Args:
            geometry: The sensors that the user has named, if any.
            layout: The layout of a new run, if the feed has one of its own.
            facts: Further keys for settings.json.
        """
        folder, call, description = self.folder, self.call, self.folder.description or {}
        if folder.version < FORMAT_VERSION:
            log.info("This run goes on in format %d, with the columns that it began with", folder.version)
            layout, facts = earlier_layout(folder.path, description, geometry), {}
        elif folder.in_use() and (description["files"] or not description["layout"]["sensors"]):
            layout = kept_layout(folder.path, description["layout"])
        else:  # The run is new, or a repair has found its geometry.parquet lost.
            layout = layout or choose_layout(self._settings, geometry, self._feed, self._cluster.from_thread("search"))
            facts["layout"] = partial(self._keep_layout, layout)
        folder.begin(call.settings, call.inputs, **facts)
        return layout

    async def stream(self, layout: Layout, scheme: Scheme, assemble: Assemble, show: Callable[[Snapshot], None]) -> Any:
        """Run the stages that `assemble` gives in a folder that has begun, and return the summary."""
        folder, cluster, hooks, stored = self.folder, self._cluster, self._hooks, self.folder.stored_events()
        title = "Run folder" if folder.kind == "run" else "Archive"
        log.info("%s: %s%s", title, folder.path, f" (resuming after {stored:,} events)" if stored else "")
        store = self.enter_context(closing(Store(folder, layout.geometry_bits, hooks.notices, self._feed.unreadable)))
        credits = Credits(lambda: cluster.threads, store.position.events)
        context = StreamContext(self._settings, scheme, cluster, credits, hooks.notices, hooks.stop)
        self.push_async_callback(context.close)
        try:
            lifecycle = Lifecycle(await assemble(context, store), cluster, show)
            if hooks.serve:
                self.push_async_callback(in_thread, await in_thread(hooks.serve, lambda: lifecycle.status.latest))
                log.info("Dask dashboard: %s", cluster.dashboard_url)
            summary = await lifecycle.run()
        except QstreamError as error:
            error.add_note(self.what_is_kept())
            raise
        if summary["state"] == "interrupted":
            log.warning("Interrupted. %s", self.what_is_kept())
        return summary | {"out": str(folder.path)}

    def what_is_kept(self) -> str:
        """A sentence that says what an unfinished attempt has stored, and how to resume it."""
        path, found_again = self.folder.path, self._settings.out or self.call.complete
        call = "the same call" if found_again else f"the same call with --out {path}"
        return f"{self.folder.stored_events():,} events are stored in {path}, and {call} resumes the run."

    def _keep_layout(self, layout: Layout, path: Path) -> dict[str, Any]:
        kept = keep_layout(path, layout)
        if self.folder.in_use() and kept != self.folder.stored.description["layout"]:
            raise Damaged(path, GEOMETRY, "the input no longer gives the same sensors", "Restore it from a copy")
        return kept

    def _finished_before(self) -> dict[str, Any] | None:
        folder, feed, hooks, wanted = self.folder, self._feed, self._hooks, self._settings.events
        feed.state_folder = folder.path / "feed"
        folder.refuse_changes(self.call.settings, feed.is_same)
        if cursor := (folder.checkpoint() or {}).get("cursor"):
            feed.check_unchanged(cursor)
        summary, stored = folder.finished_summary(), folder.stored_events()
        if isinstance(feed, UnseekableFeed) and not feed.identified:
            if stored != wanted:  # The stream compares the stored ones as it skips them, and more may follow.
                return None
            if not feed.compare((folder.checkpoint() or {})["cursor"], hooks.stop.is_set):
                raise QstreamError(f"stopped before the input could be compared with the events in {folder.path}")
        elif feed.live and stored != wanted:
            return None
        elif feed.live and summary:
            hooks.warn(
                f"{folder.path} has had its {stored:,} events from {feed.name} since an earlier call, so nothing was "
                "read. For the events that are there now, choose another out="
            )
        if summary:
            log.info("%s is already finished, so there is nothing to run", folder.path)
            if folder.version < FORMAT_VERSION:
                log.warning("%s was made by an earlier release. To run this one, choose another --out", folder.path)
        return summary
