"""Decide each state's value by vote, and choose which states to measure again. Only measured outcomes enter."""

import numpy as np
from numpy.typing import NDArray

from qstream.jit import kernel
from qstream.quantum.backend import Outcomes

# For each retry: the lead, as a share of its shots, up to which a state is doubtful, and the entries that it then gets.
# A share of 1 reaches a state that is confidently wrong; the round after settles the disputes which that uncovers.
ROUNDS = ((0.3, 1), (0.5, 2), (1.0, 1), (0.5, 3), (1.0, 3), (0.5, 6))
MAX_ROUNDS = len(ROUNDS)
SLIM_LEAD = 2  # A lead of at most this many votes is doubtful, however few the shots.


class Tally:
    """The shots of `states` states, gathered over any number of jobs."""

    def __init__(self, states: int) -> None:
        self.states = states
        self.shots = 0
        self._state = np.empty(0, dtype=np.int32)  # by entry
        self._patch = np.empty(0, dtype=np.int16)
        self._starts = np.zeros(1, dtype=np.int64)  # where each entry's shots begin in _outcomes
        self._outcomes = np.empty(0, dtype=np.uint16)
        self._counted: _Count | None = None

    def add(self, indices: NDArray[np.integer], patch: NDArray[np.int16], outcomes: Outcomes) -> None:
        """Record `outcomes[i]`, the shots of state `indices[i]` on patch `patch[i]`. Indices may repeat."""
        if outcomes.ndim != 2 or not len(indices) == len(patch) == len(outcomes):
            raise ValueError(f"{len(indices)} indices and {len(patch)} patches for outcomes of shape {outcomes.shape}")
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.states:
            raise IndexError(f"indices from {indices.min()} to {indices.max()} in a tally of {self.states} states")
        self._state = np.concatenate([self._state, indices], dtype=np.int32)
        self._patch = np.concatenate([self._patch, patch], dtype=np.int16)
        self._starts = np.concatenate([self._starts, self.shots + outcomes.shape[1] * np.arange(1, len(indices) + 1)])
        self._outcomes = np.concatenate([self._outcomes, outcomes.astype(np.uint16, copy=False).ravel()])
        self.shots += outcomes.size
        self._counted = None

    def leaders(self) -> NDArray[np.uint16]:
        """Each state's most frequent outcome: the smallest on a tie, and 0 without shots."""
        return self._count().leader.copy()

    def doubtful(self, candidates: NDArray[np.bool_], round: int) -> tuple[NDArray[np.intp], NDArray[np.int16]]:
        """Entries for retry `round` (from 1) among `candidates`, each with the patch that most backed its leader."""
        count = self._count()
        share, repeats = ROUNDS[min(round, MAX_ROUNDS) - 1]
        states = np.flatnonzero(candidates)
        lead = count.lead[states]
        chosen = lead <= np.maximum(SLIM_LEAD, share * count.shots[states])
        if len(states) and not chosen.any():
            chosen = lead == lead.min()
        indices = np.repeat(states[chosen], repeats)
        return indices, count.backer[indices]

    def counts(self) -> tuple[NDArray[np.int64], NDArray[np.uint16], NDArray[np.uint32]]:
        """(offsets, outcome, count): state i gave outcome[k] count[k] times, for offsets[i] <= k < offsets[i + 1]."""
        count = self._count()
        return count.offsets, count.outcome, count.votes

    def _count(self) -> "_Count":
        if self._counted is None:
            count = self._counted = _Count(self.states, self.shots)
            order = np.argsort(self._state, kind="stable")
            votes = np.zeros(int(self._outcomes.max(initial=0)) + 1, dtype=np.uint32)
            _count_votes(
                order, self._state, self._patch, self._starts, self._outcomes, votes,
                count.offsets, count.outcome, count.votes, count.leader, count.lead, count.shots, count.backer,
            )  # fmt: skip
            # Most shots agree, so most of the room that was made for them can go.
            used = slice(count.offsets[-1])
            count.outcome, count.votes = count.outcome[used].copy(), count.votes[used].copy()
        return self._counted


class _Count:
    def __init__(self, states: int, shots: int) -> None:
        self.offsets = np.zeros(states + 1, dtype=np.int64)
        self.outcome = np.empty(shots, dtype=np.uint16)
        self.votes = np.empty(shots, dtype=np.uint32)
        self.leader = np.zeros(states, dtype=np.uint16)
        self.lead = np.zeros(states, dtype=np.int32)
        self.shots = np.zeros(states, dtype=np.int32)
        self.backer = np.full(states, -1, dtype=np.int16)


@kernel
def _count_votes(
    order: NDArray[np.intp],
    entry_state: NDArray[np.int32],
    entry_patch: NDArray[np.int16],
    starts: NDArray[np.int64],
    outcomes: NDArray[np.uint16],
    votes: NDArray[np.uint32],
    offsets: NDArray[np.int64],
    seen: NDArray[np.uint16],
    seen_votes: NDArray[np.uint32],
    leader: NDArray[np.uint16],
    lead: NDArray[np.int32],
    shots: NDArray[np.int32],
    backer: NDArray[np.int16],
) -> None:
    """For each state: its histogram; leader = argmax; lead = first count - second; backer = the patch of the entry
    with the most votes for the leader. `order` sorts the entries by state, and `votes` is zeroed scratch space."""
    last = filled = 0
    for state in range(len(leader)):
        first = last
        while last < len(order) and entry_state[order[last]] == state:
            for shot in range(starts[order[last]], starts[order[last] + 1]):
                seen[filled] = outcomes[shot]
                filled += votes[outcomes[shot]] == 0
                votes[outcomes[shot]] += 1
                shots[state] += 1
            last += 1
        offsets[state + 1] = filled
        most = second = np.int64(0)
        for slot in range(offsets[state], filled):
            outcome = seen[slot]
            count = np.int64(votes[outcome])
            seen_votes[slot], votes[outcome] = count, 0
            if count > most or (count == most and outcome < leader[state]):
                most, second, leader[state] = count, most, outcome
            elif count > second:
                second = count
        lead[state] = most - second
        strongest = 0
        for position in range(first, last):
            entry, support = order[position], 0
            for shot in range(starts[entry], starts[entry + 1]):
                support += outcomes[shot] == leader[state]
            if support > strongest:
                strongest, backer[state] = support, entry_patch[entry]
