"""How local workers start, and what a run loads."""

import re
import signal
import threading
from urllib.request import urlopen

import psutil

from qstream.cluster.processes import WorkerProcess, forked_workers
from tests.harness import start, stored, until


def test_the_command_forks_workers_that_end_with_it_and_dasks_dashboard_loads_when_visited(tmp_path):
    flags = ("--selection=paper", "--rate=20", "--batch-age=0.5", "--workers=2", "--dashboard-port=0")
    with start("run", *flags, "--out", tmp_path) as stream:
        stream.until(lambda: stored(tmp_path))
        workers = stream.children()
        assert [worker.cmdline() for worker in workers] == [psutil.Process(stream.popen.pid).cmdline()] * 2
        assert not [file for worker in workers for file in worker.open_files() if file.path.startswith(str(tmp_path))]
        with urlopen(re.search(r"Dask dashboard: (\S+)", stream.err)[1]) as page:
            assert page.url.endswith("/status") and b"Bokeh" in page.read()
        stream.signal(signal.SIGKILL)
    until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers))


def test_a_process_with_another_thread_is_never_forked():
    done = threading.Event()
    threading.Thread(target=done.wait, daemon=True).start()
    with forked_workers(1):
        worker = WorkerProcess.take()
    try:
        assert until(psutil.Process(worker.pid).cmdline)[-1] == "qstream.cluster.worker"
    finally:
        done.set()
        worker.close()
