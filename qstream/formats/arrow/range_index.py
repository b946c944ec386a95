"""pandas stores an index of evenly spaced numbers only in the metadata. It is a column like any other."""

import json
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from qstream.errors import InputError
from qstream.events.rows import number_array
from qstream.formats import columns
from qstream.formats.arrow.leaves import leaves_of
from qstream.formats.options import ReadOptions
from qstream.formats.text.blocks import shown


@dataclass(frozen=True)
class RangeIndex:
    name: str
    values: range

    @classmethod
    def of(cls, schema: pa.Schema) -> "RangeIndex | None":
        """The index that the metadata of a `schema` describes, unless it has no name and only counts rows."""
        if b'"range"' in (text := (schema.metadata or {}).get(b"pandas", b"")):
            with suppress(ValueError, LookupError, TypeError, OverflowError):
                (index,) = json.loads(text)["index_columns"]
                values = range(*(np.int64(index[part]) for part in ("start", "stop", "step")))
                may_be_ids = (values.start, values.step) != (0, 1) and any(leaf.depth for leaf in leaves_of(schema))
                name = columns.UNNAMED_INDEX if index["name"] is None and may_be_ids else index["name"]
                if isinstance(name, str) and name not in schema.names and len(values) >= 0:
                    return cls(name, values)
        return None

    def added_to(self, rows: pa.RecordBatch, start: int) -> pa.RecordBatch:
        """The `rows` from the place `start` on, with the index as their last column."""
        own = self.values[start : start + len(rows)]
        return rows.append_column(self.name, number_array(np.arange(len(own)) * own.step + own.start))

    def refuse_if_key(self, options: ReadOptions) -> None:
        """Raise InputError if the events need this index, which does not fit the table's rows."""
        if "event_id" in columns.key_roles([self.name], options.columns):
            raise InputError(
                f"pandas kept the index {shown(self.name)} only as a range of {len(self.values):,} numbers, which may "
                "not be those of these rows. Write the table again after reset_index(), or add --column event_id= to "
                "number the events by their positions"
            )
