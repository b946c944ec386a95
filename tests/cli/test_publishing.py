"""`--publish -` in a pipeline of commands."""

import json
import subprocess
import sys

from tests.harness import PATIENCE_S, random_events, rows, stored, summary, until


def test_every_row_arrives_in_order_across_a_closed_pipe_and_a_kill(scheduler, tmp_path):
    inbox, run, events = tmp_path / "incoming", tmp_path / "run", list(random_events(7))
    events[1]["label"] = "no such label"
    command = [sys.executable, "-m", "qstream", "run", inbox, "--publish", "-", "--out", run, "--events=7"]
    command += ["--scheduler", scheduler, "--backend=sim:ideal", "--effort=fast", "--no-dashboard", "--batch-age=0.5"]

    def arrive(name, some):
        (inbox / name).write_text("".join(json.dumps(event) + "\n" for event in some))

    def start():
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    inbox.mkdir()
    arrive("a.jsonl", events[:2])
    with start() as stream:
        got = [stream.stdout.readline() for _ in range(2)]
        stream.stdout.close()
        arrive("b.jsonl", events[2:4])
        assert stream.wait(PATIENCE_S) == 1
        message = stream.stderr.read()
    assert "has closed it" in message and "the same call resumes" in message and "Traceback" not in message
    assert stored(run) == 4

    with start() as stream:
        got += [stream.stdout.readline() for _ in range(2)]  # what it owes, with nothing new to read
        arrive("c.jsonl", events[4:6])
        until(lambda: stored(run) == 6)
        stream.kill()
        got += stream.stdout.readlines()

    arrive("d.jsonl", events[6:])
    last = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=True)
    by_key = {row.pop("key"): row for row in map(json.loads, got + last.stdout.splitlines())}
    assert list(by_key.values()) == rows(run) and len(by_key) == 7
    assert "7 ok" in last.stderr and "no such label" in last.stderr and "QstreamWarning" not in last.stderr
    assert all(warning in last.stderr for warning in summary(run)["warnings"])
