from itertools import count
from types import SimpleNamespace

import pytest

from qstream.errors import InputError
from qstream.feeds import publish, sending
from tests.events.samples import plain, random_events, read, save

EVENTS = random_events(30, whole_charges=True)


def endless():
    yield EVENTS
    yield from (random_events(30, seed, 30 * seed, whole_charges=True) for seed in count(1))


@pytest.mark.parametrize("target", ["a.parquet", "a.csv", "a.jsonl", "folder", "v1.0/"])
def test_files_and_folders_get_as_many_events_as_were_asked_for(tmp_path, target):
    assert publish(endless(), f"{tmp_path}/{target}", events=17) == 17
    assert plain(read(tmp_path / target)) == plain(EVENTS)[:17]


def test_standard_output(tmp_path, capsys):
    assert publish([EVENTS], "-") == 30
    assert plain(read(save(tmp_path / "out", capsys.readouterr().out))) == plain(EVENTS)


def test_a_rate_spreads_events_over_time_and_a_folder_over_files(tmp_path, monkeypatch):
    slept = [100.0]
    clock = SimpleNamespace(**vars(sending.time) | {"sleep": slept.append, "monotonic": lambda: sum(slept)})
    monkeypatch.setattr(sending, "time", clock)
    publish([EVENTS], tmp_path, rate=4)
    assert sum(slept[1:]) == pytest.approx(29 / 4)
    assert len(list(tmp_path.iterdir())) == 4
    assert plain(read(tmp_path)) == plain(EVENTS)


@pytest.mark.parametrize("options", [{"rate": 0}, {"layout": "wide"}, {"message_format": "avro"}, {"events": -1}])
def test_bad_options(tmp_path, options):
    with pytest.raises(InputError):
        publish([EVENTS], tmp_path, **options)
