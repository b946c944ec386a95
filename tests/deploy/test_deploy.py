"""What can be checked with no container engine, Kubernetes or SLURM."""

import os
import re
import sys
from pathlib import Path

import yaml

from qstream.cli.parser import build_parser
from tests.harness import Process, summary

DEPLOY = Path(__file__).parents[2] / "deploy"

# Stand-ins that start the job script on this machine, and end what they started.
SBATCH = """#!/bin/sh
setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &
echo $! >>"$(dirname "$0")/jobs"
echo "Submitted batch job $!"
"""
SCANCEL = '#!/bin/bash\ngrep -qx "$1" "$(dirname "$0")/jobs" && kill -9 -- "-$1"\n'


def assert_runnable(command):
    if command[0] == "qstream":
        assert build_parser().parse_args(command[1:]).command == command[1]
    else:
        from distributed.cli import dask_scheduler, dask_worker

        {"scheduler": dask_scheduler, "worker": dask_worker}[command[1]].main.make_context(command[1], command[2:])


def test_compose_is_unprivileged_on_loopback_and_its_commands_parse():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert {"scheduler", "worker", "stream", "kafka"} <= set(services)
    for service in services.values():
        assert service["user"] not in ("0", "root")
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert set(service.get("depends_on", [])) <= set(services)
        if service["image"] == "qstream":
            assert_runnable(service["command"])


def test_kubernetes_is_unprivileged_internal_and_its_commands_parse():
    objects = {item["kind"]: item["spec"] for item in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())}
    cluster = objects["DaskCluster"]
    assert cluster["scheduler"]["service"]["type"] == "ClusterIP"
    for pod in (cluster["scheduler"], cluster["worker"], objects["Deployment"]["template"]):
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert_runnable(pod["spec"]["containers"][0]["args"])


def test_the_image_copies_what_exists_and_drops_root():
    text = (DEPLOY / "Dockerfile").read_text()
    copied = [name for line in re.findall(r"^COPY (.*)", text, re.M) for name in line.split()[:-1]]
    assert copied and all((DEPLOY.parent / name).exists() for name in copied)
    assert re.findall(r"^USER (.*)", text, re.M) == ["10001"]


def test_the_slurm_launcher_streams_over_tls_on_the_workers_of_its_job_script(tmp_path):
    for name, script in (("sbatch", SBATCH), ("scancel", SCANCEL)):
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    stream = ("run", "--selection=paper", "--events=20", "--no-dashboard", "--out=run")
    command = (sys.executable, DEPLOY / "slurm.py", "--jobs=1", "--cores=1", "--", *stream)
    with Process(*command, cwd=tmp_path, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"}) as launcher:
        launcher.wait(0)
    assert summary(tmp_path / "run")["events"]["ok"] == 20
    assert not list(tmp_path.glob(".qstream-tls-*"))
