"""The shots that a reader has heard, counted by state, patch and outcome."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Shots:
    """State `state[i]` gave `outcome[i]` on patch `patch[i]`, `count[i]` times. The states are in rising order."""

    SEVERAL: ClassVar[int] = -2

    state: NDArray[np.int32]
    patch: NDArray[np.int16]  # -1 where it is not known
    outcome: NDArray[np.uint16]
    count: NDArray[np.uint32]

    @classmethod
    def of(cls, states: NDArray[np.integer], patch: NDArray[np.integer], outcomes: NDArray[np.integer]) -> "Shots":
        """Count measured entries.

        Args:
            states: Each entry's state, shape (entries,). A state may repeat.
            patch: Each entry's patch, or -1.
            outcomes: Shape (entries, shots).

        Returns:
            Their counts.
        """
        keys = _keys(states[:, None], patch[:, None], outcomes).reshape(-1)
        return cls._unpacked(*((keys, np.ones(len(keys))) if _rising(keys) else np.unique(keys, return_counts=True)))

    @classmethod
    def merged(cls, parts: list["Shots"]) -> "Shots":
        """The shots of all parts."""
        columns = zip(*((part.state, part.patch, part.outcome, part.count) for part in parts))
        joined = cls(*map(np.concatenate, columns)) if parts else cls._unpacked(np.empty(0, np.int64), np.empty(0))
        return joined.recounted()

    @classmethod
    def _unpacked(cls, keys: NDArray[np.int64], count: NDArray[Any]) -> "Shots":
        state, patch, outcome = (keys >> 32).astype(np.int32), (keys >> 16).astype(np.int16), keys.astype(np.uint16)
        return cls(state, patch, outcome, count.astype(np.uint32))

    def __getitem__(self, chosen: slice | NDArray[np.bool_]) -> "Shots":
        return Shots(self.state[chosen], self.patch[chosen], self.outcome[chosen], self.count[chosen])

    def recounted(self) -> "Shots":
        """The same shots in order, with equal rows added up."""
        if _rising(self.state):
            return self
        keys = _keys(self.state, self.patch, self.outcome)
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        return self._unpacked(keys[order[firsts]], np.add.reduceat(self.count[order], firsts))

    def span(self, states: slice) -> slice:
        """The rows of these states."""
        return slice(*np.searchsorted(self.state, np.array([states.start, states.stop], np.int32)))

    def patch_of_each(self, states: int) -> NDArray[np.int16]:
        """For each of the `states` states, the one patch that has measured it, or -1 for none, or `SEVERAL`."""
        patches = np.full(states, -1, np.int16)
        patches[self.state] = self.patch
        patches[self.state[patches[self.state] != self.patch]] = self.SEVERAL
        return patches

    def gathered(self, *spans: slice) -> "Shots":
        """The shots of the states in `spans`, with those states numbered anew from 0, one span after the other."""
        parts, first = [], 0
        for span in spans:
            part = self[self.span(span)]
            parts.append((part.state + np.int32(first - span.start), part.patch, part.outcome, part.count))
            first += span.stop - span.start
        return Shots(*map(np.concatenate, zip(*parts)))

    def faults(self, values: NDArray[np.uint16], patches: int, patterns: int) -> NDArray[np.float32]:
        """How often each patch showed each pattern of wrong bits if the states had `values`: (patches, patterns)."""
        cells = (self.patch.astype(np.int64) + 1) * patterns + (self.outcome ^ values[self.state])
        return np.bincount(cells, self.count, (patches + 1) * patterns).reshape(patches + 1, -1)[1:].astype(np.float32)


def _rising(numbers: NDArray[np.integer]) -> bool:
    return bool((numbers[1:] > numbers[:-1]).all())


def _keys(state: NDArray[np.integer], patch: NDArray[np.integer], outcome: NDArray[np.integer]) -> NDArray[np.int64]:
    return state.astype(np.int64) << 32 | patch.astype(np.uint16).astype(np.int64) << 16 | outcome.astype(np.int64)
