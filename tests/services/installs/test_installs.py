"""The wheel in new environments: each supported Python, and every dependency at its lower bound."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.harness import assert_same_sensors, random_events, rows
from tests.services.daemons import program

ROOT = Path(__file__).parents[3]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PYTHONS = re.findall(r"Python :: (3\.\d+)", "\n".join(PROJECT["classifiers"]))
LOWEST = [each.replace(">=", "==") for each in PROJECT["dependencies"]]
pytestmark = pytest.mark.timeout(1800)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize(
    ("python", "versions"),
    [
        pytest.param(PYTHONS[0], LOWEST, id="lowest"),
        *(pytest.param(python, [f"--constraint={ROOT}/constraints.txt"], id=python) for python in PYTHONS[1:]),
    ],
)
def test_the_main_job(wheel, tmp_path, python, versions):
    def run(*command):
        subprocess.run(command, cwd=tmp_path, check=True)

    run(program(f"python{python}"), "-m", "venv", "--without-pip", "env")
    pip = (sys.executable, "-m", "pip", "--python=env/bin/python", "install", "--quiet", "--no-compile")
    run(*pip, "--only-binary=:all:", wheel, *versions)
    qstream = ("env/bin/python", "-I", "-m", "qstream")  # isolated from the checkout
    events = list(random_events(100))
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    run(*qstream, "replay", "events.jsonl", "--workers=1", "--worker-timeout=600", "--no-dashboard", "--out=known")
    for row, event in zip(rows(tmp_path / "known"), events, strict=True):
        assert_same_sensors(row, event)
    run(*qstream, "simulate", "--events=300", "--selection=paper", "--out=events.parquet")
    run(*qstream, "replay", "events.parquet", "--workers=1", "--dashboard-port=0", "--out=simulated")
    run(*qstream, "report", "simulated")
    simulated = rows(tmp_path / "simulated")
    assert [row["status"] for row in simulated] == ["ok"] * 300
    assert sum(row["prediction"] == row["label"] for row in simulated) > 200


def test_another_vendors_backend(wheel, tmp_path):
    """Its package needs an older Qiskit than constraints.txt has, so it gets an environment of its own."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "env"], cwd=tmp_path, check=True)
    pip = (sys.executable, "-m", "pip", "--python=env/bin/python", "install", "--quiet", "--no-compile")
    subprocess.run([*pip, wheel, "qiskit-aqt-provider==2.0.1"], cwd=tmp_path, check=True)
    events = list(random_events(2, sensors=4))
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    subprocess.run(["env/bin/python", "-I", Path(__file__).with_name("on_aqt.py")], cwd=tmp_path, check=True)
    for row, event in zip(rows(tmp_path / "run"), events, strict=True):
        assert_same_sensors(row, event)
