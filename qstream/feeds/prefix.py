"""A hash of the events read so far, to tell whether a source that starts over begins with the same ones."""

import hashlib
from typing import Any

import numpy as np

from qstream.events.batch import HIT_FIELDS, ID_FIELDS, EventBatch

BASIC_FIELDS = ("event_id", "label", "status", "sizes", *HIT_FIELDS)
ALL_FIELDS = (*BASIC_FIELDS, "earliest", "source_id")


class Prefix:
    """Immutable. Each field has a hash of its own, so that it does not matter how the events were cut into batches.

    Args:
        fields: The attributes of a batch that count.
    """

    def __init__(self, fields: tuple[str, ...] = BASIC_FIELDS) -> None:
        self.events = 0
        self._hashes: dict[str, Any] = {name: hashlib.sha256() for name in fields}

    def extended(self, batch: EventBatch, count: int | None = None) -> "Prefix":
        """With the batch's first `count` events, or all of them."""
        batch = batch if count is None else batch.slice(0, count)
        longer = Prefix(())
        longer.events = self.events + len(batch)
        for name, hashed in self._hashes.items():
            longer._hashes[name] = hashed.copy()
            longer._hashes[name].update(_bytes(batch, name))
        return longer

    @property
    def digest(self) -> str:
        """32 hexadecimal digits."""
        return hashlib.sha256(b"".join(hashed.digest() for hashed in self._hashes.values())).hexdigest()[:32]


def _bytes(batch: EventBatch, name: str) -> Any:
    if name == "extra":  # Which columns a batch has, and whether 1 is 1.0 there, depends on where it was cut.
        rows = [{}] * len(batch) if batch.extra is None else batch.extra.to_pylist()
        texts = (
            [(key, str(value).removesuffix(".0")) for key, value in row.items() if value is not None] for row in rows
        )
        return "".join(map(ascii, map(sorted, texts))).encode()
    values = np.nan_to_num(batch.ids(name), nan=-1) if name in ID_FIELDS else getattr(batch, name)
    return "".join(map(ascii, values)).encode() if values.dtype == object else np.ascontiguousarray(values).data
