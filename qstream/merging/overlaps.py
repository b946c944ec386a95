"""Events that are in two of the runs, and sources of one name that are not the same."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import HIT_FIELDS, offsets_of
from qstream.events.rows import events_of
from qstream.merging.members import Stretch

Hashes = NDArray[np.uint64]
_COLUMNS = ["source", "event_id", "source_id", "status", *HIT_FIELDS]
_TELLING_SENSORS = 3  # Smaller events of different sources can be alike by chance.


def ambiguous_sources(stretches: Sequence[Stretch]) -> set[str]:
    """The names of the sources that stand for different things in different `stretches`.

    Raises:
        InputError: Two of the stretches hold the same event.
    """
    # The shards of one split cannot overlap, so their events are not compared. An input may itself repeat an id.
    splits: dict[tuple[str, int, int], int] = {}
    seen: dict[tuple[str, tuple[int, int]], int] = defaultdict(int)
    split_of = []
    for stretch in stretches:
        seen[stretch.input_key, stretch.shard] += 1
        split = stretch.input_key, stretch.shard[1], seen[stretch.input_key, stretch.shard]
        split_of.append(splits.setdefault(split, len(splits)))
    if len(splits) == 1:
        return set()
    sources: dict[str, int] = {}
    hashed = [(place, *hashes) for place, stretch in enumerate(stretches) for hashes in _hashed(stretch, sources)]
    if not hashed:
        return set()
    owner = np.concatenate([np.full(len(key), place, np.int32) for place, _, key, _ in hashed])
    source, key, content = (np.concatenate([each[field] for each in hashed]) for field in (1, 2, 3))
    split_by_event, names = np.array(split_of, np.int32)[owner], list(sources)

    def refuse(first: NDArray[np.intp], second: NDArray[np.intp]) -> None:
        if len(first):
            earliest = int(np.argmin(first))
            one, two = int(first[earliest]), int(second[earliest])
            row = one - int(np.searchsorted(owner, owner[one]))
            raise _twice(stretches[owner[one]], row, stretches[owner[two]], len(first))

    with_content = np.flatnonzero(content)
    first, second = _equal_pairs(content[with_content], split_by_event[with_content])
    refuse(with_content[first], with_content[second])
    first, second = _equal_pairs(key, split_by_event)
    inputs = np.unique(
        [each.input_key if _is_fixed(each) else str(place) for place, each in enumerate(stretches)], return_inverse=True
    )[1]
    same_input = inputs[owner[first]] == inputs[owner[second]]
    refuse(first[same_input], second[same_input])

    ambiguous = {names[number] for number in np.unique(source[first])}
    in_files = defaultdict(set)
    for place, numbers, _, _ in hashed:
        if stretches[place].inputs.get("feed") == "files":
            in_files[stretches[place].input_key].update(np.unique(numbers).tolist())
    return ambiguous | {names[number] for one, two in combinations(in_files.values(), 2) for number in one & two}


def _is_fixed(stretch: Stretch) -> bool:
    """Whether another run with this input's identity has read the very same events."""
    return "digest" in stretch.inputs or "id" in stretch.inputs


def _hashed(stretch: Stretch, sources: dict[str, int]) -> Iterator[tuple[NDArray[np.int32], Hashes, Hashes]]:
    """Per event: its source's number, a hash of source and id, and a hash of id and sensors (0 with no sensors)."""
    for rows in stretch.read("events", columns=_COLUMNS):
        events = events_of(rows)
        source = np.array(
            [sources.setdefault(stretch.renamed.get(name, name), len(sources)) for name in events.source], np.int32
        )
        texts = [
            hashlib.blake2b(text.encode(), digest_size=8).digest() if text else bytes(8) for text in events.source_id
        ]
        identity = _mixed(events.event_id, np.frombuffer(b"".join(texts), np.uint64))
        # Two runs may round a position differently, so it counts only to the metre.
        sensors = _mixed(*(np.round(getattr(events, name)).astype(np.int64) for name in HIT_FIELDS))
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(sensors, dtype=np.uint64)])[offsets_of(events.sizes)]
        content = _mixed(identity, np.diff(sums), np.where(events.sizes < _TELLING_SENSORS, source, -1))
        yield source, _mixed(identity, source), np.where(events.sizes > 0, content, np.uint64(0))


def _mixed(*columns: NDArray[np.integer]) -> Hashes:
    """A hash of each row of the `columns`, by the mixing step of SplitMix64."""
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state = (state ^ column.astype(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


def _equal_pairs(hashes: Hashes, splits: NDArray[np.int32]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The places of pairs of equal `hashes` that lie in different `splits`."""
    order = np.argsort(hashes, kind="stable")
    first, second = order[:-1], order[1:]
    found = (hashes[first] == hashes[second]) & (splits[first] != splits[second])
    return first[found], second[found]


def _twice(one: Stretch, row: int, other: Stretch, count: int) -> InputError:
    rows: pa.Table = next(one.read("events", row, ["source", "event_id", "source_id"]))
    event = rows.slice(0, 1).to_pylist()[0]
    cause = ""
    if one.input_key == other.input_key and one.shard[1] * other.shard[1] > 1:
        cause = " They are the shards {}/{} and {}/{} of one input.".format(*one.shard, *other.shard)
    return InputError(
        f"{count:,} event(s) would be there twice. The first is event {event.get('source_id') or event['event_id']} "
        f"of {event['source']}, which is in both {one.folder.path} and {other.folder.path}.{cause} "
        "Leave one of the two out"
    )
