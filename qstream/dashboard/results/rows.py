"""Two passes over `events` tables: one finds the columns' ranges, and one tallies the scores."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qstream.dashboard.results.breakdown import Breakdown
from qstream.dashboard.results.columns import Bins, Column, numbers_in
from qstream.dashboard.results.examples import NAMING, Choice, Example
from qstream.dashboard.results.performance import UNLABELLED, Counts, Floats, Performance, Ranking
from qstream.dashboard.results.reasons import Reasons
from qstream.errors import InputError
from qstream.events.rows import OWN_COLUMNS
from qstream.settings import nearest
from qstream.snapshot import Hits
from qstream.storage.reading import StoredFolder

_UNASKED = ("true_energy", "true_zenith", "n_sensors")
_OWN_AXES = ("n_sensors", "charge", "source", "event_id", "payload_bits")
_SCORED = ("status", "label", "track_score", "frozen_score", "charge")


class Request(NamedTuple):
    """What the report's reader has asked for."""

    by: tuple[str, ...] = ()
    weight: str | None = None
    events: tuple[str, ...] = ()


class _Scored:
    """The events of one part that have a score."""

    def __init__(self, rows: pa.Table) -> None:
        scores = rows["track_score"].to_numpy()
        self.numbers: NDArray[np.intp] = np.flatnonzero(pc.equal(rows["status"], "ok").to_numpy() & ~np.isnan(scores))
        self._rows = rows = rows.take(self.numbers)
        self.labels: Counts = (
            pc.index_in(rows["label"], pa.array(["cascade", "track"])).fill_null(UNLABELLED).to_numpy()
        )
        self.scores: dict[str, Floats] = {"model": scores[self.numbers]}
        if "frozen_score" in rows.column_names and not np.isnan(frozen := rows["frozen_score"].to_numpy()).any():
            self.scores["frozen"] = frozen

    def values(self, name: str) -> pa.Array:
        rows = self._rows
        if name == "charge" or (name == "n_sensors" and name not in rows.column_names):
            charges = rows["charge"].combine_chunks()
            if name == "n_sensors":
                return charges.value_lengths()
            return pa.array(np.bincount(charges.value_parent_indices(), charges.flatten(), len(charges)))
        values = rows[name].combine_chunks() if name in rows.column_names else pa.nulls(len(rows))
        return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values


@dataclass
class Results:
    """One run's tallies.

    Attributes:
        further: The kept columns and those that the model has added, of the scored events.
        performance: By model. "frozen" is there only if every scored event has such a score, and some differ.
    """

    rows: int = 0
    further: dict[str, Column] = field(default_factory=dict)
    performance: dict[str, Performance] = field(default_factory=lambda: {"model": Performance()})
    by_sensors: Ranking = field(default_factory=Ranking)
    breakdowns: list[Breakdown] = field(default_factory=list)
    reasons: Reasons = field(default_factory=Reasons)
    examples: dict[str, list[Example]] = field(default_factory=dict)  # by the title of their list
    frozen_is_same: bool = False  # whether every track score is the frozen score too
    digest: Any = field(default_factory=hashlib.sha256)  # of the scored events' ids, labels and sizes

    @property
    def quoted(self) -> str:
        """The model whose scores depend on no other event, if the run has one."""
        return "frozen" if "frozen" in self.performance else "model"


def read_results(folders: Sequence[StoredFolder], request: Request) -> list[Results]:
    """Tally the stored events of some runs, which may still grow. All of them get the same bins.

    Raises:
        InputError: The `request` names a column or an event that is not there, or a folder is damaged.
    """
    wanted = dict.fromkeys([*request.by, *_UNASKED])
    shared, runs = {name: Column(name) for name in wanted}, [Results() for _ in folders]
    for folder, results in zip(folders, runs):
        _survey(folder, results, request, shared)
    bins = {name: found for name, column in shared.items() if (found := column.bins())}
    for name in request.by:
        if name not in bins and shared[name].filled:
            raise InputError(
                f"--by {name}: this column holds {shared[name].kind}, and a plot needs one number or text per event"
            )
    for folder, results in zip(folders, runs):
        _tally(folder, results, request, {shared[name]: found for name, found in bins.items()})
    return runs


def _parts(folder: StoredFolder, columns: Sequence[str], rows: int | None = None) -> Iterator[tuple[pa.Table, int]]:
    """The parts that have rows, each with the number of its first row. They end after `rows` rows."""
    for part, first in folder.table("events").parts(columns=list(dict.fromkeys(columns))):
        if len(part := part if rows is None else part.slice(0, max(rows - first, 0))):
            yield part, first


def _survey(folder: StoredFolder, results: Results, request: Request, shared: dict[str, Column]) -> None:
    further = [name for name in folder.table("events").schema.names if name not in OWN_COLUMNS]
    own = {name: Column(name) for name in (*further, *_OWN_AXES) if name in (*further, *request.by, request.weight)}
    scored_events = 0
    for rows, _ in _parts(folder, [*_SCORED, *own]):
        scored, results.rows = _Scored(rows), results.rows + len(rows)
        scored_events += len(scored.numbers)
        for name, column in (*own.items(), *shared.items()):
            column.add(scored.values(name))
    results.further = {name: own[name] for name in further}
    if not scored_events:
        return
    named = [("--by", name) for name in request.by] + ([("--weight", request.weight)] if request.weight else [])
    for flag, name in named:
        if name not in own:
            raise InputError(
                f"{flag} {name}: {folder.path} has no such column: {nearest(name, [*further, *_OWN_AXES], 'columns')}"
                f"{'' if further else '. A run carries the input’s values only with --keep, as in --keep truth'}"
            )
        if not own[name].filled:
            raise InputError(f"{flag} {name}: no scored event of {folder.path} has a value in this column")
    if request.weight:
        weights = results.further.get(request.weight) or Column(request.weight)
        if not (weights.numbers and weights.least >= 0 < weights.most):
            found = f"numbers from {weights.least:g} to {weights.most:g}" if weights.numbers else "no kept numbers"
            raise InputError(
                f"--weight {request.weight}: this column of {folder.path} holds {found}. "
                "Name a kept column whose numbers are 0 or more, and not all 0"
            )


def _tally(folder: StoredFolder, results: Results, request: Request, plots: dict[Column, Bins]) -> None:
    results.breakdowns = [Breakdown(column, bins) for column, bins in plots.items()]
    choice, frozen, differs = Choice(request.events), Performance(), False
    columns = [*_SCORED, *NAMING, "reason", *(column.name for column in plots), *filter(None, [request.weight])]
    for rows, first in _parts(folder, columns, results.rows):
        choice.look_for_keys(rows, first)
        if len(others := rows.filter(pc.not_equal(rows["status"], "ok"))):
            results.reasons.add(
                others.select([name for name in rows.column_names if name in (*NAMING, "status", "reason")])
            )
        if not len((scored := _Scored(rows)).numbers):
            continue
        labels, scores = scored.labels, scored.scores
        choice.add(first + scored.numbers, labels, scores["model"])
        results.performance["model"].add(labels, scores["model"])
        sensors = np.array(scored.values("n_sensors"), float)
        results.by_sensors.add(labels, sensors)
        results.digest.update(np.column_stack([scored.values("event_id"), labels, sensors]).tobytes())
        if "frozen" in scores:
            frozen.add(labels, scores["frozen"])
            differs |= not np.array_equal(scores["frozen"], scores["model"])
        weights = np.ones(len(labels))
        if request.weight:  # They are scaled so that their squares neither overflow nor vanish.
            given = numbers_in(scored.values(request.weight))
            weights = np.nan * weights if given is None else given / results.further[request.weight].most
        for breakdown in results.breakdowns:
            breakdown.add(scored.values(breakdown.column.name), labels, scores, weights)
    if frozen.events == results.performance["model"].events:
        results.frozen_is_same = not differs
        results.performance |= {"frozen": frozen} if differs else {}
    results.breakdowns = [breakdown for breakdown in results.breakdowns if breakdown.events.any()]
    for key, found in choice.found.items():
        if not found:
            raise InputError(f"--event {key}: no stored event of {folder.path} has this event_id or source_id")
    results.examples = _examples(folder, choice.lists(), list(results.further))


def _examples(folder: StoredFolder, lists: dict[str, list[int]], further: list[str]) -> dict[str, list[Example]]:
    wanted, found = sorted({number for numbers in lists.values() for number in numbers}), dict[int, Example]()
    columns = list(dict.fromkeys([*NAMING, *_SCORED, "reason", *Hits.__annotations__, *further]))
    while len(found) < len(wanted):
        rows, first = next(folder.table("events").parts(wanted[len(found)], columns))
        for number in wanted[len(found) :]:
            if number < first + len(rows):
                found[number] = Example.from_row(rows.slice(number - first, 1).to_pylist()[0], further)
    return {title: [found[number] for number in numbers] for title, numbers in lists.items()}
