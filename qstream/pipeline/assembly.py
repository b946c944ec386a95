"""Builds the stages, gives each what it uses, and joins them into a stream."""

import logging
import threading
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from qstream.analyse.committing import Classifying, Delivering, Output, Storing
from qstream.classify import Classifier
from qstream.cluster.client import Cluster
from qstream.cluster.shared import Shared
from qstream.concurrency import SerialExecutor, Supervisor
from qstream.feeds.base import Feed
from qstream.flow.credits import Credits
from qstream.groups import Encoded, Group
from qstream.jobs.batch_age import COMMIT_SHARE, GROUP_SHARE, MAX_COMMIT_WAIT_S
from qstream.jobs.hardware import HardwareRunner
from qstream.jobs.queue import Batching, JobQueue
from qstream.jobs.runners import Runner, SimulatedRunner
from qstream.measure.rounds import Decoding
from qstream.payload import Layout
from qstream.pipeline.graph import Graph
from qstream.pipeline.lifecycle import Lifecycle
from qstream.pipeline.monitor import Monitor
from qstream.pipeline.status import Status
from qstream.quantum.backend import Backend, Hardware, SimulatedBackend
from qstream.readout.base import Readout
from qstream.settings import Settings
from qstream.storage.folder import RunFolder
from qstream.storage.job_log import JobLog
from qstream.storage.store import Store
from qstream.write.encoding import Encoding
from qstream.write.intake import Intake, Limits
from qstream.write.packing import GROUPS_PER_ARRIVAL, Packing, bits_per_entry, full_group_bits

_JOBS_IN_WINDOW = 4  # beyond those in flight: a group stays while its doubtful states ride in later jobs


@asynccontextmanager
async def assemble(
    settings: Settings,
    feed: Feed,
    layout: Layout,
    classifier: Classifier,
    backend: Backend,
    readout: Readout,
    cluster: Cluster,
    folder: RunFolder,
    store: Store,
    outputs: Sequence[Output],
    stop: threading.Event,
) -> AsyncIterator[Lifecycle]:
    """The stream, from where the store stands. Leaving the context ends its tasks and threads."""
    qubits, kept, tasks = settings.qubits, store.kept(), Supervisor()
    lanes = {name: SerialExecutor(name) for name in ("read", "measure", "classify", "store", "deliver")}
    start = kept[-1].group.end(qubits) if kept else store.position
    unhurried = not (feed.live or settings.rate)
    age_s = settings.age(unhurried)
    group_bits = full_group_bits(qubits, settings.effort, readout)

    runner: Runner
    if isinstance(backend, Hardware):
        budget = settings.max_qpu_seconds or 0.0
        runner = HardwareRunner(backend, JobLog(folder.journal), lanes["store"], tasks, budget, feed.notices)
    else:
        assert isinstance(backend, SimulatedBackend)
        jobs, seconds = store.totals["jobs"], store.totals["qpu_seconds"]
        runner = SimulatedRunner(backend, cluster, folder.journal.run_id, settings.seed, jobs, seconds)

    def job_bits() -> int:
        return int((runner.slots() + _JOBS_IN_WINDOW) * queue.job_entries * bits_per_entry(qubits, readout))

    async def encode(group: Group | Encoded) -> Encoded:
        if isinstance(group, Group):
            await queue.may_encode(group.bits / bits_per_entry(qubits, readout))
        return await encoding.encode(group)

    async def journal(encoded: Encoded) -> Encoded:
        """A paid job's outcomes are of no use without its groups, and a live feed may not cut the same ones twice."""
        if settings.paid:
            await lanes["store"](store.keep, encoded)
        return encoded

    credits = Credits(job_bits, group_bits, lambda: cluster.threads, store.position.events)
    queue = JobQueue(
        runner, readout, credits, Batching(settings.batch_states, age_s, unhurried), tasks, lanes["measure"]
    )
    # The small first job on hardware should give whole events, and show the real error rates.
    first_bits = 0 if start.events else int((queue.trial_entries or 0) * bits_per_entry(qubits, readout))
    limits = Limits(GROUPS_PER_ARRIVAL * group_bits, GROUP_SHARE * age_s, settings.events, settings.rate)
    intake = Intake(feed, limits, start, stop)
    shared_layout = Shared(layout)
    encoding = Encoding(cluster, tasks, readout, qubits, settings.effort, settings.seed)
    monitor = Monitor(credits, store.history(), store.totals["elapsed_s"], classifier.scores())
    status = Status(
        settings, feed, readout.name, cluster, runner, store, credits, intake, encoding, queue, monitor, lanes
    )
    graph = Graph(
        tasks,
        Packing(cluster, credits, shared_layout, settings.selection, qubits, group_bits, start, first_bits),
        encode,
        journal,
        Decoding(cluster, credits, queue, backend, readout, shared_layout, Shared(classifier.describe), qubits),
        queue,
        Classifying(classifier, credits, lanes["classify"], min(COMMIT_SHARE * settings.age(), MAX_COMMIT_WAIT_S)),
        Storing(store, lanes["store"], status.running_totals, monitor.stored),
        Delivering(outputs, feed, credits, lanes["deliver"]),
    )
    try:
        yield Lifecycle(graph, kept, feed, intake, credits, queue, runner, cluster, store, status, tasks, lanes, stop)
    finally:
        await tasks.close()
        graph.close()
        for name, lane in lanes.items():
            # A commit that has begun must end before the journal closes. A feed or a user's code may never return.
            lane.close(wait_s=None if name == "store" else 0.5)
        if left := runner.open_jobs():
            logging.getLogger("qstream").warning(
                "%d job(s) stay queued on %s. The same call collects them; `qstream cancel %s` cancels them",
                *(left, backend.name, folder.path),
            )
