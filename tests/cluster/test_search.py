"""The search for a replay's sensors, which a worker does if it sees the input."""

import pickle

import qstream
from qstream.cluster.client import Cluster
from qstream.feeds.opening import open_replay
from qstream.formats.pieces import Unseen
from qstream.settings import Settings
from qstream.write import detector


def test_it_gives_the_same_layout_on_a_worker_and_in_the_client(scheduler, tmp_path, monkeypatch):
    def layout(on_worker=None):
        return detector.choose_layout(Settings(), None, open_replay(path, Settings())[0], on_worker)

    def blind(*_):
        raise Unseen("no such file")

    async def noted(cluster, name, *call, **options):
        results[name] = result = await compute(cluster, name, *call, **options)
        return result

    path, results, compute = tmp_path / "events.parquet", {}, Cluster.compute
    qstream.simulate(400, out=path)
    monkeypatch.setattr(detector, "_FEW_HITS", 0)
    monkeypatch.setattr(Cluster, "compute", noted)
    qstream.replay(path, scheduler=scheduler, effort="fast", backend="sim:ideal", out=tmp_path / "run")
    here = layout().sensors.positions
    assert len(here) > 1000 and pickle.dumps(layout(blind)) == pickle.dumps(layout())
    assert results["search"].sensors.positions.tolist() == here.tolist()
