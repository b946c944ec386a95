"""The values of `--keep` in single events, whose members may differ from one event to the next."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from qstream.errors import InputError
from qstream.formats import columns
from qstream.formats.kept import Column, Kept, varying
from qstream.formats.options import ReadOptions
from qstream.formats.tables.hit_rows import constant_column
from qstream.formats.tally import Concern, Concerns

_DEEPEST = 4


class KeptValues:
    """Reads the events of one input. A value that an event lacks is null.

    Args:
        options: The user's.
        partition: The keys and values of the hive folders that the input lies in.
    """

    def __init__(self, options: ReadOptions, partition: Mapping[str, str | None]) -> None:
        self._constants = {
            (key,): constant_column(value, 1)[0].as_py() for key, value in partition.items() if options.keep
        }
        self._plan = lru_cache(64)(lambda offered, of_hits: Kept(offered, options, of_hits=of_hits))
        self._unmet: dict[str, str] | None = None  # The message for each name that no event has had yet.
        self._fault: InputError | None = None

    @property
    def refusal(self) -> InputError | None:
        """Why `--keep` suits none of the events so far, if it does not."""
        if self._unmet is None:
            return self._fault
        return InputError(next(iter(self._unmet.values()))) if self._unmet else None

    def of(self, event: Mapping[Any, Any], tally: Concerns, warns: bool) -> dict[str, Any]:
        """The kept values of an `event`. With `warns`, a name that no event has had yet is counted in the `tally`."""
        members = self._constants | dict(_members(event, ()))
        lists = frozenset(place for place, value in enumerate(members.values()) if _is_list(value) and len(value) != 1)
        try:
            kept, values = self._plan(tuple(members), lists), list(members.values())
            row = kept.row({role: _single(role, values[place]) for role, place in kept.roles.items()}, tally)
        except InputError as error:
            self._fault = self._fault or error
            raise
        self._unmet = {name: why for name, why in kept.missing.items() if self._unmet is None or name in self._unmet}
        if warns and self._unmet:
            tally.add(Concern.NOT_KEPT, 1, next(iter(self._unmet.values())))
        return row


def _members(holder: Mapping[Any, Any], path: Column) -> Iterator[tuple[Column, Any]]:
    for key, value in holder.items():
        if isinstance(value, list) and value and isinstance(first := value[0], Mapping):
            if len(value) > 1 and columns.looks_like_hits(list(map(str, first)), {}):
                value = {name: [hit.get(name) for hit in value if isinstance(hit, Mapping)] for name in first}
            elif len(value) == 1:
                value = first
        if isinstance(value, Mapping) and len(path) < _DEEPEST:
            yield from _members(value, (*path, str(key)))
        else:
            yield (*path, str(key)), value


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _single(name: str, value: Any) -> Any:
    """The one value that a list repeats, or `value` itself if it is no list."""
    if not _is_list(value):
        return value[()] if isinstance(value, np.ndarray) else value
    given = [own for own in list(value) if own is not None and not (isinstance(own, float) and np.isnan(own))]
    for other in given[1:]:
        if not np.array_equal(other, given[0]):
            raise varying(name, given[0], other)
    return given[0] if given else None
