"""Reads a group's blocks, and asks for more shots of the least certain states in those that fail."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import offsets_of
from qstream.readout.base import Answer, Briefing, Histograms, Question, Reader
from qstream.readout.coded.blocks import Block, read_blocks, to_flips, to_values
from qstream.readout.coded.code import Code
from qstream.readout.coded.decoder import decode
from qstream.readout.coded.faults import Tables
from qstream.readout.coded.likelihood import Channel
from qstream.readout.coded.shots import Shots

if TYPE_CHECKING:
    from qstream.readout.coded.readout import CodedReadout

# Further entries for each state that a retry asks for. The first retry chooses among the states; the others take all,
# since a state that a broken patch made certain shows no doubt. After the last, the frames stay corrupt.
REPEATS = (1, 1, 1, 2, 2, 4, 4, 8, 8)
SHARE_BY_BROKEN = (0, 0.2, 0.3, 0.35, 0.4), (0.03, 0.12, 0.3, 0.55, 1)  # broken checks, and the share to ask for
FEWEST_ASKED = 100
FEWEST_ASKED_BARE = 10  # without parity, a state's doubt comes from its own shots and is more to be trusted
CERTAIN = 2e-3  # odds against a state below which the first retry passes it over
FEW_PATCHES = 4  # With this many patches or fewer, the others cannot outvote a broken one.


@dataclass
class Evidence:
    """What one round of one group has shown. Only outcomes and values that a checksum has confirmed enter."""

    first_frame: int
    round: int  # counted from 1
    faults: Tables  # counted in the blocks that passed in this round
    first_tries: list[tuple[Code, int, bool]] = field(default_factory=list)  # code, shots, and whether it passed


class CodedReader(Reader):
    def __init__(self, briefing: Briefing, spare_at: int = 0) -> None:
        """
        Args:
            briefing: Describes states that `CodedReadout.protect` made.
            spare_at: The shots from which a job may leave the parity states out; 0 for never.
        """
        super().__init__(briefing)
        assert briefing.context is not None
        self._context, self._spare_at = briefing.context, spare_at
        self._frame_starts = offsets_of(briefing.counts)
        data = int(self._frame_starts[-1])
        self._open = read_blocks(briefing.code, briefing.qubits, data, briefing.states)
        self._shots = Shots.merged([])  # Their outcomes are stored as flips.
        self._flips = np.zeros(briefing.states, np.uint16)  # the best guess
        self._heard_rounds = 0
        if briefing.states:
            spare = briefing.states - data if spare_at else 0
            self.question = Question(np.arange(briefing.states, dtype=np.int32), spare=spare, spare_at=spare_at)

    def hear(self, answers: list[Answer], readout: "CodedReadout") -> Evidence:
        self._shots = Shots.merged([self._shots, *map(self._counted, answers)])
        self._heard_rounds += 1
        self.rounds[~self.exact] += 1
        evidence = Evidence(self.briefing.first_frame, self._heard_rounds, np.zeros_like(readout.faults.counts))
        doubts = self._decode_open(readout, evidence)
        self.question = None
        if self._open and self._heard_rounds <= len(REPEATS):
            asked = [self._retry(block, *doubts[block.data.start]) for block in self._open]
            states, avoid = (np.concatenate(parts) for parts in zip(*asked))
            repeats = REPEATS[self._heard_rounds - 1] * math.ceil(self.briefing.code["shots"] / readout.shots)
            self.question = Question(np.repeat(states.astype(np.int32), repeats), np.repeat(avoid, repeats))
        return evidence

    def histograms(self) -> Histograms:
        shots = self._shots
        values = to_values(shots.outcome, self._context[shots.state], self.briefing.qubits)
        pooled = replace(shots, patch=np.zeros_like(shots.patch), outcome=values).recounted()
        return Histograms(
            offsets_of(np.bincount(pooled.state, minlength=len(self._flips))), pooled.outcome, pooled.count
        )

    def _counted(self, answer: Answer) -> Shots:
        flips = to_flips(answer.outcomes, self._context[answer.states, None], self.briefing.qubits)
        return Shots.of(answer.states, answer.patch, flips)

    def _decode_open(self, readout: "CodedReadout", evidence: Evidence) -> dict[int, tuple[NDArray[np.float32], float]]:
        """Close the blocks that pass. Returns each block's doubts and share of broken checks, by its first state."""
        doubts = {}
        for attempt, faults in enumerate(self._fault_tables(readout, evidence)):
            channel, unsettled = Channel(faults), np.repeat(~self.exact, self.briefing.counts)
            for block in self._open:
                heard = self._as_heard(block)
                guess = decode(heard.code, channel, self._shots.gathered(heard.data, heard.parity))
                data, self._flips[heard.parity] = np.split(guess.values, [heard.code.data])
                np.copyto(self._flips[heard.data], data, where=unsettled[heard.data])
                doubts[block.data.start] = guess.doubt, guess.broken
            self._close_blocks(evidence, first_try=self._heard_rounds == 1 and not attempt)
            if not self._open:
                break
        return doubts

    def _fault_tables(self, readout: "CodedReadout", evidence: Evidence) -> Iterator[NDArray[np.float64]]:
        """Ever bolder guesses at the patches' faults, for as long as blocks fail."""
        yield readout.trusted(readout.faults)
        known = readout.faults.after(evidence.faults)
        if evidence.faults.any():
            yield readout.trusted(known)
        if self._heard_rounds == 1:
            return
        # Where no block has passed, states that two patches have measured still show which patch errs, and how.
        shots = self._shots[self._shots.patch_of_each(len(self._flips))[self._shots.state] == Shots.SEVERAL]
        for _ in range(2):
            yield readout.trusted(known.after(shots.faults(self._flips, *known.counts.shape)))
        patches = np.unique(self._shots.patch[self._shots.patch >= 0])
        for suspect in patches if 1 < len(patches) <= FEW_PATCHES else ():
            faults = known.chances()
            faults[suspect] = 1 / faults.shape[1]
            yield faults

    def _as_heard(self, block: Block) -> Block:
        """The block without its parity states, if a job has left them all out."""
        if not block.code.parity or self._shots.span(block.parity).start < self._shots.span(block.parity).stop:
            return block
        return Block(Code.with_parity(block.code.qubits, block.code.data, 0), block.data, slice(0, 0))

    def _close_blocks(self, evidence: Evidence, first_try: bool) -> None:
        values = to_values(self._flips, self._context, self.briefing.qubits)
        self.check(self._context, values, ~self.exact)
        still_open = []
        for block in self._open:
            passed = self.exact[self._frames(block)].all()
            shots = self._shots.gathered(block.data, block.parity)
            if passed:
                evidence.faults += shots.faults(self._flips[block.states], *evidence.faults.shape)
            else:
                still_open.append(block)
            if first_try and shots.count.sum() == (block.code.data + block.code.parity) * self.briefing.code["shots"]:
                evidence.first_tries.append((block.code, self.briefing.code["shots"], bool(passed)))
        self._open = still_open

    def _frames(self, block: Block) -> slice:
        first, last = np.searchsorted(self._frame_starts, [block.data.start, block.data.stop - 1], "right")
        return slice(first - 1, last)

    def _retry(self, block: Block, doubt: NDArray[np.float32], broken: float) -> tuple[np.ndarray, NDArray[np.int16]]:
        """The states of a failed block to measure again, each with a patch to keep away from."""
        shots, states = self._shots.gathered(block.data, block.parity), block.states
        heard = np.bincount(shots.state, shots.count, len(states))
        wanted = np.ones(len(states), bool)
        frames = np.searchsorted(self._frame_starts, states[: block.code.data], "right") - 1
        wanted[: block.code.data] = ~self.exact[frames]
        if len(doubt) < len(states) and 0 < self._spare_at <= heard[: block.code.data].min():
            wanted[block.code.data :] = False
        chosen = np.flatnonzero(wanted & (heard == 0))
        if not len(chosen):
            chosen = np.flatnonzero(wanted)
            if self._heard_rounds == 1:
                bare = len(doubt) == block.code.data
                share = 1 if bare else np.interp(broken, *SHARE_BY_BROKEN)
                unsure = (doubt[chosen] > CERTAIN).sum() if heard.min(where=wanted, initial=2) > 1 else len(chosen)
                count = int(min(share * len(states), unsure)) + (FEWEST_ASKED_BARE if bare else FEWEST_ASKED)
                chosen = np.sort(chosen[np.argsort(-doubt[chosen], kind="stable")[:count]])
        return states[chosen], np.maximum(shots.patch_of_each(len(states))[chosen], -1)
