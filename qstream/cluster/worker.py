"""A local Dask worker. It reads its orders as one line of JSON on standard input, and ends when that input closes."""

import asyncio
import gc
import json
import os
import shutil
import signal
import threading
from importlib import import_module
from typing import Any, NoReturn


def work() -> NoReturn:
    """Be a worker until the parent ends."""
    # A service manager signals every process, and the parent still needs its workers to drain.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    gc.disable()  # the libraries' objects last as long as the process, so searching them for garbage is wasted time
    from qstream.cluster.options import quiet_dask

    line = b""
    while not line.endswith(b"\n"):
        line += os.read(0, 1 << 16) or os._exit(0)
    orders = json.loads(line)
    threading.Thread(target=_end_with_parent, args=[orders["scratch"]], daemon=True).start()
    with quiet_dask():
        asyncio.run(_serve(**orders))
    os._exit(0)


def _end_with_parent(scratch: str) -> None:
    # The pipe closes however the parent ends, kill -9 included.
    while os.read(0, 1):
        pass
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


async def _serve(address: str, scratch: str, warm_up: list[Any]) -> None:
    from distributed import Worker

    from qstream.cluster.compiling import report_compiling

    async with Worker(
        address, nthreads=1, memory_limit=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", local_directory=scratch
    ) as worker:
        report_compiling(worker)
        worker.executor.submit(_warm_up, *warm_up)
        await worker.finished()


def _warm_up(module: str = "", *arguments: Any) -> None:
    try:
        if module:
            import_module(module).warm_up(*arguments)
    finally:
        gc.freeze()
        gc.enable()


if __name__ == "__main__":
    work()
