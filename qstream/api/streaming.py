"""The calls that run a stream, for scripts and notebooks: `run`, `replay`, `encode` and `decode`."""

import logging
import threading
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from distributed import Client
from streamz import Stream

from qstream.api.background import on_own_loop
from qstream.api.joining import one_folder
from qstream.api.keywords import takes_settings
from qstream.api.options import DecodeOptions, EncodeOptions, ReplayOptions, RunOptions
from qstream.api.progress import Progress
from qstream.api.warning import warn_of_losses, warner
from qstream.codec import check_qubits
from qstream.errors import InputError
from qstream.events.geometry import Geometry
from qstream.feeds.base import Feed
from qstream.feeds.objects.inlet import Inlet
from qstream.feeds.opening import PathName, open_stream
from qstream.notices import Notices
from qstream.pipeline.archiving import write_archive
from qstream.pipeline.attempt import Hooks
from qstream.pipeline.inputs import open_input
from qstream.pipeline.launch import launch
from qstream.pipeline.recorded import RecordFeed
from qstream.settings import Settings
from qstream.snapshot import Snapshot

log = logging.getLogger("qstream")
Summary = dict[str, Any]


@takes_settings(dashboard=False)
def run(
    feed: Any = "sim",
    *,
    classifier: Any = None,
    branch: Callable[[Stream], Any] | None = None,
    client: Client | None = None,
    stop: threading.Event | None = None,
    on_snapshot: Callable[[Snapshot], None] | None = None,
    progress: bool | None = None,
    **settings: Unpack[RunOptions],
) -> Summary:
    """Stream events through quantum states into a run folder. Ctrl-C drains the stream, and is then raised again.

    >>> hits = qstream.simulate(20, selection="paper", library="pandas")
    >>> qstream.run(hits, effort="fast")["events"]["ok"]
    20

    Args:
        feed: A table (pandas, Arrow, Awkward, Dask), an `EventBatch`, an iterable of these or of single events, or a
            streamz `Stream`, which `stop()` on its source ends. Or a name: "sim", a folder to watch, "-" or
            "kafka://host:port/topic".
        classifier: Your own model, with `score(events)`, in the place of the built-in one.
        branch: Is called once with a streamz `Stream` that emits each commit's rows as a `pyarrow.Table`.
        client: Your own Dask client, whose cluster then does the work. It is left open.
        stop: Setting it drains the stream, and the call returns with the state "interrupted".
        on_snapshot: Is called twice a second with what the dashboard shows. It must return quickly.
        progress: Whether to show progress (default: in a notebook).

    Returns:
        The run's summary.json, with its folder under "out".

    Raises:
        InputError: A bad call, or an input that cannot be read at all.
        QstreamError: The run failed. What was stored is kept, and the message says how to resume.

    Warns:
        QstreamWarning: Events were rejected, a file was unreadable, or something was assumed.
    """
    hooks = Hooks(classifier=classifier, branch=branch)
    stream = partial(_stream, launch, dict(settings), hooks, client, stop, on_snapshot, progress)
    if not isinstance(feed, Stream):
        return stream(partial(open_stream, feed))
    with closing(Inlet(feed)) as inlet:  # first of all, since the caller may be emitting already
        if inlet.missed_items:
            warner()("The stream has emitted before this call began to listen. Those events are not in the run")
        return stream(partial(open_stream, inlet))


@takes_settings(dashboard=False)
def replay(
    paths: PathName | Iterable[PathName],
    *,
    classifier: Any = None,
    branch: Callable[[Stream], Any] | None = None,
    client: Client | None = None,
    stop: threading.Event | None = None,
    on_snapshot: Callable[[Snapshot], None] | None = None,
    progress: bool | None = None,
    **settings: Unpack[ReplayOptions],
) -> Summary:
    """Do what `run` does with files of events, or with the states of an archive that `encode` has written.

    >>> qstream.replay("events.parquet", keep="truth", record=True, out="run1")["events"]["ok"]
    100

    Args:
        paths: Files, folders or globs. Their formats are recognised by content. Or one archive.
        classifier, branch, client, stop, on_snapshot, progress: As for `run`.

    Returns:
        The run's summary.json, with its folder under "out".
    """
    hooks, open_feed = Hooks(classifier=classifier, branch=branch), partial(open_input, paths, named=settings)
    return _stream(launch, dict(settings), hooks, client, stop, on_snapshot, progress, open_feed)


@takes_settings()
def encode(
    paths: Any,
    *,
    client: Client | None = None,
    stop: threading.Event | None = None,
    on_snapshot: Callable[[Snapshot], None] | None = None,
    progress: bool | None = None,
    **settings: Unpack[EncodeOptions],
) -> Summary:
    """Write events as an archive of states, which `replay` can measure any number of times. It needs no backend.

    >>> summary = qstream.encode("events.parquet", out="archive")
    >>> qstream.replay("archive", event=7, out="one")["events"]["ok"]
    1

    Args:
        paths: Files, folders or globs; or a table, an `EventBatch` or a finite iterable, as for `run`.
        client, stop, on_snapshot, progress: As for `run`.

    Returns:
        The archive's summary.json, with its folder under "out".
    """
    if settings.get("out") is None:
        raise InputError("say where the archive goes: add --out DIR")
    values, open_feed = {**settings, "dashboard": False}, partial(open_input, paths, named=None)
    return _stream(write_archive, values, Hooks(), client, stop, on_snapshot, progress, open_feed)


@takes_settings(dashboard=False)
def decode(
    run: PathName | Mapping[str, Any],
    *,
    without_patch: int | Iterable[int] = (),
    classifier: Any = None,
    branch: Callable[[Stream], Any] | None = None,
    client: Client | None = None,
    stop: threading.Event | None = None,
    on_snapshot: Callable[[Snapshot], None] | None = None,
    progress: bool | None = None,
    **settings: Unpack[DecodeOptions],
) -> Summary:
    """Get a run's events from the raw bits in its record again. Nothing is measured, and no prepared value is read.

    >>> qstream.decode("run1", out="decoded")["events"]["ok"]
    100

    Args:
        run: The folder of a run that keeps a record, or its summary.
        without_patch: The number of a patch whose shots are left out, or a list of them.
        classifier, branch, client, stop, on_snapshot, progress: As for `run`.

    Returns:
        The new run's summary.json, with its folder under "out".
    """

    def open_feed(checked: Settings, notices: Notices) -> tuple[Feed, None]:
        return RecordFeed(one_folder(run, "decode"), without_patch, checked, settings.get("learning"), notices), None

    hooks = Hooks(classifier=classifier, branch=branch)
    return _stream(launch, dict(settings), hooks, client, stop, on_snapshot, progress, open_feed)


def _stream(
    start: Callable[[Feed, Geometry | None, Settings, Hooks], Coroutine[Any, Any, Summary]],
    values: dict[str, Any],
    hooks: Hooks,
    client: Client | None,
    stop: threading.Event | None,
    on_snapshot: Callable[[Snapshot], None] | None,
    progress: bool | None,
    open_feed: Callable[[Settings, Notices], tuple[Feed, Geometry | None]],
) -> Summary:
    if isinstance(values.get("scheduler"), Client) and client is None:
        client = values.pop("scheduler")
    settings = Settings.of(values if client is None else values | {"scheduler": _address_of(client, values)})
    settings.check_together()
    check_qubits(settings.qubits)
    stop, warn = stop or threading.Event(), warner()
    with Progress(progress) as display:

        def show(snapshot: Snapshot) -> None:
            display.snapshot = snapshot
            if on_snapshot:
                on_snapshot(snapshot)

        serve = partial(_serve_dashboard, settings) if settings.dashboard else None
        hooks = replace(hooks, stop=stop, show=show, serve=serve, warn=warn, security=client and client.security)
        work = start(*open_feed(settings, hooks.notices), settings, hooks)
        display.summary = summary = on_own_loop(work, stop, lambda: display.snapshot is not None, display.refresh)
    warn_of_losses(summary, warn)
    return summary


def _address_of(client: Client, values: dict[str, Any]) -> str:
    if not isinstance(client, Client):
        raise InputError(f"client= takes a distributed.Client, not {client!r}. An address goes in scheduler=")
    if rivals := [name for name in ("workers", "scheduler", "tls_ca_file") if values.get(name) is not None]:
        raise InputError(f"client= and {rivals[0]}= both choose the cluster: give only one")
    if client.status != "running":
        raise InputError(f"client= needs a running Dask client, and this one is {client.status}")
    if client.asynchronous:
        raise InputError("client= needs the event loop that this call would block: use `await asyncio.to_thread(...)`")
    return client.scheduler.address


def _serve_dashboard(settings: Settings, snapshot: Callable[[], Snapshot]) -> Callable[[], None]:
    from qstream.dashboard.server import Dashboard

    dashboard = Dashboard(snapshot, settings.dashboard_host, settings.dashboard_port)
    # Whoever asks for a dashboard needs its address, also where logging was never set up.
    log.log(logging.INFO if log.isEnabledFor(logging.INFO) else logging.WARNING, "Dashboard: %s", dashboard.start())
    return dashboard.stop
