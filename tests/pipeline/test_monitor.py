import json

import numpy as np
import pytest

from qstream.classify import open_classifier
from qstream.flow.credits import STAGES, Credits
from qstream.pipeline.latencies import Latencies
from qstream.pipeline.monitor import Monitor
from qstream.storage.totals import no_totals


def watch(history, earlier_s, clock):
    monitor = Monitor(Credits(lambda: 1, 0), {"history": history}, earlier_s, open_classifier().scores())
    return [monitor.snapshot({"totals": no_totals()}, 0, dict.fromkeys(STAGES, 0.0), seconds) for seconds in clock][-1]


def test_the_clock_and_the_plots_go_on_after_an_attempt_that_ended_in_a_long_queue():
    queued = watch([], 0, [5, 10, 7200])  # its last event was stored at 10 s
    assert queued["run_s"] == 7200
    resumed = watch(queued["history"], 10, [10, 12, 14])
    assert resumed["run_s"] == 7204
    assert [sample["time_s"] for sample in resumed["history"]] == [5, 10, 7200, 7202, 7204]


def test_the_latency_of_a_resumed_run_is_that_of_all_its_events():
    seconds = np.random.default_rng(0).lognormal(1, 1.5, 60_000) * np.repeat([1, 1, 9], 20_000)
    first = Latencies(None)
    first.add(seconds[:40_000])
    resumed = Latencies(json.loads(json.dumps(first.whole_run)))
    assert resumed.add(seconds[40_000:])[0] == np.median(seconds[40_000:])
    whole = resumed.whole_run
    assert [whole["median_s"], whole["p99_s"]] == pytest.approx(np.percentile(seconds, [50, 99]), rel=0.011)
