import shutil
from types import SimpleNamespace

import pytest

import qstream
from qstream.storage import parts
from qstream.storage.commits import Commits
from tests.harness import rows

EVENTS = 90


class History(SimpleNamespace):
    def __repr__(self):
        return f"History({self.root})"


@pytest.fixture(scope="session")
def history(scheduler, tmp_path_factory):
    """A finished replay of several parts, copies of its folder from the middle of each commit, and another run."""
    root, copies = tmp_path_factory.mktemp("history"), []
    call = {"scheduler": scheduler, "backend": "sim:ideal", "effort": "fast"}
    for seed, name in enumerate(("in.parquet", "other.parquet")):
        qstream.simulate(EVENTS, seed=seed, out=root / name)
    publish, describe = parts.Parts.publish, Commits.describe

    def copy():
        copies.append(shutil.copytree(root / "run", root / f"killed-{len(copies)}"))

    def copy_and_publish(self):
        if self.extent.rows and self.extent.rows < EVENTS and self._folder.name == "events" and self._drafted:
            copy()
        publish(self)

    def describe_and_copy(self, summary, snapshot=None):
        described = describe(self, summary, snapshot)
        if 0 < sum(summary["events"].values()) < EVENTS:
            copy()
        return described

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parts, "_FULL_PART_ROWS", 20)
        qstream.replay(root / "other.parquet", out=root / "other", **call)
        patch.setattr(parts.Parts, "publish", copy_and_publish)
        patch.setattr(Commits, "describe", describe_and_copy)
        summary = qstream.replay(root / "in.parquet", out=root / "run", rate=40, batch_age=0.2, **call)
    assert len(list((root / "run/events").iterdir())) > 1 and len(copies) > 1

    def replay(folder, name="in.parquet"):
        return qstream.replay(root / name, out=folder, **call)

    return History(
        root=root,
        run=root / "run",
        other=root / "other",
        killed=copies,
        summary=summary,
        rows=rows(root / "run"),
        replay=replay,
        call=call,
    )
