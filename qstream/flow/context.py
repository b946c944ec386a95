"""What all the stages of one stream share."""

import threading
from dataclasses import dataclass, field

from qstream.cluster.workers import Workers
from qstream.concurrency import SerialExecutor, Supervisor
from qstream.flow.credits import Credits
from qstream.notices import Notices
from qstream.readout.scheme import Scheme
from qstream.settings import Settings


class _Threads(dict[str, SerialExecutor]):
    def __missing__(self, name: str) -> SerialExecutor:
        return self.setdefault(name, SerialExecutor(name))


@dataclass
class StreamContext:
    """The shared parts of one stream. Make it on the event loop. Closing it ends the stream's tasks and threads."""

    settings: Settings
    scheme: Scheme
    workers: Workers
    credits: Credits
    notices: Notices = field(default_factory=Notices)  # the run's warnings
    stop: threading.Event = field(default_factory=threading.Event)  # set to drain the stream
    tasks: Supervisor = field(default_factory=Supervisor)
    threads: dict[str, SerialExecutor] = field(default_factory=_Threads)  # by name; each starts when it is first used

    async def close(self) -> None:
        await self.tasks.close()
        for name, thread in self.threads.items():
            # A commit that has begun must end before the journal closes. A feed or a user's code may never return.
            thread.close(wait_s=None if name == "store" else 0.5)
