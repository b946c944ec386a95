import subprocess
import sys
import zipfile
from pathlib import Path

from tests.harness import Process, summary

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_the_main_job_away_from_the_checkout_and_writes_nothing_into_its_folder(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"qstream/py.typed", "qstream/classify/starting_model.npz"} <= set(wheel.namelist())
        wheel.extractall(site)
    installed = set(site.rglob("*"))
    env = {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}
    command = (sys.executable, "-m", "qstream", "run", "--events=5", "--selection=paper", "--workers=1", "--out=run")
    with Process(*command, cwd=tmp_path, env=env) as stream:
        stream.wait(0)
    assert summary(tmp_path / "run")["events"]["ok"] == 5
    assert set(site.rglob("*")) == installed
