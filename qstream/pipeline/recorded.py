"""`decode`: a run's record as the input of another run, whose readers hear the same shots again."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from json import loads
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from streamz import Stream

from qstream.archive.source import WRITTEN, Forward, StoredFeed, StoredGroup
from qstream.errors import InputError
from qstream.events.batch import EventBatch, Status
from qstream.events.kept import kept_sources
from qstream.events.rows import events_of, numbers_of
from qstream.flow.context import StreamContext
from qstream.flow.nodes import UNLIMITED
from qstream.groups import Contents, Encoded, Finished, Group
from qstream.measure.rounds import Finish
from qstream.notices import Notices
from qstream.quantum.dealer import Dealer
from qstream.quantum.layout import outcomes_of
from qstream.readout.base import Answer, Readout, States
from qstream.readout.choice import READOUTS
from qstream.readout.scheme import Scheme
from qstream.record.learnt import Learnt
from qstream.record.reading import Record
from qstream.settings import Settings
from qstream.snapshot import ModelFacts
from qstream.storage.reading import StoredFolder
from qstream.wording import model_text

# These columns are read, and the basis of each shot. None of them holds a prepared value or a decoded hit.
_EVENT_COLUMNS = ("source", "event_id", "status", "reason", "label", "source_id", "payload_bits")
_STATE_COLUMNS = ("context", "parity_context", "code")
_SHOT_COLUMNS = ("patch", "bits", "state")
_OF_THE_MACHINE = ("backend", "simulated", "readout", "hold_us", "decoupling")
_OF_THE_MODEL = ("classifier", "model", "learning")
_JOBS_HELD = 6


@dataclass(frozen=True)
class _Heard(States):
    """What a reader is told of a group's states, and the shots of each round. The states' values are all zero."""

    rounds: list[tuple[dict[str, Any], list[Answer]]] = field(default_factory=list)  # each with what had been learnt


class RecordFeed(StoredFeed):
    """The groups that a run has stored.

    Args:
        run: The folder of that run.
        without_patch: The numbers of the patches whose shots are left out.
        settings: The settings of the call that decodes it.
        learning: That call's `--learning`, or None to do as the run did.
        notices: The new run's warnings.

    Attributes:
        unknown: The columns of the `states` table that the new run cannot fill.
    """

    def __init__(
        self, run: Path, without_patch: int | Iterable[int], settings: Settings, learning: str | None, notices: Notices
    ) -> None:
        stored = StoredFolder(run)
        if stored.kind != "run":
            raise InputError(f"{run} is no run, so it has no measured events to decode. Name the --out of a run")
        self._record = Record(stored)
        super().__init__(stored, notices)
        if "events" not in self.summary:  # Only the summary has the rounding errors, and says what the machine was.
            raise InputError(f"{self.name} has no summary, as after a repair: repeat the call that began it first")
        described = stored.description["settings"]
        self._readout = READOUTS[described["readout"]]
        adopted: dict[str, Any] = {name: getattr(self.written, name) for name in WRITTEN}
        adopted["learning"] = learning or described.get("learning", settings.learning)
        self.settings = replace(settings, readout=self._readout.name, **adopted)
        self.scheme = Scheme.of(self.settings, stored.version)
        self.decided = {name: value for name, value in described.items() if name not in _OF_THE_MODEL}
        self._left_out = self._patches(without_patch)
        self.decided |= {"without_patch": self._left_out} if self._left_out else {}
        self.unknown = ("prepared", "parity_prepared", *(() if self._readout.knows_contexts else ("context",)))
        self._groups = stored.table("groups")
        last = self._groups.slice(max(0, self._groups.rows - 1), self._groups.rows, ["group", "events"]).to_pylist()
        self.total = sum(last[0].values()) if last else 0
        if self.summary.get("state") != "finished":
            notices.add(
                "unfinished", f"{self.name} is not finished, so only its {self.total:,} stored events are decoded"
            )
        self._answers = lru_cache(_JOBS_HELD)(self._job_answers)

    def identity(self) -> dict[str, Any]:
        return {"feed": "record", "id": self.stored.id, "events": self.total}

    def compare_model(self, model: ModelFacts) -> None:
        """Warn if the run was scored by another than this `model`. A folder is never trusted to name code to load."""
        if (theirs := self.summary.get("model")) and theirs != model:
            self.notices.add(
                "other model",
                f"{self.name} was scored by the model {model_text(theirs)}, and this run is scored by "
                f"{model_text(model)}. For the same scores, give the same --model or --classifier",
            )

    def facts(self) -> dict[str, Any]:
        """What the pages say of the machine that took the shots."""
        return {name: self.summary[name] for name in _OF_THE_MACHINE if name in self.summary}

    def groups(self, skipped: int = 0) -> Iterator[StoredGroup]:
        events = Forward(self.stored.table("events"), [*_EVENT_COLUMNS, *kept_sources(self.settings.keep)])
        frames, end = Forward(self.stored.table("states"), _STATE_COLUMNS), 0
        for row in (row for part, _ in self._groups.parts() for row in part.to_pylist()):
            end += row["frames"]
            if skipped <= row["group"] < (self.total or 0):
                rows = events.slice(row["group"], row["group"] + row["events"])
                starts = None if row["first_bits"] is None else np.array(row["first_bits"])
                told = _as_sent(events_of(rows)), numbers_of(rows["payload_bits"]), np.array(row["input_hits"])
                states = self._states(frames.slice(end - row["frames"], end), row["rounds"])
                contents = Contents(*told, starts=starts, errors=self.errors)
                yield StoredGroup(contents, states, row["first_frame"], row["payload_bits"])

    def graph(self, context: StreamContext, finish: Callable[[Group], Finish], encoded: Stream) -> Stream:
        """The steps from `encoded` groups to `Finished` ones. For `context` and `finish`, see `Rounds`."""

        async def decode(each: Encoded) -> Finished:
            group = each.group
            context.credits.advance(group)
            facts = self.scheme, self._readout, each.states, group.bits, group.first_frame, finish(group)
            result = await context.workers.compute("decode", _decode, *facts)
            context.credits.advance(group)
            return Finished(group, result)

        return encoded.map(context.tasks.started(decode)).buffer(UNLIMITED).awaited(context.tasks)  # on Dask

    def _patches(self, wanted: int | Iterable[int]) -> list[int]:
        given = list(wanted) if isinstance(wanted, Iterable) else [wanted]
        known = sorted({patch["patch"] for patch in self._record.patches()}) if given else []
        if unknown := [patch for patch in given if patch not in known]:
            raise InputError(
                f"--without-patch {unknown[0]}: the patches of {self.name} are {', '.join(map(str, known))}"
            )
        return sorted(set(map(int, given)))

    def _states(self, frames: pa.Table, rounds: list[dict[str, Any]]) -> _Heard:
        heard = []
        for each in rounds:
            learnt = Learnt.from_bytes(each["learnt"])
            heard.append((learnt.arrays, [self._answer(learnt, **entries) for entries in each["entries"]]))
        if not len(frames):
            return _Heard(**vars(States.concat([])), rounds=heard)
        data, parity = (frames[name].combine_chunks() for name in ("context", "parity_context"))
        context = np.concatenate([numbers_of(data.flatten()), numbers_of(parity.flatten())])
        counts, code = np.diff(numbers_of(data.offsets)).astype(np.int64), loads(frames["code"][0].as_py() or "{}")
        return _Heard(context * self._readout.knows_contexts, np.zeros(len(context), np.uint16), counts, code, heard)

    def _answer(self, learnt: Learnt, job: int, start: int, stop: int) -> Answer:
        planned, whole = self._answers(job)
        answer, planned = whole.part(slice(start, stop)), replace(planned, patch=planned.patch[start:stop])
        patches = Dealer(learnt.chip, learnt.patches, answer.patch, 1, learnt.experiment).patches_of(planned)
        return replace(answer, patch=patches).part(~np.isin(answer.patch, self._left_out))

    def _job_answers(self, number: int) -> tuple[Any, Answer]:
        basis = "context" if self._readout.knows_contexts else "read_in"
        job, states, bits = self._record.job(number, (*_SHOT_COLUMNS, basis))
        return job, Answer(states, job.patch, outcomes_of(job, bits), job.read_in)


def _as_sent(events: EventBatch) -> EventBatch:
    """The `events` with the status that they had when they were sent: those that came back corrupt were OK."""
    corrupt = events.status == Status.CORRUPT
    status, reason = events.status.copy(), events.reason.copy()
    status[corrupt], reason[corrupt] = Status.OK, None
    return replace(events, status=status, reason=reason)


def _decode(scheme: Scheme, kind: type[Readout], heard: _Heard, bits: int, first_frame: int, finish: Finish) -> Any:
    reader = scheme.reader(kind.from_learnt(heard.rounds[0][0]), heard, bits, first_frame)
    for learnt, answers in heard.rounds:
        if reader.question:
            reader.hear([answer for answer in answers if len(answer.states)], kind.from_learnt(learnt))
    return finish(heard, reader)
