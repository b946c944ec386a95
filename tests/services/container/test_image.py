"""Builds deploy/Dockerfile as it is, and runs from the image. Needs root, and neither an engine nor an image registry.

Debian's Python 3.11 stands in for python:3.11-slim. Containers are chroots on the host's network.
"""

import json
import os
import subprocess
from contextlib import ExitStack
from pathlib import Path
from urllib.request import urlopen

import pytest

from tests.harness import Process, assert_same_sensors, random_events, rows
from tests.services.daemons import free_ports, program

ROOT = Path(__file__).parents[3]
CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
pytestmark = pytest.mark.timeout(1800)


class Buildah:
    def __init__(self, folder):
        self._command = [program("buildah"), f"--root={folder}/root", f"--runroot={folder}/run", "--storage-driver=vfs"]
        self._env = {"BUILDAH_ISOLATION": "chroot"}

    def __call__(self, *arguments):
        command = [*self._command, *map(str, arguments)]
        return subprocess.check_output(command, cwd=ROOT, env=os.environ | self._env, text=True).strip()

    def start(self, container, data, command):
        return Process(*self._command, "run", f"--volume={data}:/data", container, *command.split(), env=self._env)

    def megabytes(self, container):
        size = subprocess.check_output(["du", "--summarize", "--bytes", self("mount", container)], text=True)
        return int(size.split()[0]) / 1e6


@pytest.fixture(scope="module")
def buildah(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    buildah = Buildah(folder)
    sources = Path("/etc/apt/sources.list.d").glob("debian.sources")  # this machine's mirror, if it names one
    packages = ("--variant=apt", "--include=python3,python3-venv,ca-certificates")
    subprocess.run([program("mmdebstrap"), "--quiet", *packages, "bookworm", folder / "base.tar", *sources], check=True)
    try:
        base = buildah("from", "--name=base", "scratch")
        buildah("add", base, folder / "base.tar", "/")
        buildah("copy", base, CERTIFICATES, CERTIFICATES)
        buildah("config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin", f"--env=PIP_CERT={CERTIFICATES}", base)
        buildah("run", base, "python3", "-m", "venv", "/usr/local")
        buildah("commit", base, "docker.io/library/python:3.11-slim")
        buildah("build", "--pull-never", "--format=docker", "--file=deploy/Dockerfile", "--tag=qstream", ".")
        yield buildah
    finally:
        (folder / "base.tar").unlink()
        buildah("rm", "--all")
        buildah("rmi", "--all", "--force")


def test_the_image_runs_a_stream_a_scheduler_and_a_worker(buildah, tmp_path):
    image = buildah("from", "--pull-never", "localhost/qstream")
    whole, base = buildah.megabytes(image), buildah.megabytes("base")
    print(f"\nThe image holds {whole:.0f} MB, of which {base:.0f} MB are the base.")
    assert whole - base < 800
    assert buildah("run", image, "id", "-u") == "10001"

    events, (port, page_port) = list(random_events(50)), free_ports(2)
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    tmp_path.chmod(0o777)
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as running:

        def start(command):
            process = running.enter_context(buildah.start(image, tmp_path, command))
            running.callback(lambda: process.popen.poll() is None and [child.kill() for child in process.children()])
            return process

        scheduler = start(f"dask scheduler --host=127.0.0.1 --port={port} --dashboard-address=127.0.0.1:{page_port}")
        scheduler.until(lambda: "dashboard at" in scheduler.err, "the scheduler")
        for route in ("health", "status", "static/js/bokeh.min.js"):
            with urlopen(f"http://127.0.0.1:{page_port}/{route}") as page:
                assert page.read()
        start(f"dask worker {address} --host=127.0.0.1 --nthreads=1 --no-dashboard --dashboard-address=127.0.0.1:0")
        stream = start(
            f"qstream replay events.jsonl --scheduler={address} --worker-timeout=600 --dashboard-port=0 --out=run"
        )
        assert stream.popen.wait() == 0, stream.err
        local = start("qstream run --events=20 --selection=paper --workers=1 --no-dashboard --out=simulated")
        assert local.popen.wait() == 0, local.err
        assert "Compiling" not in stream.err + local.err
        start("qstream report run").wait(0)
    for row, event in zip(rows(tmp_path / "run"), events, strict=True):
        assert_same_sensors(row, event)
    assert [row["status"] for row in rows(tmp_path / "simulated")] == ["ok"] * 20
    assert "Bokeh" in (tmp_path / "run/report.html").read_text()
