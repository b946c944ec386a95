"""Ways to start quickly that change the whole process, and so are for the command and not for the Python API."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from qstream.settings import Settings

# What both the client and the workers load in every run.
_SHARED_MODULES = ("qstream.cluster.worker", "qstream.api.streaming")
_owns_process = False


def take_over_process() -> None:
    """Declare that no other program runs in this process. It must come before any large library is loaded."""
    global _owns_process
    _owns_process = True
    # The client's arrays are small, and spinning BLAS threads would take cores from the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator keeps what each thread has freed, and its idle thread would rule out forking.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")


@contextmanager
def quick_start(settings: Settings) -> Iterator[None]:
    """Surrounds a call that starts a stream with these `settings`. Call `started` once the stream runs."""
    from qstream.cluster.processes import forked_workers

    # The libraries' objects last as long as the process, and searching them for garbage takes a sixth of the start.
    gc.disable()
    try:
        workers = 0
        if _owns_process and not settings.classifier:
            _keep_arrow_from_loading_pandas()
        if _owns_process and not settings.scheduler:
            for name in _SHARED_MODULES:
                import_module(name)
            import_module("qstream.jit.dispatch").load_runtime()
            workers = settings.workers or import_module("dask.system").CPU_COUNT
        with forked_workers(workers):
            yield
    finally:
        started()


def started() -> None:
    """Turn garbage collection on again, but leave out the objects that exist by now."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()


def _keep_arrow_from_loading_pandas() -> None:
    """Arrow looks once for pandas, in case it is handed a data frame. Only a user's own code could hand it one."""
    import pyarrow as pa

    sys.meta_path.insert(0, hiding := _NoPandas())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(hiding)


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
