"""What can be checked with no container engine, Kubernetes or SLURM. The schemas are checked in tests/services."""

import re
import runpy
import subprocess
from math import inf
from pathlib import Path

import yaml

from qstream.cli.flags import Exit
from qstream.cli.parser import build_parser

DEPLOY = Path(__file__).parents[2] / "deploy"


def as_run(command):
    """The arguments once Compose and the shell have expanded them."""
    if command[:2] != ["sh", "-c"]:
        return command
    script = command[2].replace("$$", "$").replace("exec ", "echo ", 1)
    return subprocess.check_output(["sh", "-c", script], text=True).split()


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
            assert_runnable(as_run(service["command"]))
    assert re.fullmatch(r"on-failure:\d+", services["stream"]["restart"])
    assert build_parser().parse_args(as_run(services["source"]["command"])[1:]).seed > 10**9  # the clock's


def test_kubernetes_is_unprivileged_internal_and_retries_only_what_can_resume():
    objects = {item["kind"]: item["spec"] for item in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())}
    cluster, job = objects["DaskCluster"], objects["Job"]
    assert cluster["scheduler"]["service"]["type"] == "ClusterIP"
    for pod in (cluster["scheduler"], cluster["worker"], job["template"]):
        # What the "restricted" Pod Security level asks for.
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert pod["spec"]["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        for container in pod["spec"]["containers"] + pod["spec"].get("initContainers", []):
            assert container["securityContext"]["allowPrivilegeEscalation"] is False
            assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert_runnable(pod["spec"]["containers"][0]["args"])
    rules = [rule for rule in job["podFailurePolicy"]["rules"] if "onExitCodes" in rule]
    actions = {code: rule["action"] for rule in rules for code in rule["onExitCodes"]["values"]}
    assert actions == {Exit.BAD_INPUT: "FailJob", Exit.DONE_WITH_LOSSES: "FailJob", Exit.INTERRUPTED: "Ignore"}


def test_the_image_copies_what_exists_and_drops_root():
    text = (DEPLOY / "Dockerfile").read_text()
    copied = [name for line in re.findall(r"^COPY (?!--from)(.*)", text, re.M) for name in line.split()[:-1]]
    assert copied and all((DEPLOY.parent / name).exists() for name in copied)
    assert re.findall(r"^USER (.*)", text, re.M) == ["10001"]


def test_the_slurm_launcher_reads_every_form_of_duration():
    seconds = runpy.run_path(DEPLOY / "slurm.py")["seconds"]
    forms = ["0:07", "59:00", "1:00:01", "2-03:00:00", "INVALID", "UNLIMITED", "NOT_SET"]
    assert list(map(seconds, forms)) == [7, 3540, 3601, 183_600, 0, inf, inf]
