import numpy as np
import pytest

from qstream.errors import InputError
from qstream.events.batch import EventBatch
from qstream.events.selection import select
from qstream.events.sensors import check_events
from tests.events.samples import statuses


def events_with(*charges):
    flat = np.concatenate(charges)
    x = np.arange(len(flat))
    return check_events(EventBatch.build("test", range(len(charges)), list(map(len, charges)), x, x, x, flat, x))


def test_the_papers_selection_at_its_edges():
    batch = events_with([20], [19], [1] * 20, [1] * 21, [], [0.1] * 10 + [19])
    chosen = select(batch, "paper")
    assert statuses(chosen) == ["ok", "filtered", "ok", "filtered", "empty", "ok"]
    assert chosen.reason[1].startswith("19 photons")
    assert chosen.reason[3].startswith("21 sensors")
    assert select(batch, "none") is batch


def test_an_unknown_selection_lists_the_known():
    with pytest.raises(InputError, match="none or paper"):
        select(events_with([1]), "strict")
