"""A run or an archive, opened for reading. Nothing in it is changed or locked, so it may still be growing."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qstream.errors import InputError
from qstream.legacy import folders as earlier
from qstream.snapshot import FORMAT_VERSION
from qstream.storage.damage import Damaged, claimed_format, is_sealed
from qstream.storage.files import DESCRIPTION, JOURNAL, MANIFEST, SNAPSHOT, SUMMARY, read_checked
from qstream.storage.seals import Extent, seals_in
from qstream.storage.stored_table import StoredTable

FOREIGN = "it belongs to another run or archive"


class StoredFolder:
    """The folder at `path`, of any format. Whatever is missing, changed or out of place raises `Damaged`.

    Attributes:
        description: The content of settings.json.
        version: The folder's format.
        kind: "run", "archive" or "probe".
        id: The random name with which its files are sealed. Earlier formats have none.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not is_ours(self.path):
            why = f"it has no {DESCRIPTION} of qstream's" if self.path.is_dir() else "there is no such folder"
            raise InputError(f"{self.path} is not a run folder or an archive: {why}. Name the --out of an earlier call")
        self.description = read_checked(self.path, DESCRIPTION)
        self.version: int = self.description["format_version"]
        self.sealed = self.version == FORMAT_VERSION
        if not (self.sealed or earlier.is_description(self.path, self.description)):
            raise Damaged(self.path, DESCRIPTION, FOREIGN)
        if "settings" not in self.description:
            raise Damaged(self.path, DESCRIPTION, "it holds the content of another file")
        self.kind: str = self.description.get("kind", "run")
        self.id: str = self.description.get("id", "")

    def manifest(self) -> dict[str, Any]:
        """The extent that each of the "tables" has reached at least, and the "summary", which is None at first."""
        return self._own(MANIFEST, "tables") if self.sealed else earlier.manifest(self.path)

    def summary(self) -> dict[str, Any] | None:
        """The last summary as it was stored, or None before the first."""
        return self.manifest()["summary"]

    def snapshot(self) -> dict[str, Any] | None:
        """The last snapshot as it was stored, or None before the first."""
        return self._own(SNAPSHOT, "snapshot")["snapshot"] if (self.path / SNAPSHOT).exists() else None

    def selections(self) -> list[dict[str, Any]]:
        """How its events were taken from their first input, by way of any archive.

        Each step has the identity of what was read under "inputs", and the settings "shard", "events" and "event".
        """
        described = self.description
        own = {name: described["settings"].get(name) for name in ("shard", "events", "event")}
        is_decoded = described["inputs"].get("feed") == "record"  # It has the very events of the recorded run.
        steps = described.get("earlier_selections", [])
        return steps if steps and is_decoded else [*steps, own | {"inputs": described["inputs"]}]

    def table_names(self) -> list[str]:
        return list(self.manifest()["tables"])

    def table(self, name: str) -> StoredTable:
        """The table with this `name` as it is now. One that the folder does not have has no rows."""
        return self.table_from(name, Extent(*self.manifest()["tables"].get(name, ())))

    def table_from(self, name: str, least: Extent) -> StoredTable:
        """The table with this `name`, which is known to have reached the extent `least`."""
        return (StoredTable if self.sealed else earlier.UnsealedTable)(self.path / name, self.id, least)

    def foreign(self, name: str, its_id: str) -> Damaged:
        """The refusal when the file `name` has `its_id` and the description has another. The parts tell which fits."""
        return Damaged(self.path, DESCRIPTION if owner_of(self.path, [self.id, its_id]) != self.id else name, FOREIGN)

    def _own(self, name: str, key: str) -> dict[str, Any]:
        content = read_checked(self.path, name)
        if content.get("id", "") != self.id:
            raise self.foreign(name, content.get("id", ""))
        if key not in content:
            raise Damaged(self.path, name, "it holds the content of another file")
        return content


def check_inputs(paths: Iterable[Path]) -> None:
    """Raise `Damaged` if any of the files at these `paths` is a part of a run, and that is not whole.

    If only some parts of a table are among them, only those are checked, so that they can be saved from a damaged run.
    """
    by_table = defaultdict(set)
    for path in paths:
        if path.match("events/part-*.parquet"):
            by_table[path.parent].add(path)
    for folder, parts in by_table.items():
        if not is_ours(folder.parent):
            continue
        try:
            table = StoredFolder(folder.parent).table(folder.name)
        except Damaged:
            if is_sealed(folder.parent):
                raise
            table = earlier.UnsealedTable(folder, "", Extent())  # Such a run can only be saved by replaying it.
        if parts >= set(folder.glob("part-*.parquet")):
            table.check()
        for number in range(table.count) if len(parts) < table.count else ():
            if table.path(number) in parts:
                table.content(number)


def is_ours(path: Path) -> bool:
    """Whether the folder at `path` is a run or an archive, or what is left of one."""
    names = {name for name in (DESCRIPTION, JOURNAL, MANIFEST, SNAPSHOT, SUMMARY) if os.access(path / name, os.F_OK)}
    described = any(claimed_format(path / name) for name in names & {DESCRIPTION, SNAPSHOT})
    return described or (JOURNAL in names and len(names) > 1) or any(seals_in(path))


def owner_of(path: Path, claims: Iterable[str]) -> str | None:
    """The id that most parts at `path` have. The `claims` of other files count too, and the first wins a tie."""
    votes = Counter([*claims, *(seal.owner for _, seal in seals_in(path))])
    return votes.most_common(1)[0][0] if votes else None
