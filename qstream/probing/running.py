"""Running a probe: one job after another, through the runners, the journal and the record that a stream has."""

import asyncio
import logging
import math
import threading
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from qstream.cluster.workers import ThisProcess
from qstream.concurrency import TICK_S, in_thread
from qstream.errors import QstreamError
from qstream.flow.context import StreamContext
from qstream.flow.credits import Credits
from qstream.jobs.queue import MAX_FAILURES_IN_A_ROW
from qstream.jobs.requests import Entries, Request
from qstream.jobs.runners import JobFailedError, Returned, Runner
from qstream.measure.graph import open_runner
from qstream.probing.plan import Plan, Step
from qstream.probing.results import SETTING, conclude
from qstream.quantum.backend import Hardware
from qstream.quantum.backends import backend_for, calibration_file
from qstream.quantum.calibration import Calibration
from qstream.quantum.layout import Experiment
from qstream.readout.scheme import Scheme
from qstream.record.reading import Record
from qstream.record.writing import Recorder
from qstream.settings import Settings
from qstream.storage.commits import Commits
from qstream.storage.folder import RunFolder

log = logging.getLogger("qstream")
Draw = Callable[[Path, dict[str, Any], list[dict[str, Any]]], None]  # gets the folder, the summary and the rows
_FACTS: dict[str, Any] = {"totals": {"events": {}}}  # A probe's checkpoint has no events, and the record says the rest.


class _StoppedError(Exception):
    """The user has asked the probe to stop."""


async def run_probe(plan: Plan, settings: Settings, stop: threading.Event, draw: Draw) -> dict[str, Any]:
    """Run or resume a probe.

    Args:
        plan: What it measures.
        settings: The call's checked settings, with a folder in `out`.
        stop: Setting it ends the probe. A job that is queued stays there for the next attempt.
        draw: Writes the page. Like the other results, it is written also if the probe does not finish.

    Returns:
        The summary.
    """
    assert settings.out
    async with AsyncExitStack() as opened:
        folder = opened.enter_context(closing(RunFolder(settings.out, "probe")))
        described = asdict(plan) | {"backend": settings.backend_name, "seed": settings.seed}
        described |= {name: getattr(settings, name) for name in ("rep_delay", "side_by_side")}
        described["calibration"] = (path := calibration_file(settings.backend)) and Calibration.load(path).digest
        folder.refuse_changes(described, lambda inputs: True)
        if folder.finished_summary():
            log.info("%s is already finished, so there is nothing to run", folder.path)
            return dict((folder.checkpoint() or {})["summary"])

        context = StreamContext(settings, Scheme(8), ThisProcess(), Credits(lambda: 1, 0), stop=stop)
        base: Any = await in_thread(backend_for, replace(settings, qubits=plan.qubits[0]), context.notices.add)
        if isinstance(base, Hardware):
            opened.push_async_callback(in_thread, base.close)
        steps = plan.steps(base.billed)
        backends = await in_thread(_variants, base, steps)  # What the chip cannot do is refused before any job.
        if base.simulated and plan.decoupling != ("none",):
            context.notices.add("decoupling", "A simulator cannot show what --decoupling gains, only what it costs")
        folder.begin(described, {}, recorded=True)
        commits = opened.enter_context(closing(Commits(folder, {})))
        opened.push_async_callback(context.close)
        probe, failure = _Probe(context, folder, commits), None
        try:
            for number, (step, backend) in enumerate(zip(steps, backends)):
                log.info("Step %d of %d: %s", number + 1, len(steps), _words(step))
                await probe.take(number, step, backend)
        except (QstreamError, _StoppedError) as error:
            failure = error
        await context.tasks.close()
        state = "interrupted" if isinstance(failure, _StoppedError) else "failed" if failure else "finished"
        summary = await context.threads["store"](probe.close, state, dict(zip(steps, backends)), draw)
        if isinstance(failure, QstreamError):
            failure.add_note(f"What was measured is kept in {folder.path}, and the same call resumes the probe.")
            raise failure
        return summary


class _Probe:
    def __init__(self, context: StreamContext, folder: RunFolder, commits: Commits) -> None:
        self._context, self._folder, self._commits = context, folder, commits
        self._recorder = Recorder(context, folder, self._commit)

    async def take(self, number: int, step: Step, backend: Any) -> None:
        """Measure what is left of a step. The record tells how far it has got."""
        jobs, failures = self._jobs(), 0
        # A job that is still queued belongs to the first step that is not done, and only that step may collect it.
        if any(job["first_group"] > number for job in jobs) or not self._rows_left(number, step):
            return
        totals = {"jobs": len(jobs), "qpu_seconds": 0.0, "shots": sum(job["entries"] * job["shots"] for job in jobs)}
        runner = open_runner(self._context, backend, self._folder.journal, totals)
        runner.recorder, flights = self._recorder, [returned for _, returned in runner.resume()]
        while flight := flights.pop() if flights else self._next_job(number, step, runner):
            try:
                await self._until_stopped(flight)
                failures = 0
            except JobFailedError as failure:
                if (failures := failures + (not failure.mended)) >= MAX_FAILURES_IN_A_ROW:
                    raise
            await self._until_stopped(runner.settle())

    def close(self, state: str, backends: dict[Step, Any], draw: Draw) -> dict[str, Any]:
        summary = conclude(self._folder, backends) | {"state": state, "warnings": self._context.notices.sentences()}
        summary = self._commits.describe(summary)
        draw(self._folder.path, summary, Record(self._folder.stored).patches(SETTING))
        if state == "finished":
            self._commits.finish(summary)
        return summary

    def _rows_left(self, number: int, step: Step) -> int:
        """A step that finds a price takes one job, also if that had to shrink."""
        done = sum(job["rows"] for job in self._jobs() if job["first_group"] == number)
        return 0 if done and step.for_prices else max(step.rows - done, 0)

    def _next_job(self, number: int, step: Step, runner: Runner) -> Awaitable[Returned] | None:
        """What runs the step's next job, or None once the step is done."""
        if not (left := self._rows_left(number, step)):
            return None
        width, shots = runner.backend.entries_per_row(), step.shots
        rows = min(left, max(1, runner.backend.most_entries(shots) // width))
        while (shortfall := self._shortfall(runner, rows * width, shots)) and step.for_prices:
            rows, shots = (rows // 2, shots) if step.shots == 1 else (rows, shots // 2)
            if 8 * rows * shots < step.rows * step.shots:
                self._context.notices.add("prices", "The budget left no room for the jobs that tell the prices apart")
                return None
        if shortfall:
            raise shortfall
        return self._run(number, step.qubits, runner, rows * width, shots)

    def _shortfall(self, runner: Runner, entries: int, shots: int) -> QstreamError | None:
        budget, most = runner.budget(shots), self._context.settings.max_copies
        if budget and budget.ceiling(entries) > math.floor(budget.left_s):
            return runner.budget_error(budget.ceiling(entries))
        return runner.copies_error(entries * shots) if most and runner.copies + entries * shots > most else None

    async def _run(self, number: int, qubits: int, runner: Runner, entries: int, shots: int) -> Returned:
        done = sum(job["entries"] for job in self._jobs() if job["first_group"] == number)
        chance = np.random.default_rng([self._context.settings.seed, number, done])
        ghz = runner.backend.device.experiment.kind == "ghz"
        context = chance.integers(2 * 3**qubits if ghz else 1, size=entries, dtype=np.int32)
        values, anywhere = chance.integers(2**qubits, size=entries, dtype=np.uint16), np.full(entries, -1, np.int16)
        known = self._context.workers.send(
            Entries(done + np.arange(entries, dtype=np.int32), context, values, anywhere)
        )
        await asyncio.sleep(runner.delay())
        return await (await runner.start([Request(number, 0, known, 0, entries)], shots))

    async def _until_stopped(self, work: Awaitable[Any]) -> None:
        task, context = asyncio.ensure_future(work), self._context
        try:
            while not task.done():
                if context.stop.is_set():
                    raise _StoppedError
                await asyncio.wait([task], timeout=TICK_S)
            task.result()
        finally:
            task.cancel()

    def _jobs(self) -> list[dict[str, Any]]:
        return list(Record(self._folder.stored).jobs().select(["first_group", "rows", "entries", "shots"]).to_pylist())

    def _commit(self, tables: dict[str, Any]) -> None:
        self._commits.add(tables)
        self._commits.record(_FACTS)
        self._folder.journal.commit(self._commits.checkpoint, None, 2**62)  # No plan is needed after its job.


def _variants(base: Any, steps: list[Step]) -> list[Any]:
    """A backend for each step. Steps of one size use the same patches, so they can be compared patch by patch."""
    sized = {qubits: base.variant(Experiment(), qubits) for qubits in {step.qubits for step in steps}}
    return [sized[step.qubits].variant(step.experiment) for step in steps]


def _words(step: Step) -> str:
    held = step.experiment
    if step.for_prices:
        return "the price of a row" if step.shots == 1 else "the price of a shot"
    pulses = f" with {held.decoupling}" * (held.decoupling != "none")
    return f"{held.kind} states of {step.qubits} qubits, held for {held.hold_us:g} µs{pulses}"
