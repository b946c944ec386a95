"""A Dask scheduler on this event loop, with worker processes on loopback.

Dask's LocalCluster would import the caller's script again in each worker, and lets Ctrl-C end them in mid-drain.
"""

import logging
import socket
import tempfile
from collections import deque
from collections.abc import Sequence
from importlib import import_module
from time import monotonic
from typing import Any

from distributed import Scheduler
from distributed.comm import inproc
from tornado import web

from qstream.cluster.processes import WorkerProcess
from qstream.concurrency import in_thread

_HEARTBEAT_S = 2.0
_RESTARTS_PER_MINUTE = 5  # for each worker; one that dies more often will not be helped by restarting


class LocalCluster:
    """The scheduler and its workers.

    Args:
        workers: How many processes to start, each with one thread.
        warm_up: A module whose `warm_up(place, *arguments)` each worker calls first, and then the arguments.
        dashboard: Whether to serve Dask's dashboard.
    """

    def __init__(self, workers: int, warm_up: Sequence[Any], dashboard: bool) -> None:
        self._size, self._warm_up, self._dashboard = workers, warm_up, dashboard
        self._scratch = tempfile.TemporaryDirectory(prefix="qstream-", ignore_cleanup_errors=True)
        self._workers: list[WorkerProcess] = []
        self._restarts: deque[float] = deque(maxlen=_RESTARTS_PER_MINUTE * workers)
        self._scheduler: Any = None
        self.address = ""
        self.dashboard_url: str | None = None

    async def start(self) -> None:
        """Start the scheduler and the workers, without waiting for the workers."""
        for _ in range(self._size):
            self._workers.append(WorkerProcess.take())
        # Without a named host, Dask's HTTP server listens on every interface.
        http = f"127.0.0.1:{8787 if self._dashboard and _is_free(8787) else 0}"
        self._scheduler = scheduler = await _QuietScheduler(
            host="127.0.0.1", port=0, dashboard=False, dashboard_address=http, allowed_failures=10
        )
        # The client shares this process, so its messages need no socket.
        # Dask would name that address after this machine's, which it looks up by aiming a socket at a public server.
        inproc.global_manager._ip = inproc.global_manager._ip or "127.0.0.1"
        await scheduler.listen("inproc://")
        self.address = scheduler.listeners[-1].contact_address
        for place in range(self._size):
            self._begin(place)
        if self._dashboard:
            scheduler.http_application.add_application(web.Application([(".*", _FirstVisit, {"scheduler": scheduler})]))
            self.dashboard_url = f"http://127.0.0.1:{scheduler.http_server.port}/status"

    @property
    def alive(self) -> bool:
        """Whether any worker's process is."""
        return any(worker.exit_code() is None for worker in self._workers)

    def ask(self, question: str, **details: Any) -> Any:
        """The scheduler's answer to one of the questions that a client may send it."""
        return self._scheduler.handlers[question](**details)

    def replace_dead_workers(self) -> None:
        """Start a process for each that has died, unless too many have died in the last minute."""
        for place, worker in enumerate(self._workers):
            rested = len(self._restarts) != self._restarts.maxlen or monotonic() - self._restarts[0] > 60
            if (code := worker.exit_code()) is not None and rested:
                worker.close()
                self._workers[place] = WorkerProcess()
                self._begin(place)
                logging.getLogger("qstream").warning(
                    "The local worker with process id %d has died (%s). Process %d replaces it",
                    *(worker.pid, _cause(code), self._workers[place].pid),
                )
                self._restarts.append(monotonic())

    async def close(self) -> None:
        """End the workers and the scheduler."""
        for worker in self._workers:
            worker.kill()  # all at once, since each takes a moment to free its memory
        for worker in self._workers:
            worker.close()
        if self._scheduler:
            await self._scheduler.close()
        self._scratch.cleanup()

    def _begin(self, place: int) -> None:
        warm_up = self._warm_up and [self._warm_up[0], place, *self._warm_up[1:]]
        self._workers[place].begin(address=self._scheduler.address, scratch=self._scratch.name, warm_up=warm_up)


class _QuietScheduler(Scheduler):
    """Spends less of the client's time on looking after the workers."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for unused in ("idle-timeout", "no-workers-timeout"):
            self.periodic_callbacks.pop(unused, None)

    def heartbeat_worker(self, **report: Any) -> dict[str, Any]:
        return super().heartbeat_worker(**report) | {"heartbeat-interval": _HEARTBEAT_S}


class _FirstVisit(web.RequestHandler):
    """Puts Dask's dashboard in its own place. Loading Bokeh takes a second, and most runs are never looked at."""

    def initialize(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    async def get(self) -> None:
        pages, routes = (
            await in_thread(import_module, "distributed.dashboard.scheduler"),
            self._scheduler.http_application,
        )
        if self.application in routes.applications:  # else another visit was quicker
            routes.applications.remove(self.application)
            pages.connect(routes, self._scheduler.http_server, self._scheduler)
        self.redirect("/" + (self.request.uri or "").lstrip("/\\"))


def _cause(code: int) -> str:
    return f"exit code {code}" if code >= 0 else f"signal {-code}" + ", as when memory runs out" * (code == -9)


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True
