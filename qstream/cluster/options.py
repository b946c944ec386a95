"""How Dask is set up in qstream's own processes."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask.config
import distributed.config  # noqa: F401  (sets up the loggers)

_OPTIONS = {
    "distributed.admin.low-level-log-length": 0,  # else the last 1,000 messages are kept, with their arrays
    "distributed.worker.profile.enabled": False,  # its sampling takes the GIL a hundred times a second
    "distributed.admin.tick.interval": "500ms",  # 20 ms keeps an idle client busy
    "distributed.admin.large-graph-warning-threshold": "1TB",  # tasks carry their events, which only the client reads
}


@contextmanager
def quiet_dask() -> Iterator[None]:
    """What matters is raised, and told once. Dask gives some of its loggers their own level, so each is silenced."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] == "distributed"]
    levels = {log: log.level for log in map(logging.getLogger, names) if log.level}
    for log in levels:
        log.setLevel(logging.CRITICAL)
    try:
        with dask.config.set(_OPTIONS):
            yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)
