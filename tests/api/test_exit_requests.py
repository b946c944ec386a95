"""`SystemExit` and `KeyboardInterrupt` from a user's own code end the run, and reach the caller."""

import numpy as np
import pytest

import qstream
from tests.harness import random_events, stored


@pytest.mark.parametrize("request_", [SystemExit(3), KeyboardInterrupt()])
def test_from_a_feed_after_its_events_are_stored(run, tmp_path, request_):
    def feed():
        yield from random_events(3)
        raise request_

    with pytest.raises(type(request_)) as caught:
        run(feed(), out=tmp_path / "run")
    assert caught.value is request_ and stored(tmp_path / "run") == 3
    assert "3 events are stored" in request_.__notes__[0]


def test_from_a_classifier_or_a_callback_and_the_run_resumes(run, tmp_path):
    class Model:
        failure = None

        def score(self, events):
            if self.failure:
                raise self.failure
            return np.full(len(events), 0.5)

    def leave(snapshot):
        raise SystemExit(4)

    events, model = list(random_events(3)), Model()
    for model.failure in (SystemExit(0), KeyboardInterrupt()):
        with pytest.raises(qstream.QstreamError, match=f"Model.score raised {type(model.failure).__name__}"):
            run(events, classifier=model, out=tmp_path / "run")
    model.failure = None
    with pytest.raises(SystemExit, match="4"):
        run(events, classifier=model, on_snapshot=leave, out=tmp_path / "run")
    assert run(events, classifier=model, out=tmp_path / "run")["events"]["ok"] == 3
