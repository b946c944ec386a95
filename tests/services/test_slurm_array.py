"""It has a file and a SLURM of its own, so that it runs beside the launcher's tests, which wait for walltimes."""

import json
import os
import sys
import time
from pathlib import Path

import pytest

from tests.harness import Process, assert_same_sensors, random_events, rows, until
from tests.services.slurm_node import SlurmNode

SCRIPT = Path(__file__).parents[2] / "deploy/slurm_array.sh"


@pytest.fixture
def slurm():
    with SlurmNode() as node:
        yield node


def test_a_job_array_replays_shards_and_merges_them_once_all_are_finished(slurm, tmp_path):
    events, out = list(random_events(30)), tmp_path / "my run"
    lines = [json.dumps(event) for event in events]
    (tmp_path / "my events.jsonl").write_text("\n".join([*lines, "{broken"]))  # the last shard exits with 3
    env = slurm.env | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    def submit():
        with Process(SCRIPT, 3, 1, out, "my events.jsonl", cwd=tmp_path, env=env) as call:
            call.wait(0)
        until(lambda: time.sleep(0.5) or not slurm.jobs(), "the jobs to end")
        return (out / "logs/merge.log").read_text()

    out.mkdir()
    (out / "shard-2").write_text("in the way")
    assert "shard-2" in submit() and not (out / "merged/summary.json").exists()
    (out / "shard-2").unlink()
    assert "30 ok" in submit() and "already finished" in (out / "logs/shard-1.log").read_text()
    *merged, last = rows(out / "merged")
    assert last["status"] == "rejected"
    for row, event in zip(merged, events, strict=True):
        assert_same_sensors(row, event)
