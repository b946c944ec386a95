"""The calls as a notebook's user meets them."""

import inspect
import logging
import pkgutil
import re
from dataclasses import fields

import dask.config
import jedi
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster, default_client

import qstream
from qstream.api.progress import Progress
from qstream.jit import compiler
from qstream.settings import SECTIONS, Settings
from tests.harness import random_events

# What the first release's docs, examples and deploy/slurm.py show.
RELEASED = {
    "qstream": "EventBatch InputError QstreamError Selection __version__ decode_bits encode_bits replay run",
    "qstream.classify.train": "__name__",
    "qstream.codec": "decode_frames encode_bits votes",
    "qstream.codec.random_access": "blind_success_rate read_bit voters",
    "qstream.dashboard.report": "write_report",
    "qstream.errors": "InputError import_extra",
    "qstream.events.simulator": "Simulator Simulator.sample Simulator.events_with_truth",
    "qstream.events.simulator.interactions": "Flux",
    "qstream.events.simulator.optics": "Medium",
    "qstream.flow.dask_options": "quiet_dask",
    "qstream.quantum.backends": "open_backend",
    "qstream.quantum.measuring": "PAPER_PATCH measure_in_context measure_observable",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_keep_their_import_paths(module):
    for name in RELEASED[module].split():
        assert pkgutil.resolve_name(f"{module}:{name}") is not None


def test_every_setting_is_a_flag_and_a_documented_keyword():
    names = {setting.name for setting in fields(Settings)}
    assert names == {"kafka", "sampler"}.union(*SECTIONS.values())
    assert names - {"event"} < inspect.signature(qstream.run).parameters.keys()
    for call in (qstream.run, qstream.replay, qstream.estimate, qstream.simulate):
        for name, parameter in inspect.signature(call).parameters.items():
            assert parameter.annotation is not parameter.empty and parameter.kind is not parameter.VAR_KEYWORD
            assert re.search(rf"^    (\w+, )*{name}[,:]", call.__doc__, re.M), (call.__name__, name)
    for setting in fields(Settings):
        kind = str(inspect.signature(qstream.replay).parameters[setting.name].annotation)
        assert tuple(re.findall(r"'(\w+)'", kind) if "Literal" in kind else ()) == setting.metadata.get("choices", ())


def test_notebooks_complete_the_settings(tmp_path, monkeypatch):
    monkeypatch.setattr(jedi.settings, "cache_directory", tmp_path)
    completions = jedi.Interpreter("qstream.replay('a', max_q", [globals()]).complete()
    assert [completion.name for completion in completions] == ["max_qpu_seconds="]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"efort": "fast"}, "did you mean effort"),
        ({"clasifier": None}, "did you mean classifier"),
        ({"column": {}}, "did you mean columns"),
        ({"client": "tcp://127.0.0.1:1"}, "An address goes in scheduler="),
    ],
)
def test_a_wrong_keyword_gets_the_right_one(keywords, message):
    with pytest.raises(qstream.InputError, match=message):
        qstream.run([], **keywords)


def test_losses_raise_warnings_at_the_callers_line(run, tmp_path):
    (tmp_path / "a.jsonl").write_text('{"x": [1], "y": [1], "z": [1], "time": [1]}\n{"x": [1,\n{}\n')
    (tmp_path / "b.parquet").write_bytes(b"PAR1" + bytes(50))
    for _ in ("run", "finished"):
        with pytest.warns(qstream.QstreamWarning) as caught:
            run(["a.jsonl", "b.parquet"], qstream.replay)
        unreadable, rejected = (str(warning.message) for warning in caught[:2])
        assert "b.parquet" in unreadable and rejected.startswith("2 rejected event(s) of 3")
        assert caught[0].filename.endswith("conftest.py")
    assert eval(rejected.partition("reasons: ")[2]).num_rows == 2


@pytest.mark.filterwarnings("error::qstream.QstreamWarning")
def test_a_users_client_is_used_and_left_as_it_was(run):
    def state():
        loggers = [logging.getLogger(name) for name in ("distributed", "distributed.worker", "distributed.client")]
        return repr(dask.config.config), [logger.level for logger in loggers], default_client()

    with LocalCluster(n_workers=1, processes=False, dashboard_address="127.0.0.1:0") as cluster, Client(cluster) as own:
        before = state()
        assert run(random_events(3), scheduler=None, client=own)["events"]["ok"] == 3
        assert cluster.workers[0].state.executed_count > 0
        assert state() == before and own.submit(abs, -2).result() == 2
        with pytest.raises(qstream.InputError, match="give only one"):
            run([], client=own)
    with pytest.raises(qstream.InputError, match="closed"):
        run([], scheduler=None, client=own)


def test_progress_says_when_it_is_compiling(capsys):
    with Progress(True), compiler.at_work():
        pass
    assert capsys.readouterr().err.startswith("Compiling for this machine")


def test_a_used_up_generator_is_told_of_and_progress_ends_with_the_summary(run, capsys):
    with pytest.warns(qstream.QstreamWarning, match="held no events"):
        run(iter([]), progress=True)
    assert "no events were stored" in capsys.readouterr().err


def test_simulated_events_are_the_same_in_every_form(tmp_path):
    settings = {"seed": 3, "selection": "paper"}
    batch, frame = qstream.simulate(5, **settings), qstream.simulate(5, library="pandas", **settings)
    assert qstream.simulate(5, out=tmp_path / "a.parquet", **settings) == len(batch) == 5
    times = [time for event in pq.read_table(tmp_path / "a.parquet")["photons"].to_pylist() for time in event["t"]]
    assert batch.time.tolist() == frame["time"].tolist() == times
    assert len(qstream.simulate(5, library="awkward", **settings).photons.t) == 5

    figures = qstream.estimate(tmp_path / "a.parquet", effort="fast", backend="sim:ideal", price_per_minute=60)
    assert qstream.estimate(frame, effort="fast", backend="sim:ideal")["payload_bits"] == figures["payload_bits"]
    assert figures["events"] == 5 and figures["price"] == pytest.approx(figures["qpu_seconds"])
