import subprocess
import sys
import zipfile
from pathlib import Path

from tests.harness import Process, summary

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_the_main_job_away_from_the_checkout_with_no_cache_in_its_folder(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"qstream/py.typed", "qstream/classify/starting_model.npz"} <= set(wheel.namelist())
        wheel.extractall(site)
    # Root ignores permissions, so a file stands where each cache folder would go.
    for package in site.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    env = {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    command = (sys.executable, "-m", "qstream", "run", "--events=5", "--selection=paper", "--workers=1", "--out=run")
    with Process(*command, cwd=tmp_path, env=env) as stream:
        stream.wait(0)
    assert summary(tmp_path / "run")["events"]["ok"] == 5
    assert stream.err.count("Compiling") == 1
    assert list((tmp_path / "cache").rglob("*.nbi"))
