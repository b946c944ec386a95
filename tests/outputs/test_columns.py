"""Kept columns and a model's further ones, through `--publish` and the branch."""

import json

import numpy as np
import pyarrow as pa
import pytest

import qstream
from tests.harness import random_events, stored

EVENTS = [event | {"run": 2**60 + n, "good": n == 1, "key": "k"} for n, event in enumerate(random_events(3))]


class Model:
    def score(self, events):
        return {"track_score": np.full(len(events), 0.25), "energy": np.full(len(events), 1.5)}


@pytest.fixture
def run(scheduler, tmp_path):
    quick = {"scheduler": scheduler, "effort": "fast", "backend": "sim:ideal", "out": tmp_path / "run", "publish": "-"}
    return lambda **settings: qstream.run(EVENTS, **quick | settings)


def test_they_arrive_with_their_types_and_a_misspelt_one_loses_no_row(run, tmp_path, capsys):
    live, again, chosen = [], [], {"keep": "run,good", "classifier": Model()}
    with pytest.raises(qstream.InputError, match="no column 'enrgy'; did you mean energy"):
        run(**chosen, publish_columns="run,enrgy")
    assert stored(tmp_path / "run") == 3 and not capsys.readouterr().out
    run(**chosen, publish_columns="energy,key,run,good", branch=lambda rows: rows.sink(again.append))
    run(**chosen, out=tmp_path / "whole", branch=lambda rows: rows.sink(live.append))
    rows = list(map(json.loads, capsys.readouterr().out.splitlines()))
    expected = [{"energy": 1.5, "run": event["run"], "good": event["good"]} for event in EVENTS]
    assert [list(row) for row in rows[:3]] == [["key", "energy", "run", "good"]] * 3 and "x" in rows[3]
    assert [{name: row[name] for name in expected[0]} for row in rows] == expected * 2
    for tables in (live, again):
        table = pa.concat_tables(tables).select(list(expected[0]))
        assert table.schema.types == [pa.float64(), pa.int64(), pa.bool_()] and table.to_pylist() == expected


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"publish_columns": "event_id,trackscore"}, "did you mean track_score"), ({"keep": "key"}, "input_key=key")],
)
def test_what_cannot_be_published_is_refused_before_anything_runs(run, tmp_path, settings, message):
    with pytest.raises(qstream.InputError, match=message):
        run(**settings)
    assert not (tmp_path / "run").exists()
