"""The further columns of a user's model, such as an energy, as columns of the `events` table."""

import numpy as np
import pyarrow as pa

from qstream.classify.answers import named
from qstream.classify.arrays import Arrays
from qstream.errors import QstreamError
from qstream.events.batch import EventBatch
from qstream.events.rows import OWN_COLUMNS, list_array, number_array, text_array

_TYPES = {
    "floats": pa.float64(),
    "integers": pa.int64(),
    "booleans": pa.bool_(),
    "texts": pa.string(),
    "rows of floats": pa.list_(pa.float64()),
}
_KINDS = {"f": "floats", "i": "integers", "b": "booleans", "O": "texts"}


class FurtherColumns:
    """The columns that a user's model adds. Its first answer fixes their names and kinds for the whole run."""

    def __init__(self, model_name: str) -> None:
        self._model_name = model_name
        self.kinds: dict[str, str] | None = None

    def of(self, events: EventBatch, answer: Arrays) -> dict[str, pa.Array]:
        """A column for all the `events`, from each array of the `answer` for the OK ones. The others get nulls."""
        ok = events.ok
        if not ok.any():
            return {name: pa.nulls(len(events), _TYPES[kind]) for name, kind in (self.kinds or {}).items()}
        kinds = {name: self._kind_of(name, values) for name, values in answer.items()}
        if self.kinds is None:
            self.kinds = kinds
        elif kinds != self.kinds:
            raise QstreamError(
                f"{self._model_name}.score gave {_listed(kinds)} for {named(events.take(ok))}, and "
                f"{_listed(self.kinds)} earlier in this run. Give the same columns every time, or choose another --out"
            )
        self._refuse_collisions(events, list(kinds))
        places = number_array(np.maximum(np.cumsum(ok) - 1, 0), ~ok)
        return {name: _arrow(answer[name], kind).take(places) for name, kind in self.kinds.items()}

    def _kind_of(self, name: str, values: np.ndarray) -> str:
        """A column's kind. One of floats stays so when an answer happens to hold only integers or only None."""
        kind, known = "rows of floats" if values.ndim == 2 else _KINDS[values.dtype.kind], (self.kinds or {}).get(name)
        only_none = kind == "texts" and all(value is None for value in values)
        return "floats" if known == "floats" and (kind == "integers" or only_none) else kind

    def _refuse_collisions(self, events: EventBatch, names: list[str]) -> None:
        """Case is ignored, as it is in the SQLite files that a run can be exported to."""
        taken = dict.fromkeys(OWN_COLUMNS, "one of qstream's own columns")
        if events.extra is not None:
            taken |= {name.lower(): "a column of --keep" for name in events.extra.column_names}
        for name in names:
            if name.lower() in taken:
                raise QstreamError(
                    f"{self._model_name}.score gave a column {name!r}, which is the name of {taken[name.lower()]}. "
                    f"Rename it, for example to 'model_{name}'"
                )
            taken[name.lower()] = "another of its columns, but for the case"


def _arrow(values: np.ndarray, kind: str) -> pa.Array:
    if kind == "texts":
        return text_array(values)
    if kind == "floats":
        floats = values.astype(np.float64)
        return number_array(floats, np.isnan(floats))
    if kind == "rows of floats":
        return list_array(np.arange(len(values) + 1) * values.shape[1], _arrow(values.reshape(-1), "floats"))
    return number_array(values.astype(np.int64)).cast(_TYPES[kind])


def _listed(kinds: dict[str, str]) -> str:
    listed = ", ".join(f"{name} ({kind})" for name, kind in kinds.items())
    return f"the further columns {listed}" if kinds else "no further columns"
