"""The stream, as one streamz graph. Its first part is in write/graph.py, and its loops are in measure/graph.py."""

from functools import partial

from streamz import Stream

from qstream.jobs.batch_age import tick_for
from qstream.pipeline.stages import Stages
from qstream.pipeline.status import Status


class Graph:
    """`arrivals` takes the input, and `kept` the groups of an earlier attempt. Both are streamz sources."""

    def __init__(self, stages: Stages, status: Status) -> None:
        tasks, start, committing = stages.context.tasks, stages.context.tasks.started, stages.committing
        self.arrivals, self.kept = (Stream(asynchronous=True, stream_name=name) for name in ("arrivals", "kept"))

        # `map` starts a step, `buffer` lets several run at once, and `awaited` takes their results in order.
        encoded = self.kept.union(stages.source.graph(self.arrivals))
        self._sink = (
            stages.work(encoded)
            .batch_when(committing.due, tasks, tick_for(stages.context.settings.age()))
            .map(start(committing.prepare)).buffer(1).awaited(tasks)  # scores and learns
            .map(start(partial(committing.save, status.running_totals))).buffer(1).awaited(tasks)
            .map(status.monitor.stored)
            .sink(tasks.guarded(committing.deliver))  # publishes, feeds the user's branch, and returns the credits
        )  # fmt: skip

    def close(self) -> None:
        """streamz keeps every sink alive until it is destroyed."""
        self._sink.destroy()
