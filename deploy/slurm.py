"""Run a qstream command on Dask workers that SLURM starts.

    python deploy/slurm.py --interface ib0 --jobs 4 --cores 16 -- replay events.parquet --out run1

Each job is replaced shortly before its walltime, or when it ends early, for as long as the command runs.

The scheduler must listen where the nodes can reach it, so the interface has to be named, and all traffic uses TLS with
a throwaway certificate. Its files lie in a private folder under the working directory, which the nodes must share.
"""

import argparse
import itertools
import math
import re
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from distributed import Security
from distributed.utils import get_ip_interface

from qstream.cluster.options import quiet_dask
from qstream.errors import InputError, QstreamError, import_extra

HANDOVER_S = 300.0  # a successor is queued this long before a job's end, or a quarter of the walltime if that is less
MOST_FAILED_STARTS = 3  # for each of --jobs, with no worker connecting in between
_TICK_S, _SLOWEST_POLL_S, _COMMAND_S, _LEAVE_S = 0.2, 30.0, 120.0, 5.0
_USUAL_REASONS = {"None", "Priority", "Resources"}
_WORKER_ENVIRONMENT = "OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH=0"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--interface", default="lo", help="the network that the nodes share (default: loopback)")
    parser.add_argument("--jobs", type=int, default=2, help="SLURM jobs")
    parser.add_argument("--cores", type=int, default=16, help="workers in each job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--dry-run", action="store_true", help="print the job script, and submit nothing")
    parser.add_argument("command", nargs="+", help="after --: what follows `qstream`")
    arguments = parser.parse_args()
    if min(arguments.jobs, arguments.cores) < 1:
        parser.error("--jobs and --cores must be 1 or more")
    try:
        get_ip_interface(arguments.interface)
    except ValueError as error:
        parser.error(f"--interface: {error}")
    return arguments


def say(message: object) -> None:
    with suppress(OSError):  # the terminal may be gone
        print(f"slurm.py: {message}", file=sys.stderr, flush=True)


def slurm(*command: str) -> str:
    """A SLURM command's output. It runs in a session of its own, so that Ctrl-C cannot cut a submission short."""
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_COMMAND_S, start_new_session=True
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"cannot run {command[0]} ({error}). Start this on a SLURM login node") from None
    if done.returncode:
        raise InputError(f"{command[0]} failed: {' '.join(done.stderr.decode(errors='replace').split())}")
    return done.stdout.decode(errors="replace")


def seconds(duration: str) -> float:
    """squeue's [[days-]hours:]minutes:seconds. It calls the time left INVALID once it is past."""
    if not duration[0].isdigit():
        return 0.0 if duration == "INVALID" else math.inf
    return sum(int(part) * unit for part, unit in zip(re.split("[-:]", duration)[::-1], (1, 60, 3600, 86400)))


class QueuedJob(NamedTuple):
    handover_in_s: float
    waiting_for: str | None


class Jobs:
    """Keeps some number of jobs queued or running. dask-jobqueue neither replaces a job nor reports a refused one."""

    def __init__(self, name: str, count: int, script_of: Callable[[str], Path]) -> None:
        self._name, self._count, self._script_of = name, count, script_of
        self._worker_names = (f"{name}-{number:06}" for number in itertools.count())
        self._submitted: dict[str, str] = {}  # by job id, what its workers' names start with
        self._connected: set[str] = set()
        self._workers: set[str] = set()
        self._failed_starts = 0
        self._told: set[str] = set()
        self._poll_s, self._poll_at = 1.0, 0.0

    def submit(self) -> None:
        worker_name = next(self._worker_names)
        try:
            answer = slurm("sbatch", str(self._script_of(worker_name)))
        except InputError as error:
            raise InputError(f"{error}. Check --queue, --account, --cores and --walltime") from None
        if not (job := re.search(r"(?:batch job |^)(\d+)", answer, re.MULTILINE)):
            raise InputError(f"sbatch named no job: {answer.strip()}")
        self._submitted[job[1]] = worker_name

    def tend(self, workers: set[str]) -> None:
        """Call often. SLURM is asked at once when the workers change, and less and less often after that."""
        if workers != self._workers:
            self._failed_starts = 0 if workers - self._workers else self._failed_starts
            self._workers, self._poll_s, self._poll_at = workers, 1.0, 0.0
            self._connected |= {job for job, name in self._submitted.items() if any(name in w for w in workers)}
        if time.monotonic() < self._poll_at:
            return
        self._poll_s = min(1.5 * self._poll_s, _SLOWEST_POLL_S)
        self._poll_at = time.monotonic() + self._poll_s
        try:
            queue = self._queue()
        except InputError as error:  # running jobs outlast a controller's restart
            return self._tell_once(str(error))
        for job in self._submitted.keys() - queue.keys():
            self._forget(job)
        for reason in {job.waiting_for for job in queue.values() if job.waiting_for} - _USUAL_REASONS:
            self._tell_once(f"a job is waiting in the queue: {reason}")
        lasting = [job.handover_in_s for job in queue.values() if job.handover_in_s > 0]
        self._poll_at = min(self._poll_at, time.monotonic() + min(lasting, default=math.inf))
        try:
            for _ in range(self._count - len(lasting)):
                self.submit()
        except InputError as error:
            if not self._submitted:
                raise
            self._tell_once(f"{error}. Going on with the jobs that are left, and trying again")

    def close(self) -> None:
        jobs = set(self._submitted)
        with suppress(InputError):
            jobs |= set(self._queue())  # an sbatch that timed out may have made one all the same
        for job in sorted(jobs):
            try:
                slurm("scancel", job)
            except InputError as error:
                say(f"{error}. Job {job} may be left: scancel --name {self._name}")
        deadline = time.monotonic() + _LEAVE_S
        with suppress(InputError):
            while jobs and self._queue() and time.monotonic() < deadline:
                time.sleep(0.5)

    def _queue(self) -> dict[str, QueuedJob]:
        jobs = {}
        for line in slurm(
            "squeue", "--noheader", "--all", f"--name={self._name}", "--format=%i %t %l %L %r"
        ).splitlines():
            job, state, walltime, left, reason = line.split(maxsplit=4)
            handover_in_s = seconds(left) - min(HANDOVER_S, seconds(walltime) / 4)
            jobs[job] = QueuedJob(math.inf, reason) if state == "PD" else QueuedJob(handover_in_s, None)
        return jobs

    def _forget(self, job: str) -> None:
        del self._submitted[job]
        self._failed_starts += job not in self._connected
        self._connected.discard(job)
        if self._failed_starts >= MOST_FAILED_STARTS * self._count:
            log, last_words = Path(f"slurm-{job}.out"), ""
            with suppress(OSError, IndexError):
                last_words = f" {log} ends with: {log.read_text(errors='replace').strip().splitlines()[-1]}"
            raise QstreamError(
                f"{self._failed_starts} jobs in a row ended before a worker connected. Check that the nodes have "
                f"this --interface, this Python and this folder.{last_words}"
            )

    def _tell_once(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            say(message)


def throwaway_security(folder: Path) -> tuple[Security, list[str]]:
    """Credentials for the cluster, and the flags that hand them to qstream."""
    made = Security.temporary()
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(made.tls_client_cert)
    key.write_text(made.tls_client_key)
    files = {"cert": str(certificate), "key": str(key)}
    roles = {f"tls_{role}_{kind}": files[kind] for role in ("client", "scheduler", "worker") for kind in files}
    flags = [f"--tls-ca-file={certificate}", f"--tls-cert={certificate}", f"--tls-key={key}"]
    return Security(require_encryption=True, tls_ca_file=str(certificate), **roles), flags


def stream_on(jobs: Jobs, count: int, scheduler: Any, command: list[str]) -> int:
    """Submit the first jobs, run the command to its end, and return its exit code."""
    stream, signals = None, []

    def pass_on(number: int, _frame: Any) -> None:  # the stream drains first, and only then do the workers go
        signals.append(number)
        if stream:
            stream.send_signal(signal.SIGTERM if number == signal.SIGHUP else number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, pass_on)
    for _ in range(count):
        jobs.submit()
        if signals:
            return 130
    stream = subprocess.Popen(command)
    with stream:
        try:
            while stream.poll() is None:
                if not signals:
                    jobs.tend({str(worker.name) for worker in list(scheduler.workers.values())})
                time.sleep(_TICK_S)
        finally:
            stream.terminate()
    if stream.returncode < 0:  # a signal that came before the stream had its handlers, or a kill
        return 130 if signals else 128 - stream.returncode
    return stream.returncode


def main() -> int:
    arguments, name = parse_arguments(), f"qstream-{secrets.token_hex(4)}"
    jobqueue = import_extra("dask_jobqueue", "slurm", "The SLURM launcher")
    with tempfile.TemporaryDirectory(prefix=".qstream-tls-", dir=Path.cwd()) as folder, quiet_dask():
        security, tls_flags = throwaway_security(Path(folder))
        with jobqueue.SLURMCluster(
            job_name=name,
            cores=arguments.cores,
            processes=arguments.cores,
            memory=f"{arguments.cores}GiB",
            walltime=arguments.walltime,
            queue=arguments.queue,
            account=arguments.account,
            interface=arguments.interface,
            protocol="tls://",
            security=security,
            job_script_prologue=[f"export {_WORKER_ENVIRONMENT}"],
            worker_extra_args=["--no-dashboard", "--dashboard-address=127.0.0.1:0"],
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
        ) as cluster:
            if arguments.dry_run:
                print(cluster.job_script())
                return 0

            def script_of(worker_name: str) -> Path:
                script = Path(folder) / "job.sh"
                script.write_text(cluster.job_script().replace("dummy-name", worker_name))
                return script

            # The queue may be long. The user's own flags come later, and so win.
            ours = [f"--scheduler={cluster.scheduler_address}", "--worker-timeout=86400", *tls_flags]
            command = [sys.executable, "-m", "qstream", arguments.command[0], *ours, *arguments.command[1:]]
            with closing(Jobs(name, arguments.jobs, script_of)) as jobs:
                return stream_on(jobs, arguments.jobs, cluster.scheduler, command)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except QstreamError as error:
        say(error)
        sys.exit(2 if isinstance(error, InputError) else 1)
