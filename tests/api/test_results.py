"""`open_run`."""

import os
import shutil
import threading

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import qstream
from qstream.storage import parts
from qstream.storage.commits import Commits
from qstream.storage.folder import RunFolder
from qstream.storage.tables import EVENTS
from tests.harness import random_events

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def stored(scheduler, tmp_path_factory):
    events = [event | {"source": HOSTILE} for event in random_events(6)]
    events[2]["x"].pop()
    with pytest.warns(qstream.QstreamWarning):
        summary = qstream.run(events, out=tmp_path_factory.mktemp("run"), scheduler=scheduler, backend="sim:ideal")
    return qstream.open_run(summary), summary


def test_the_summary_and_the_tables_are_the_folders(stored):
    run, summary = stored
    assert run.summary | {"out": summary["out"]} == summary
    assert run.events().to_pylist() == pq.read_table(run.path / "events").to_pylist()
    assert sum(map(len, run.states("context", library="pandas")["context"])) == summary["states"]


@pytest.mark.parametrize(
    ("filters", "ids"),
    [
        ({"status": "rejected"}, [2]),
        ({"status": ["ok"], "event_id": range(1, 4)}, [1, 3]),
        ({"prediction": None}, [2]),
        ([("event_id", ">", 3)], [4, 5]),
        (pc.list_value_length(pc.field("x")) == 0, [2]),
        ({"status": "corrupt"}, []),
    ],
    ids=str,
)
def test_rows_are_filtered_by_columns_that_are_not_asked_for(stored, filters, ids):
    run, _ = stored
    assert run.events("event_id", filters).to_pydict() == {"event_id": ids}
    assert run.events(["event_id"], filters, limit=1)["event_id"].to_pylist() == ids[:1]
    assert run.events(["event_id"], filters, library="dask").compute()["event_id"].tolist() == ids


def test_hits_stay_numbers_in_every_library(stored):
    run, _ = stored
    expected = run.events()["x"].to_pylist()
    assert [list(x) for x in run.events(library="pandas")["x"]] == expected
    assert run.events(library="awkward").x.tolist() == expected
    assert run.events(library="dask")["x"].compute().tolist() == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"columns": ["trackscore"]}, "did you mean track_score"),
        ({"filters": {"staus": "ok"}}, "did you mean status"),
        ({"filters": [("event_id", ">", "3")]}, "cannot be applied"),
        ({"filters": "status == 'ok'"}, "Write it as"),
        ({"library": "excel"}, "'pandas'"),
    ],
)
def test_a_wrong_question_is_explained(stored, arguments, message):
    with pytest.raises(qstream.InputError, match=message):
        stored[0].events(**arguments)


def test_a_call_that_takes_one_run_refuses_several_and_does_not_take_the_first(stored, tmp_path):
    run = stored[0]
    both = qstream.open_run(run, shutil.copytree(run.path, tmp_path / "copy"))
    for call in (qstream.verify, qstream.decode, lambda runs: qstream.export(runs, tmp_path / "hits.csv")):
        with pytest.raises(qstream.InputError, match="takes one folder, and was given 2"):
            call(both)
    assert qstream.verify(run)


def test_the_notebook_view_keeps_users_text_as_text(stored):
    view = stored[0]._repr_html_()
    assert "5 ok, 1 rejected" in view and "&lt;img" in view and "<img" not in view


def test_format_1_has_todays_keys_and_columns(shared, tmp_path):
    for name in ("finished", "killed"):
        run = qstream.open_run(shutil.copytree(shared / "released/format-1" / name, tmp_path / name))
        os.utime(run.path / "summary.json", (0, 0))
        events = run.events()
        assert events.schema == EVENTS and events["first_time"].null_count == len(events) > 0
        assert (run.summary["readout"], run.summary["warnings"]) == ("vote", [])
        assert run.states()["code"].null_count > 0 and ("killed, it may" in run._repr_html_()) == (name == "killed")


def test_a_growing_table_is_read_whole_at_any_moment(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_FULL_PART_ROWS", 25)
    folder = RunFolder(tmp_path)
    folder.begin({}, {})
    run = qstream.open_run(tmp_path)
    assert (run.summary, len(run.events())) == ({"state": "starting"}, 0) and "starting" in run._repr_html_()

    def write():
        commits = Commits(folder, {"events": EVENTS})
        for number in range(120):
            commits.add({"events": pa.Table.from_pylist([{"event_id": number}], EVENTS)})
            commits.record({})
        folder.close()

    writer, counts = threading.Thread(target=write), [0]
    writer.start()
    while writer.is_alive():
        ids = run.events("event_id")["event_id"].to_pylist()
        assert ids == list(range(len(ids))) and len(ids) >= counts[-1]
        counts.append(len(ids))
    assert len(run.events()) == 120 and len(set(counts)) > 2
    (tmp_path / "events/part-00000000.parquet").unlink()
    with pytest.raises(qstream.InputError, match="is missing"):
        run.events()
    with pytest.raises(qstream.InputError, match="not a run folder"):
        qstream.open_run(tmp_path / "events")
