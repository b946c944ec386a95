"""Finding an event by its key in a time that does not grow with the archive.

The table `keys` pairs a hash of each `event_id` and `source_id` with the event's place in `index`. It is sorted by the
hash, and hashes are spread evenly, so a hash tells about where its row is.
"""

import hashlib
import math
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.rows import number_array, numbers_of
from qstream.storage.stored_table import StoredTable

_PAIR = np.dtype([("hash", np.uint64), ("place", np.int64)])
_SORTED_AT_ONCE = 1_000_000  # the events whose keys are sorted in memory together
_ROWS_PER_COMMIT = 100_000
_SHOWN_MATCHES = 5


def key_rows(index: StoredTable, first_row: int) -> Iterator[pa.Table]:
    """The rows of `keys` for a whole `index`, from `first_row` on. Large ones are sorted through temporary files."""
    count = max(1, math.ceil(index.rows / _SORTED_AT_ONCE))
    with ExitStack() as opened:
        buckets = [opened.enter_context(tempfile.TemporaryFile()) for _ in range(count)]
        for rows, first in index.parts(0, ["event_id", "source_id"]):
            pairs = _pairs(rows, first)
            homes = ((pairs["hash"] >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32)
            for number, bucket in enumerate(buckets):
                bucket.write(pairs[homes == number].tobytes())
        for bucket in buckets:
            bucket.seek(0)
            pairs = np.frombuffer(bucket.read(), _PAIR)
            pairs = pairs[np.lexsort([pairs["place"], pairs["hash"]])]
            for start in range(min(first_row, len(pairs)), len(pairs), _ROWS_PER_COMMIT):
                some = pairs[start : start + _ROWS_PER_COMMIT]
                yield pa.Table.from_arrays([number_array(some["hash"]), number_array(some["place"])], ["hash", "place"])
            first_row = max(0, first_row - len(pairs))


def find_event(key: str, index: StoredTable, keys: StoredTable) -> int:
    """The place in the `index` of the one event whose `event_id` or `source_id` is `key`, or of event "@PLACE"."""
    archive, matches = index.folder.parent, list[tuple[int, str]]()
    for place in _places(keys, int(_hashes([key])[0])):
        (row,) = index.slice(place, place + 1, ["source", "event_id", "source_id"]).to_pylist()
        if key in (str(row["event_id"]), row["source_id"]):
            matches.append((place, row["source"]))
        if len(matches) > _SHOWN_MATCHES:
            break
    if len(matches) == 1:
        return matches[0][0]
    if matches:
        shown = ", ".join(f"@{place} (from {source})" for place, source in matches[:_SHOWN_MATCHES])
        more = ", and more in its index" * (len(matches) > _SHOWN_MATCHES)
        raise InputError(
            f"--event {key} is ambiguous: {archive} has several events with that id. They are {shown}{more}. "
            f"Name one by its place, as in --event @{matches[0][0]}"
        )
    if re.fullmatch("@[0-9]{1,18}", key) and int(key[1:]) < index.rows:
        return int(key[1:])
    first = index.slice(0, 1, ["event_id", "source_id"]).to_pylist()
    example = f", and the first is --event {first[0]['source_id'] or first[0]['event_id']}" if first else ""
    raise InputError(
        f"--event {key} is unknown: no event in {archive} has that event_id or source_id. "
        f"Its {index.rows:,} events are listed in {index.folder}{example}"
    )


def _places(keys: StoredTable, wanted: int) -> list[int]:
    guess, reach = wanted * keys.rows >> 64, 4 * math.isqrt(keys.rows)
    while keys.rows:
        start, stop = max(0, guess - reach), min(keys.rows, guess + reach)
        rows = keys.slice(start, stop)
        hashes = numbers_of(rows["hash"])
        if (start == 0 or hashes[0] < wanted) and (stop == keys.rows or hashes[-1] > wanted):
            return sorted(set(numbers_of(rows["place"])[hashes == np.uint64(wanted)].tolist()))
        reach *= 4  # Many events share one id.
    return []


def _pairs(rows: pa.Table, first: int) -> NDArray[np.void]:
    names = rows["source_id"].to_pylist()
    named = [place for place, name in enumerate(names) if name is not None]
    pairs = np.empty(len(rows) + len(named), _PAIR)
    pairs["hash"] = _hashes([*map(str, rows["event_id"].to_pylist()), *(names[place] for place in named)])
    pairs["place"] = first + np.array([*range(len(rows)), *named], np.int64)
    return pairs


def _hashes(keys: Iterable[str]) -> NDArray[np.uint64]:
    digests = (hashlib.sha256(key.encode(errors="backslashreplace")).digest()[:8] for key in keys)
    return np.frombuffer(b"".join(digests), ">u8").astype(np.uint64)
