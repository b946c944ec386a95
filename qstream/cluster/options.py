"""How Dask is set up in qstream's own processes."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask.config
import distributed.config  # noqa: F401  (sets up the loggers)

_OPTIONS = {
    "distributed.admin.low-level-log-length": 0,  # else the last 1,000 messages are kept, with their arrays
    "distributed.worker.profile.enabled": False,  # its sampling takes the GIL a hundred times per second
    # At Dask's own intervals, these checks would take more of the client's time than its tasks do.
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.client.scheduler-info-interval": "60s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.http.routes": [],  # nothing visits a local worker's pages
}
_lock, _undo = threading.Lock(), ExitStack()
_runs = 0


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Silence Dask's logs, since what matters is raised. Of overlapping runs, the last to end restores them."""
    global _runs
    with _lock:
        if not _runs:
            _undo.enter_context(dask.config.set(_OPTIONS))
            # Dask gives some of its loggers their own level.
            names = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] == "distributed"]
            for log in map(logging.getLogger, names):
                if log.level:
                    _undo.callback(log.setLevel, log.level)
                    log.setLevel(logging.CRITICAL)
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _undo.close()
