"""How Dask is set up in qstream's own processes."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask.config

_OPTIONS = {
    "distributed.admin.low-level-log-length": 0,  # else the last 1,000 messages are kept, with their arrays
    "distributed.worker.profile.enabled": False,  # its sampling takes the GIL a hundred times a second
}


@contextmanager
def quiet_dask() -> Iterator[None]:
    log = logging.getLogger("distributed")
    level = log.level
    log.setLevel(logging.CRITICAL)  # what matters is raised, and told once
    try:
        with dask.config.set(_OPTIONS):
            yield
    finally:
        log.setLevel(level)
