"""What is still whole in a damaged folder, and the last commit that it adds up to."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qstream.storage.seals import Extent, Seal, checked_seal, extents_of


@dataclass(frozen=True)
class Survivor:
    """A part or a draft whose checksum holds."""

    path: Path
    seal: Seal  # without its note, to save memory
    extents: dict[str, Extent]  # how far every table reached after the commit that wrote it
    commit: int

    def note(self) -> dict[str, Any]:
        return checked_seal(self.path.read_bytes()).noted() or {}


class Survivors:
    """The whole parts in a `folder` that belong to this `owner`. Their seals tell where they belong, not their names.

    Attributes:
        chains: By table, the parts that follow each other from the first on. A table may have none left.
    """

    def __init__(self, folder: Path, owner: str) -> None:
        self._all: list[Survivor] = []
        by_place: dict[tuple[str, int], list[Survivor]] = defaultdict(list)
        paths = [*sorted(folder.glob("*/part-*.parquet")), *folder.glob("*/.draft-*")]
        for path in paths:
            with suppress(OSError, ValueError):
                if (seal := checked_seal(path.read_bytes())).owner == owner:
                    checkpoint = (seal.noted() or {}).get("checkpoint", {})
                    found = Survivor(path, replace(seal, note=b""), extents_of(checkpoint), checkpoint.get("commit", 0))
                    self._all.append(found)
                    by_place[seal.table, seal.part].append(found)
        ruined = {path.parent.name for path in paths} - {part.path.parent.name for part in self._all}
        self.chains: dict[str, list[Survivor]] = {
            table: [] for table in sorted(ruined | {name for name, _ in by_place})
        }
        for table, chain in self.chains.items():
            while fitting := [
                part for part in by_place[table, len(chain)] if not chain or part.seal.follows(chain[-1].seal)
            ]:
                chain.append(max(fitting, key=lambda part: (part.seal.extent.rows, part.commit)))

    def hold(self, extents: dict[str, Extent]) -> bool:
        """Whether they hold every row of tables with these `extents`."""
        return all(
            extent.part < len(chain := self.chains.get(name, [])) and chain[extent.part].seal.holds(extent)
            for name, extent in extents.items()
            if extent.rows
        )

    def show_more_than(self, extents: dict[str, Extent]) -> bool:
        """Whether a later commit than the one with these `extents` is whole, and was shown to readers."""
        return any(
            _rows(part.extents) > _rows(extents) and not part.path.name.startswith(".") and self.hold(part.extents)
            for part in self._all
        )

    def latest_note(self) -> dict[str, Any]:
        """The note of the last commit that is whole. If there is none, only the description from any note."""
        if whole := [part for part in self._all if part.extents and self.hold(part.extents)]:
            return max(whole, key=lambda part: (_rows(part.extents), part.commit)).note()
        notes = (part.note() for part in self._all)
        return next(({"description": note["description"]} for note in notes if note), {})


def _rows(extents: dict[str, Extent]) -> int:
    return sum(extent.rows for extent in extents.values())
