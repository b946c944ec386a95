"""Runs the qstream command, of this checkout or of another commit, and watches its processes."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parents[1]
QSTREAM = ("-m", "qstream")


@dataclass
class Watched:
    """The client is the command's own process, with Dask's scheduler in it."""

    snapshot: dict[str, Any] = field(default_factory=dict)
    wall_s: float = 0.0  # the time from the command's start to its exit
    client_cpu_s: float = 0.0
    workers_cpu_s: float = 0.0
    written_mb: float = 0.0  # what the client wrote to disk
    folder_mb: float = 0.0
    memory: list[tuple[int, float, float]] = field(default_factory=list)  # stored events, client MB, workers' MB

    @property
    def totals(self) -> dict[str, Any]:
        return self.snapshot["totals"]

    @property
    def events(self) -> int:
        return self.totals["events"]["ok"]


@dataclass(frozen=True)
class Version:
    """A version of qstream, with a cache of its own that is empty at first."""

    name: str
    folder: Path
    scratch: Path

    def watch(self, *arguments: object, program: Sequence[object] = QSTREAM, sample: bool = False) -> Watched:
        """Run the `program` with these `arguments` and an `--out`. With `sample`, its memory is followed too."""
        run, out, cache = Watched(), Path(tempfile.mkdtemp(dir=self.scratch)), str(self.scratch / "cache")
        command = [sys.executable, "-P", *map(str, [*program, *arguments, "--out", out])]
        env = os.environ | {"PYTHONPATH": str(self.folder), "QSTREAM_CACHE": cache, "NUMBA_CACHE_DIR": cache}
        env.pop("PYTHONDONTWRITEBYTECODE", None)
        with tempfile.TemporaryFile("w+") as log:
            began, ended = time.monotonic(), threading.Event()
            process = psutil.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            if sample:
                threading.Thread(target=_sample, args=(process, out, run, ended), daemon=True).start()
            os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)  # not yet reaped, so its counts can be read
            ended.set()
            run.wall_s, times = time.monotonic() - began, process.cpu_times()
            run.client_cpu_s, run.workers_cpu_s = sum(times[:2]), sum(times[2:4])
            if process.wait():
                log.seek(0)
                raise SystemExit(f"{' '.join(command)} ended with {process.returncode}:\n{log.read()}")
        run.snapshot = json.loads((out / "snapshot.json").read_text())["snapshot"]
        run.folder_mb = sum(path.stat().st_size for path in out.rglob("*") if path.is_file()) / 1e6
        shutil.rmtree(out)
        return run


def versions(scratch: Path, against: str | None = None) -> list[Version]:
    """This checkout, and then the commit `against` if one is named."""
    found = [Version("now", ROOT, Path(tempfile.mkdtemp(dir=scratch)))]
    if against:
        folder = Path(tempfile.mkdtemp(dir=scratch))
        archive = subprocess.run(["git", "-C", ROOT, "archive", against], check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        found.append(Version(against, folder / "src" if (folder / "src").is_dir() else folder, folder))
    return found


def simulated(target: Path | str, events: int, *flags: str) -> Path | str:
    """Write this number of simulated `events` to the `target`, and return it."""
    command = [sys.executable, *QSTREAM, "simulate", f"--events={events}", *flags, f"--out={target}"]
    subprocess.run(command, check=True, cwd=ROOT, capture_output=True)
    return target


def _sample(process: psutil.Process, out: Path, run: Watched, ended: threading.Event) -> None:
    while not ended.wait(0.25):
        with suppress(psutil.Error, OSError):
            stored = sum(json.loads((out / "summary.json").read_bytes())["events"].values())
            sizes = [member.memory_info().rss / 1e6 for member in [process, *process.children()]]
            run.memory.append((stored, sizes[0], sum(sizes[1:])))
            run.written_mb = process.io_counters().write_bytes / 1e6
