"""The part of a backend that goes to the workers: it deals a job's entries to patches, and looks at the outcomes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qstream.quantum.backend import Job, Outcomes
from qstream.quantum.health import Survey
from qstream.quantum.layout import Experiment, Patch, read_layout, write_layout


@dataclass(frozen=True)
class Dealer:
    """The patches of a chip at one moment, with the method that spreads a job's entries over them."""

    chip: str
    patches: tuple[Patch, ...]
    healthy: NDArray[np.int16]  # the numbers of the patches that are not retired
    shots: int  # the shots per entry, unless `plan` is given another number
    experiment: Experiment

    def plan(
        self,
        context: NDArray[np.int32],
        value: NDArray[np.uint16],
        avoid: NDArray[np.int16],
        *,
        tag: str,
        seed: int,
        shots: int | None = None,
        read_in: NDArray[np.int32] | None = None,
    ) -> Job:
        """Spread entries over the healthy patches.

        Args:
            context: The context of each entry's state, shape (entries,).
            value: The value of each entry's state.
            avoid: For each entry, a patch to keep away from, or -1.
            tag: Names the job, uniquely.
            seed: It decides the dealing, and a simulator's outcomes.
            shots: The shots per entry, if not `self.shots`.
            read_in: The context to measure each entry in, if not its own.

        Returns:
            A job with the entries in their order.
        """
        healthy, chance = self.healthy, np.random.default_rng(seed)
        # Shuffled, so that every patch sees the same mix of states and their statistics can be compared.
        seats = (chance.permutation(len(context)) + chance.integers(len(healthy))) % len(healthy)
        if len(healthy) > 1:
            clashes = np.flatnonzero(healthy[seats] == avoid)
            seats[clashes] = (seats[clashes] + 1 + np.arange(len(clashes)) % (len(healthy) - 1)) % len(healthy)
        return Job(
            tag=tag,
            shots=shots or self.shots,
            seed=seed,
            layout=write_layout(self.chip, {n: self.patches[n] for n in healthy.tolist()}, self.experiment),
            context=np.ascontiguousarray(context, dtype=np.int32),
            value=np.ascontiguousarray(value, dtype=np.uint16),
            patch=healthy[seats],
            read_in=read_in,
        )

    def patches_of(self, job: Job) -> NDArray[np.int16]:
        """Each entry's patch in the current numbering, or -1 if a recalibration has dropped that patch."""
        numbers, planned = {patch: number for number, patch in enumerate(self.patches)}, read_layout(job)
        today = [numbers.get(planned[place], -1) if place in planned else -1 for place in range(max(planned) + 1)]
        return np.array(today, np.int16)[job.patch]

    def survey(self, job: Job, outcomes: Outcomes) -> Survey:
        """What the `outcomes` of a `job` show of each patch's health."""
        return Survey.of(self.patches, job, outcomes)
