"""The runs that are to be joined, and the order of their events."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from qstream.errors import InputError
from qstream.settings import Settings
from qstream.storage import checks
from qstream.storage.damage import Damaged
from qstream.storage.folder import differences, settings_of
from qstream.storage.lock import InUse, Lock
from qstream.storage.reading import StoredFolder

TABLES = ("events", "states")
_ENDING_FEEDS = ("files", "archive", "merged", "record")  # A run of any other feed may be stopped at will.
_SHOWN_SHARDS, _MOST_SHARDS = 20, 1_000_000
MERGE_AGAIN = "Run each with --shard, and merge again into a new --out"


@dataclass(frozen=True)
class Stretch:
    """The rows that one run has measured. A merged run has a stretch for each run that went into it.

    Attributes:
        run: The name of the folder in which they were first stored.
        inputs: The identity of that run's input.
        shard: K and N of its `--shard`.
        rows: By table, the first row in `folder` and the number of rows.
        renamed: For each source that a merge has renamed, its first name by its present one.
    """

    folder: StoredFolder
    run: str
    inputs: dict[str, Any]
    shard: tuple[int, int]
    rows: dict[str, tuple[int, int]]
    renamed: dict[str, str]

    @property
    def input_key(self) -> str:
        return json.dumps(self.inputs, sort_keys=True)

    def read(self, table: str, skip: int = 0, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Its rows of this `table` with these `columns`, after the first `skip`, a part at a time."""
        first, count = self.rows[table]
        for rows, number in self.folder.table(table).parts(first + skip, columns) if skip < count else ():
            yield rows.slice(0, first + count - number)
            if number + len(rows) >= first + count:
                return


def stretches_of(folder: StoredFolder) -> list[Stretch]:
    """The stretches that the run in this `folder` holds now."""
    description = folder.description
    if "merged" in description:
        return [Stretch(folder, **listed | {"shard": tuple(listed["shard"])}) for listed in description["merged"]]
    *earlier, own = folder.selections()
    inputs, (number, count) = own["inputs"], Settings(shard=own["shard"]).shard_of
    if earlier and earlier[0]["shard"]:  # The run has measured an archive that is itself one shard of the input.
        archive, archives = Settings(shard=earlier[0]["shard"]).shard_of
        # The shards of such archives need not end where those of the input do, so they count as another input.
        inputs = earlier[0]["inputs"] | {"archives": archives}
        number, count = (archive - 1) * count + number, archives * count
    rows = {name: (0, folder.table(name).rows) for name in TABLES}
    return [Stretch(folder, folder.path.resolve().name, inputs, (number, count), rows, {})]


def in_order(stretches: Sequence[Stretch]) -> list[Stretch]:
    """The shards of each input in that input's order. The inputs keep the order in which they first appear."""
    places = {key: place for place, key in enumerate(dict.fromkeys(each.input_key for each in stretches))}
    return sorted(stretches, key=lambda each: (places[each.input_key], (each.shard[0] - 1) / each.shard[1]))


def folders_in_order(folders: Sequence[StoredFolder]) -> list[StoredFolder]:
    """The `folders` in the order of their first stretches. Raises `InputError` if one is there twice."""
    for path, count in Counter(folder.path.resolve() for folder in folders).items():
        if count > 1:
            raise InputError(f"{path} is named twice, so its events would be there twice: name it once")
    return list(dict.fromkeys(each.folder for each in in_order([s for one in folders for s in stretches_of(one)])))


def with_distinct_names(stretches: Sequence[Stretch]) -> list[Stretch]:
    """The same `stretches`, with a number after the name of each run that shares its name with an earlier one."""
    seen, named = Counter[str](), []
    for stretch in stretches:
        seen[stretch.run] += 1
        named.append(replace(stretch, run=f"{stretch.run} #{seen[stretch.run]}") if seen[stretch.run] > 1 else stretch)
    return named


def open_member(path: Path) -> StoredFolder:
    """The run at `path`. Raises `InputError` unless it is whole, and has ended where its summary says."""
    try:
        with closing(Lock(path, writing=False)):
            folder = StoredFolder(path)
            if folder.kind != "run":
                raise InputError(f"{path} is of the kind {folder.kind!r}, and only runs can be merged: leave it out")
            with closing(checks.open_journal(folder, writable=False)) as journal:
                for damage in checks.faults(folder, journal, most_parts=0):  # Each part is checked as it is copied.
                    raise damage
                checkpoint = journal.checkpoint() or {}
    except InUse:
        raise InputError(f"{path} is still running: let it end, or stop it, and then merge") from None
    summary = folder.summary() or {}
    if "summary" not in checkpoint:
        stopped = summary.get("events") == checkpoint.get("totals", {}).get("events") and "events" in summary
        if folder.description["inputs"].get("feed") in _ENDING_FEEDS or not stopped or not folder.snapshot():
            raise InputError(f"{path} has not finished: repeat the call that began it, and then merge")
    return folder


def classifier_state(folder: StoredFolder) -> bytes | None:
    """The saved state of a run's classifier, or None if the run is in use or its journal is damaged."""
    with (
        suppress(InUse, Damaged),
        closing(Lock(folder.path, writing=False)),
        closing(checks.open_journal(folder, writable=False)) as journal,
    ):
        return journal.classifier_state()
    return None


def shared_settings(folders: Sequence[StoredFolder]) -> dict[str, Any]:
    """The settings that decided the results of all `folders`. Raises `InputError` if any but the shard differs."""

    def decisive(folder: StoredFolder) -> dict[str, Any]:
        return {name: value for name, value in settings_of(folder).items() if name != "shard"}

    def model(folder: StoredFolder) -> str | None:
        return ((folder.summary() or {}).get("model") or {}).get("digest")

    first = folders[0]
    for other in folders[1:]:
        found = [
            f"{flag} is {one} in one and {two} in the other"
            for flag, one, two in differences(*map(decisive, (first, other)))
        ]
        if not found and model(first) and model(other) and model(first) != model(other):
            found = ["their events were scored by different models"]
        elif not found and first.version != other.version and None in (model(first), model(other)):
            found = ["they were begun by different releases, whose models may differ"]
        if found:
            raise InputError(
                f"{first.path} and {other.path} cannot be merged: {'; '.join(found)}. "
                "Run one of them again as the other was run, or compare the two with `qstream report`"
            )
    return decisive(first)


def missing_shards(stretches: Sequence[Stretch]) -> list[str]:
    """A sentence for each input of which the `stretches` hold only some shards."""
    by_input = defaultdict(list)
    for stretch in stretches:
        by_input[stretch.input_key].append(stretch)
    sentences = []
    for shards in by_input.values():
        held = {each.shard for each in shards}
        count = min(math.lcm(*(n for _, n in held)), _MOST_SHARDS)  # Splits of different sizes may fit together.
        covered = {k * count // n - step for k, n in held if count % n == 0 for step in range(count // n)}
        if missing := [k for k in range(1, count + 1) if k not in covered]:
            name = shards[0].inputs.get("first") or shards[0].inputs.get("feed")
            listed = ", ".join(f"{k}/{count}" for k in missing[:_SHOWN_SHARDS])
            more = f" and {len(missing) - _SHOWN_SHARDS:,} more" if len(missing) > _SHOWN_SHARDS else ""
            sentences.append(
                f"{len(missing):,} of the {count:,} shards of {name} {'is' if len(missing) == 1 else 'are'} missing: "
                f"{listed}{more}. {MERGE_AGAIN}"
            )
    return sentences
