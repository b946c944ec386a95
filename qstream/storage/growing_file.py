"""The bytes of a Parquet file that grows only at its end.

New row groups follow the old footer, and then comes a new footer that lists the groups that count. So each earlier
length of the file is a whole Parquet file too, and readers pass over the bytes that no longer count.
"""

import hashlib
from collections.abc import Sequence

import pyarrow as pa

from qstream.storage.drafts import Draft, drafted
from qstream.storage.footer import MAGIC
from qstream.storage.seals import Seal

_ALWAYS_JOINED_BYTES = 8_000
_JOINING_RATIO = 2  # a small group is encoded again once it can grow by half, which keeps the total work linear


class GrowingFile:
    """A file that begins with the row groups `drafts`. All of its groups must have the schema of the first."""

    def __init__(self, drafts: Sequence[Draft]) -> None:
        self.schema, self.frame = drafts[0].schema, drafts[0].frame
        self.groups = [draft for draft in drafts if draft.rows]
        self.start_anew()

    @property
    def rows(self) -> int:
        return sum(group.rows for group in self.groups)

    @property
    def group_bytes(self) -> int:
        return sum(len(group.data) for group in self.groups)

    @property
    def column_bytes(self) -> dict[str, int]:
        by_column = zip(*(group.column_bytes.values() for group in self.groups))
        return dict.fromkeys(self.schema.names, 0) | dict(zip(self.schema.names, map(sum, by_column)))

    def wastes(self, share: float, least_bytes: int = 0) -> bool:
        """Whether the bytes that no longer count are more than this `share` of the groups, and than `least_bytes`."""
        counting = len(MAGIC) + sum(len(group.data) for group in self.groups[: len(self._listings)])
        return len(self.content) - counting > max(share * self.group_bytes, least_bytes)

    def takes(self, draft: Draft) -> bool:
        """Whether `draft` can be added as it is."""
        return draft.frame.opening == self.frame.opening and draft.schema.equals(self.schema)

    def join_small_groups(self, small_bytes: int, all_of_them: bool = False) -> None:
        """Encode the last groups as one while they are below `small_bytes`, since small groups compress badly."""
        first, later = len(self.groups), 0
        while first and (size := len(self.groups[first - 1].data)) < small_bytes:
            if later and not all_of_them and size > max(_ALWAYS_JOINED_BYTES, _JOINING_RATIO * later):
                break
            first, later = first - 1, later + size
        if len(self.groups) - first > 1:
            self.groups[first:] = [drafted(pa.concat_tables(group.table() for group in self.groups[first:]))]
            del self._listings[first:]

    def joined_bytes(self, small_bytes: int) -> dict[str, int]:
        """What `column_bytes` would be if all of the last groups below `small_bytes` were joined."""
        if not self.groups:
            return self.column_bytes
        trial = GrowingFile(self.groups)
        trial.join_small_groups(small_bytes, all_of_them=True)
        return trial.column_bytes

    def start_anew(self) -> None:
        """Forget the bytes so far. The next `finish` lays the groups out without gaps."""
        self.content, self._digest = bytearray(), hashlib.sha256()
        self._listings: list[bytes] = []  # of the groups that are in `content`
        self._extend(MAGIC)

    def finish(self, seal: Seal | None) -> None:
        """Make `content` a whole file: add the groups that it lacks, the `seal` if there is one, and a footer."""
        for group in self.groups[len(self._listings) :]:
            self._listings.append(group.listing.at(len(self.content)))
            self._extend(group.data)
        footer = self.frame.footer(self.rows, self._listings)
        if seal:
            self._extend(seal.to_bytes())
            digest = self._digest.copy()
            digest.update(footer)
            self._extend(digest.digest())
        self._extend(footer)

    def _extend(self, data: bytes) -> None:
        self.content += data
        self._digest.update(data)
