"""The processes of local workers: forked from the command where that is safe, and otherwise started afresh.

Forking spares each worker a second of imports. It is safe only in a process that has no other thread and none of a
user's state, so the Python API never forks.
"""

import json
import logging
import os
import signal
import subprocess
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
_spares: list["WorkerProcess"] = []


class WorkerProcess:
    """A process that runs `qstream.cluster.worker`. It waits for `begin`."""

    def __init__(self, fork: bool = False) -> None:
        reading, self._orders = os.pipe()
        self._started: subprocess.Popen[bytes] | None = None
        self._code: int | None = None
        try:
            if fork:
                self.pid = os.fork() or _become_worker(reading)
            else:
                self._started = subprocess.Popen(
                    [sys.executable, "-P", "-m", "qstream.cluster.worker"],
                    stdin=reading,
                    stdout=subprocess.DEVNULL,
                    env=_ONE_THREAD | dict(os.environ),
                    start_new_session=True,  # out of reach of the terminal's Ctrl-C
                )
                self.pid = self._started.pid
        finally:
            os.close(reading)

    @classmethod
    def take(cls) -> "WorkerProcess":
        """One that `forked_workers` has made ready, or else a new one."""
        return _spares.pop(0) if _spares else cls()

    def begin(self, **orders: Any) -> None:
        """Tell it where to work."""
        with suppress(BrokenPipeError):  # it has died, which `exit_code` tells
            os.write(self._orders, json.dumps(orders).encode() + b"\n")

    def exit_code(self, wait: bool = False) -> int | None:
        """None while it lives, and the negated number of a signal that has ended it."""
        if self._started:
            return self._started.wait() if wait else self._started.poll()
        if self._code is None:
            try:
                pid, status = os.waitpid(self.pid, 0 if wait else os.WNOHANG)
                self._code = os.waitstatus_to_exitcode(status) if pid else None
            except ChildProcessError:  # whatever started the command ignores SIGCHLD, so no code is kept
                self._code = 0
        return self._code

    def kill(self) -> None:
        """Ask nothing of it, since it holds nothing that is needed."""
        if self.exit_code() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def close(self) -> None:
        """End it, and wait until it has gone."""
        self.kill()
        self.exit_code(wait=True)
        if self._orders >= 0:
            os.close(self._orders)
            self._orders = -1


@contextmanager
def forked_workers(count: int) -> Iterator[None]:
    """Fork `count` workers for the next local cluster, unless this process has other threads or cannot tell."""
    try:
        while len(_spares) < count and _has_one_thread():
            _spares.append(WorkerProcess(fork=True))
        yield
    finally:
        while _spares:
            _spares.pop().close()


def _has_one_thread() -> bool:
    """The system is asked, because Python does not know of the threads that libraries start."""
    try:
        return len(list(Path("/proc/self/task").iterdir())) == 1
    except OSError:
        return False


def _become_worker(orders: int) -> NoReturn:
    try:
        from qstream.cluster.worker import work

        os.setsid()
        os.dup2(orders, 0)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        # A worker must not hold the pipe whose closing ends it or another worker, nor the run's input.
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in [int(path.name) for path in Path("/proc/self/fd").iterdir()]:
            if descriptor > 2:
                os.dup2(nowhere, descriptor)  # closing would free a number that an inherited object may close again
        os.environ.update(_ONE_THREAD | dict(os.environ))
        logging.getLogger("qstream").handlers.clear()
        work()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)
