"""Judge patches by what they measure, never by what was prepared."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.jit import kernel
from qstream.quantum.backend import Job, Outcomes
from qstream.quantum.layout import Patch, count_rows, entries_by_patch, experiment_of, outcome_table

MEMORY = 1000  # After this many entries on a patch, older evidence has faded to 1/e.
EVIDENCE = 100  # A patch is judged once it has had this many entries or confirmed shots.
# A patch is retired below this share of the typical patch's quality. So a whole chip that falls short of its
# calibration is kept.
RETIRE_BELOW = 0.65
LUCK = 3.0  # A patch must fall short by this many standard deviations.
COMPARISON_MEMORY = 300  # the same as MEMORY, for comparisons with other patches, which are rarer
FAR_BELOW = 0.25  # A patch is suspect if one of its shares is below this fraction of that share on the other patches.
CLEAR_SHARE = 0.3  # If the other patches' share is below this, they set no standard.
_LEARNT = ("retired", "_entries", "_agreement", "_confirmed", "_comparisons", "_ones")


@dataclass(frozen=True)
class Survey:
    """What one job shows of each patch, in a few numbers. The arrays have a row per patch."""

    rows: int  # the number of rows in the job
    shots: int  # the shots per row
    entries: NDArray[np.float64]  # the number of entries that were looked at
    agreement: NDArray[np.float64]  # the share of an entry's pairs of shots that agree, summed over the entries
    comparisons: NDArray[np.float64]  # the number of comparisons with other patches, and the number that agreed
    ones: NDArray[np.float64]  # the sums of each qubit's results, as in `PatchHealth`

    @classmethod
    def of(cls, patches: Sequence[Patch], job: Job, outcomes: Outcomes) -> "Survey":
        """Look at the `outcomes` of a `job` on a device with these `patches`. Its prepared values are not read."""
        count, numbers = len(patches), {patch: number for number, patch in enumerate(patches)}
        shapes: list[tuple[int, ...]] = [(count,), (count,), (count, 2), (count, 2, patches[0].size)]
        survey = cls(count_rows(job), job.shots, *(np.zeros(shape) for shape in shapes))
        # In another context, shots disagree on a healthy patch too. Basis states are no part of a stream.
        if job.read_in is not None or experiment_of(job).kind != "ghz":
            return survey
        # A retry repeats a state in neighbouring entries. Unrelated neighbours of one context hurt all patches alike.
        pairs = np.flatnonzero((job.context[1:] == job.context[:-1]) & (job.patch[1:] != job.patch[:-1]))
        agree = outcomes[pairs, 0] == outcomes[pairs + 1, 0]
        for place, patch, entries in entries_by_patch(job):
            number = numbers.get(patch)  # a job from before a recalibration may use other patches
            if number is None:
                continue
            confirmed = agree[(job.patch[pairs] == place) | (job.patch[pairs + 1] == place)]
            entries, readings = entries[-MEMORY:], np.argsort(outcome_table(patch.parents), axis=1)
            survey.comparisons[number], survey.entries[number] = (len(confirmed), confirmed.sum()), len(entries)
            survey.agreement[number] = _survey(outcomes, job.context, job.patch, entries, readings, survey.ones[number])
        return survey


class PatchHealth:
    """The evidence on each patch, and which patches are retired.

    A patch has gone bad if few of its shots match what checksums have confirmed, if its shots of one state disagree, if
    one of its qubits always reads the same, or if other patches keep contradicting it.
    """

    def __init__(self, patches: Sequence[Patch], faults: Sequence[NDArray[np.float64]]) -> None:
        """
        Args:
            patches: The device's patches, in the order of their numbers.
            faults: For each patch, the calibrated chance of each pattern of wrong bits. The first is a right shot.
        """
        self.expected = np.array([chances[0] for chances in faults])
        self.retired = np.zeros(len(patches), dtype=bool)
        self.tally = np.zeros((len(patches), 2), np.int64)  # every confirmed shot since this start, and the right ones
        self._expected_agreement = np.array([chances @ chances for chances in faults])
        self._entries = np.zeros(len(patches))
        self._agreement = np.zeros((len(patches), 2))  # entries of several shots, and the sum of their agreement
        self._confirmed = np.zeros((len(patches), 2))  # shots whose state is known by now, and the right ones
        self._comparisons = np.zeros((len(patches), 2))  # comparisons made, and those that agreed
        # The sum of each qubit's results, and the same for other patches' outcomes had they been read here.
        self._ones = np.zeros((len(patches), 2, patches[0].size))

    def learnt(self) -> dict[str, NDArray[Any]]:
        """A copy of the evidence and the verdicts, with a row per patch."""
        return {name.lstrip("_"): getattr(self, name).copy() for name in _LEARNT}

    def recall(self, learnt: Mapping[str, NDArray[Any]]) -> None:
        """Restore the evidence and the verdicts from a result of `learnt`."""
        for name in _LEARNT:
            getattr(self, name)[:] = learnt[name.lstrip("_")]

    def take_in(self, survey: Survey) -> None:
        """Add what one job has shown to the evidence, whose older part fades."""
        self._comparisons = self._comparisons * np.exp(-survey.comparisons[:, :1] / COMPARISON_MEMORY)
        self._comparisons += survey.comparisons
        fade = np.exp(-survey.entries / MEMORY)
        self._entries = fade * self._entries + survey.entries
        self._ones = fade[:, None, None] * self._ones + survey.ones
        if survey.shots > 1:
            self._agreement = fade[:, None] * self._agreement + np.stack([survey.entries, survey.agreement], axis=1)
        self._retire()

    def confirm(self, right: NDArray[np.floating], shots: NDArray[np.floating]) -> None:
        """Take in how patches did on states that were decoded from measurements and passed their checksum.

        Args:
            right: For each patch, the shots that gave the decoded value.
            shots: For each patch, all its shots of those states.
        """
        self._confirmed = self._confirmed * np.exp(-shots / MEMORY)[:, None] + np.stack([shots, right], axis=1)
        self.tally = self.tally + np.rint([shots, right]).T.astype(np.int64)
        self._retire()

    def reinstate(self) -> None:
        """Give the retired patches a new start, for when the others have stopped working too."""
        for evidence in self._entries, self._agreement, self._confirmed, self._comparisons, self._ones:
            evidence[self.retired] = 0
        self.retired[:] = False

    def measured(self) -> list[float | None]:
        """The share of right shots on each patch, or None before there is any evidence."""
        return [None if math.isnan(share) else min(share, 1.0) for share in (self.expected * self._quality()).tolist()]

    def _quality(self, luck: float = 0.0) -> NDArray[np.float64]:
        """Each patch's share of right shots over its calibrated share, plus `luck` standard deviations.

        It is NaN without evidence. Where nothing is confirmed, it follows the square root of the agreement between
        shots, since two shots agree mostly when both are right.
        """
        with np.errstate(invalid="ignore", divide="ignore"):
            agreeing, right = (
                np.where(trials > 0, (hits + luck * np.sqrt(hits + 1)) / trials, np.nan)
                for trials, hits in (self._agreement.T, self._confirmed.T)
            )
        return np.where(np.isnan(right), np.sqrt(agreeing / self._expected_agreement), right / self.expected)

    def _retire(self) -> None:
        judged = np.flatnonzero((np.maximum(self._entries, self._confirmed[:, 0]) >= EVIDENCE) & ~self.retired)
        if len(judged) < 2:
            return
        bad = self._stuck(judged) | self._contradicted(judged)
        if bad.all():
            return
        known = self._quality()[judged[~bad]]
        if len(known := known[~np.isnan(known)]):
            # A stuck patch agrees with itself better than any sound one, and must not set the standard.
            lower, higher = (np.quantile(known, 0.5, method=method) for method in ("lower", "higher"))
            typical = min(higher, max(lower, 1.0))
            bad |= self._quality(LUCK)[judged] < RETIRE_BELOW * typical
        self.retired[judged[bad]] = True

    def _stuck(self, judged: NDArray[np.intp]) -> NDArray[np.bool_]:
        shares = self._ones[judged] / np.maximum(self._entries[judged, None, None], EVIDENCE)
        own, others = np.minimum(shares, 1 - shares).transpose(1, 0, 2)
        return ((own < FAR_BELOW * others) & (others > CLEAR_SHARE)).any(axis=1) & (self._entries[judged] >= EVIDENCE)

    def _contradicted(self, judged: NDArray[np.intp]) -> NDArray[np.bool_]:
        made, agreed = self._comparisons[judged].T
        shares = agreed / np.maximum(made, 1)
        typical = np.median(shares)
        return (made >= EVIDENCE) & (shares < FAR_BELOW * typical) & (typical > CLEAR_SHARE)


@kernel
def _survey(
    outcomes: Outcomes,
    context: NDArray[np.int32],
    patch: NDArray[np.int16],
    entries: NDArray[np.intp],
    readings: NDArray[np.intp],
    ones: NDArray[np.float64],
) -> float:
    """The sum over `entries` of the share of agreeing pairs of shots (0 with one shot).

    Adds to `ones` the bits behind each entry's first shot, and behind that of a close entry on another patch.
    """
    shots, qubits = min(outcomes.shape[1], 16), ones.shape[1]
    contexts_per_s = 3**qubits
    agreeing = 0
    for entry in entries:
        for first in range(shots):
            for second in range(first):
                agreeing += outcomes[entry, first] == outcomes[entry, second]
        other = entry - 1
        while other > max(entry - 8, 0) and patch[other] == patch[entry]:
            other -= 1
        for side, seen in enumerate((entry, other)):
            s = 1 if context[seen] >= contexts_per_s else 0
            reading = readings[s, outcomes[seen, 0] & (readings.shape[1] - 1)]
            for qubit in range(qubits):
                ones[side, qubit] += reading >> qubit & 1
    return agreeing / (shots * (shots - 1) / 2) if shots > 1 else 0.0
