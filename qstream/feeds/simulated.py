"""The simulator as a feed."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.events.geometry import Geometry
from qstream.events.rows import number_array
from qstream.events.simulator import Simulator
from qstream.events.simulator.interactions import TRUTH
from qstream.feeds.base import Chunk, Cursor, Feed
from qstream.formats.kept import Kept
from qstream.formats.options import ReadOptions
from qstream.formats.tally import Concerns
from qstream.formats.writers import simulated_truth


class SimulatorFeed(Feed):
    """Endless, and never waiting. Event k depends only on the settings, so a count is all that resuming takes.

    `keep` may name what a file from `qstream simulate` has in its `mc_truth`, and gives the same values.
    """

    name = "sim"

    def __init__(
        self,
        seed: int = 0,
        geometry: Geometry | None = None,
        selection: str = "none",
        keep: Sequence[str] = (),
        **options: Any,
    ) -> None:
        super().__init__()
        self._simulator = Simulator(seed, geometry, selection, **options)
        self._settings = {"seed": int(seed), "selection": selection, "geometry": self._simulator.geometry.digest}
        self._options = {name: repr(value) for name, value in options.items()}
        offered = [("mc_truth", name) for name in simulated_truth(np.empty(0, TRUTH))]
        self._kept = Kept(offered, ReadOptions(keep=tuple(keep))).checked() if keep else None

    def identity(self) -> dict[str, Any]:
        return {"feed": "sim", **self._settings, "options": self._options}

    def read(self, cursor: Cursor | None) -> Iterator[Chunk]:
        done = cursor["events"] if cursor else 0
        for batch, truth in self._simulator.events_with_truth(done):
            if self._kept:
                facts = list(simulated_truth(truth).values())
                cells = {role: number_array(facts[place]) for role, place in self._kept.roles.items()}
                batch = replace(batch, extra=self._kept.table(cells, Concerns(self.notices, self.name)))
            for events in limits.bounded(batch):
                yield _chunk(events, done)
                done += len(events)


def _chunk(events: EventBatch, before: int) -> Chunk:
    return Chunk(events, lambda count: {"events": before + int(count)})
