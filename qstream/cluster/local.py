"""A Dask scheduler on this event loop, with worker processes on loopback.

Dask's LocalCluster would import the caller's script again in each worker, and lets Ctrl-C end them in mid-drain.
"""

import json
import logging
import os
import socket
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Sequence
from time import monotonic
from typing import Any

from distributed import Scheduler

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
_RESTARTS_PER_MINUTE = 5  # for each worker; beyond it, whatever ends them will not be outrun


class LocalCluster:
    def __init__(self, workers: int, warm_up: Sequence[Any], dashboard: bool) -> None:
        self._size, self._warm_up, self._dashboard = workers, warm_up, dashboard
        self._scratch = tempfile.TemporaryDirectory(prefix="qstream-", ignore_cleanup_errors=True)
        self._workers: list[subprocess.Popen[bytes]] = []
        self._restarts: deque[float] = deque(maxlen=_RESTARTS_PER_MINUTE * workers)
        self._scheduler: Scheduler | None = None
        self.address = ""
        self.dashboard_url: str | None = None

    async def start(self) -> None:
        # Without a named host, Dask's HTTP server listens on every interface.
        http = f"127.0.0.1:{8787 if self._dashboard and _is_free(8787) else 0}"
        self._scheduler = await Scheduler(
            host="127.0.0.1", port=0, dashboard=self._dashboard, dashboard_address=http, allowed_failures=10
        )
        self.address = self._scheduler.address
        if self._dashboard:
            self.dashboard_url = f"http://127.0.0.1:{self._scheduler.http_server.port}/status"
        self._workers = [self._spawn(place) for place in range(self._size)]

    @property
    def alive(self) -> bool:
        return any(worker.poll() is None for worker in self._workers)

    def replace_dead_workers(self) -> None:
        for place, worker in enumerate(self._workers):
            rested = len(self._restarts) != self._restarts.maxlen or monotonic() - self._restarts[0] > 60
            if worker.poll() is not None and rested:
                _end(worker)
                self._workers[place] = self._spawn(place)
                logging.getLogger("qstream").warning(
                    "The local worker with process id %d has died (%s). Process %d replaces it",
                    *(worker.pid, _cause(worker.returncode), self._workers[place].pid),
                )
                self._restarts.append(monotonic())

    async def close(self) -> None:
        for worker in self._workers:
            _end(worker)
        if self._scheduler:
            await self._scheduler.close()
        self._scratch.cleanup()

    def _spawn(self, place: int) -> subprocess.Popen[bytes]:
        warm_up = json.dumps(self._warm_up and [self._warm_up[0], place, *self._warm_up[1:]])
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "qstream.cluster.worker", self.address, self._scratch.name, warm_up],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=_ONE_THREAD | dict(os.environ),
            start_new_session=True,  # out of reach of the terminal's Ctrl-C
        )


def _end(worker: subprocess.Popen[bytes]) -> None:
    worker.kill()  # a worker holds nothing that is needed
    worker.communicate()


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
