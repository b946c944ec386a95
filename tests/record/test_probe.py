"""`probe`, on a simulator, and as the how-to has it against IBM's client and a service on loopback."""

import csv
import json
import re
import shlex
import signal
from pathlib import Path

import pytest

import qstream
from tests.harness import call, start, summary
from tests.quantum.ibm_server import Charges, IbmServer

HOW_TO = Path(__file__).parents[2] / "docs/how-to/run-a-first-job-on-ibm.md"


def table(folder):
    with (folder / "probe.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_probe_resumes_and_its_shots_agree_with_the_calibration(tmp_path):
    settings = {"backend": "sim:fake_cairo", "hold": "0, 10", "qubits": [4, 16], "states": 60, "out": tmp_path}
    with pytest.raises(qstream.QstreamError, match="Raise --max-copies"):
        qstream.probe(max_copies=8000, **settings)
    assert 0 < sum(int(row["shots"]) for row in table(tmp_path)) <= 8000
    assert "not finished" in (tmp_path / "probe.html").read_text()
    found = qstream.probe(**settings)
    assert (
        found["jobs"] == len(found["results"]) == 8 and found["simulated"] and found["prices"]["source"] == "modelled"
    )
    for row in table(tmp_path):
        assert row["shots"] == "600" and int(row["right"]) / 600 == pytest.approx(float(row["expected"]), abs=0.08)
    share = {(each["kind"], each["qubits"], each["hold_us"]): each["share"] for each in found["results"]}
    assert share["basis", 4, 0] > share["ghz", 4, 0] > share["ghz", 4, 10] > share["ghz", 16, 10]
    assert len(qstream.open_run(tmp_path).shots()) == found["shots"] and qstream.verify(tmp_path)
    assert qstream.probe(**settings) == found
    with pytest.raises(qstream.InputError, match="--states was 60 and is now 100"):
        qstream.probe(**settings | {"states": 100})
    with pytest.raises(qstream.InputError, match="has measured fake_cairo, not fake_fez"):
        qstream.estimate(qstream.simulate(2, selection="paper"), start_from=tmp_path)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hold": "0;10"}, "as in 0,10,30"),
        ({"hold": [-1]}, "--hold must be at least 0"),
        ({"qubits": "8,18"}, "18"),
        ({"hold": 0, "decoupling": "xy4"}, "there is none"),
        ({"decoupling": "xy8"}, "'none', 'xx', 'xy4'"),
        ({"backend": "ibm:ibm_fez"}, "needs a budget"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_runs(keywords, message, tmp_path):
    with pytest.raises(qstream.InputError, match=message):
        qstream.probe(out=tmp_path / "probe", **keywords)
    assert not (tmp_path / "probe").exists()


def test_the_how_to_goes_from_an_account_to_a_result_within_ten_minutes(tmp_path):
    blocks = re.findall(r"```console\n(.*?)```", HOW_TO.read_text(), re.S)
    commands = [
        shlex.split(line)[2:] for line in "".join(blocks).replace("\\\n", " ").splitlines() if "$ qstream" in line
    ]
    with IbmServer(tmp_path) as server:
        server.charges, server.scrambled, server.hold = Charges(job_s=4, row_s=0.002), {143}, True
        with start(*commands[0], env=server.env, cwd=tmp_path) as interrupted:
            interrupted.until(lambda: server.jobs)
            interrupted.signal(signal.SIGINT)
            interrupted.wait(130)
        server.hold = False
        printed = [call(*command, env=server.env, cwd=tmp_path).out for command in commands]
    probe, run = summary(tmp_path / "probe"), summary(tmp_path / "first")
    assert (
        server.billed_seconds == pytest.approx(probe["qpu_seconds"] + run["qpu_seconds"])
        and server.billed_seconds < 200
    )
    assert len({job.tag for job in server.jobs}) == len(server.jobs) == probe["jobs"] + run["jobs"]
    prices = [probe["prices"][name] for name in ("job_s", "row_s", "shot_s")]
    assert prices == pytest.approx([4, 0.002, 253e-6], rel=0.25) and "fitted to the bills" in printed[0]
    assert any(f"{prices[0]:.1f} s" in text and "Budget" in text for text in printed)

    (broken,) = {row["patch"] for row in table(tmp_path / "probe") if "143" in row["chip_qubits"].split()}
    assert run["events"]["ok"] == 200 and run["simulated"] is False
    assert int(broken) not in qstream.open_run(tmp_path / "first").patches()["patch"].to_pylist()
    assert json.loads((tmp_path / "probe/calibration.json").read_text())["name"] == "ibm_fez"


def test_a_stopped_probe_can_be_cancelled_and_each_resumed_job_keeps_its_own_prediction(tmp_path):
    command = ("probe", "--backend=ibm:ibm_fez", "--max-qpu-seconds=200", "--hold=0", "--states=5", "--out", "probe")

    def stop_at(number):
        """The jobs before the one with this `number` run, and that one stays queued."""

        class FromThatJobOn:
            def __bool__(self):
                return len(server.jobs) == number

        server.hold = FromThatJobOn()
        with start(*command, env=server.env, cwd=tmp_path) as stopped:
            stopped.until(lambda: len(server.jobs) == number)
            stopped.signal(signal.SIGINT)
            stopped.wait(130)

    with IbmServer(tmp_path) as server:
        stop_at(2)
        stop_at(3)
        assert "Cancelled 1 job" in call("cancel", "probe", env=server.env, cwd=tmp_path).out
    predicted = {result["kind"]: result["expected"] for result in summary(tmp_path / "probe")["results"]}
    assert predicted["basis"] > predicted["ghz"] + 0.01
