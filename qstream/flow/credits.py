"""Credits limit the bits that are in the stream. They hold the feed back, bound the memory, and tell when all is done.

A group takes credits for its size when it enters, and returns them once its rows are stored and delivered.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from qstream.groups import Group

STAGES = ("read", "encode", "measure", "classify", "store")
_BITS_FOR_METADATA = 128  # what an event is charged beside its payload, so that empty ones are bounded too


@dataclass(frozen=True)
class Backlog:
    """What the job queue must know of the stream to tell whether waiting could still fill a job."""

    encoding: int  # the number of groups that have not asked for a measurement yet
    measuring: set[int]  # the numbers of the groups that have
    stored_events: int
    pressed: bool  # The feed is ahead of the encoders.
    no_more_groups: bool  # The feed has ended, or is held up until the oldest group is measured.


class Credits:
    """Knows the stage of every group that was admitted and is not yet delivered. Used on the event loop only.

    Args:
        threads: Gives the number of the workers' threads. The limits follow it as workers come and go.
        stored_events: The number of events that earlier attempts have stored.

    Attributes:
        group_bits: The payload bits in a full group. The source of the groups sets it.
        job_bits: Gives the payload bits that may wait for jobs or be in them. A stream that measures sets it.
    """

    def __init__(self, threads: Callable[[], int], stored_events: int) -> None:
        self.group_bits, self._threads = 1, threads
        self.job_bits: Callable[[], int] = lambda: 0
        self._bits = self._packing = 0
        self._changed = asyncio.Event()
        self.stage_of: dict[int, str] = {}  # by group number, oldest first
        self.done = dict.fromkeys(STAGES, stored_events)
        self.pressed = False  # the feed has a group that cannot enter yet
        self.holds_feed = False  # nothing is being read
        self.feed_ended = False

    @property
    def closed(self) -> bool:
        """Whether no more groups will enter."""
        return self.feed_ended and not self._packing

    @property
    def full(self) -> bool:
        return self._bits >= self.job_bits() + self._most_encoding() * self.group_bits

    async def begin_packing(self) -> None:
        """Wait until one more arrival may go to the workers."""
        self.holds_feed = True
        await self._until(lambda: not self.full and self._packing < 2 + self._threads() // 4)
        self.holds_feed = False
        self._packing += 1

    def end_packing(self) -> None:
        self._packing -= 1
        self._changed.set()

    async def admit(self, group: Group) -> None:
        self.pressed = True
        await self._until(lambda: not self.full and len(self.groups_in("encode")) < self._most_encoding())
        self.pressed = False
        self.enter(group)

    def enter(self, group: Group) -> None:
        self._bits += _weight(group)
        self.stage_of[group.number] = "read"
        self.advance(group)

    def advance(self, group: Group) -> None:
        """Note that the `group` has passed its stage. After the last stage, its credits are returned."""
        stage = self.stage_of[group.number]
        self.done[stage] += group.events
        if stage == STAGES[-1]:
            del self.stage_of[group.number]
            self._bits -= _weight(group)
        else:
            self.stage_of[group.number] = STAGES[STAGES.index(stage) + 1]
        self._changed.set()

    def groups_in(self, stage: str) -> set[int]:
        return {number for number, place in self.stage_of.items() if place == stage}

    def oldest_stage(self) -> str | None:
        return next(iter(self.stage_of.values()), None)

    def backlog(self) -> Backlog:
        """Where the groups are now."""
        ended = self.closed or (self.full and self.oldest_stage() == "measure")
        return Backlog(
            len(self.groups_in("encode")), self.groups_in("measure"), self.done["store"], self.pressed, ended
        )

    def _most_encoding(self) -> int:
        return 2 * self._threads() + 2

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._changed.clear()
            await self._changed.wait()


def _weight(group: Group) -> int:
    return group.bits + _BITS_FOR_METADATA * group.events
