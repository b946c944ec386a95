"""What a user can tell the readers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qstream.errors import InputError
from qstream.events.geometry import Geometry
from qstream.events.kept import kept_sources
from qstream.formats.columns import ALIASES
from qstream.formats.numbers import NumberReader
from qstream.formats.text.blocks import check_encoding, printable
from qstream.notices import Notices

_DECIMAL_MARKS = {".": ".", ",": ",", "point": ".", "comma": ","}


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file leaves open. Most files need none.

    Args:
        geometry: Positions for hits that have only sensor numbers.
        table: The table of hits, where a file has several. The hits of several named tables are joined by event.
        columns: The file's name, or number, for each role. An empty name ignores the role.
        encoding: Of text with no byte-order mark.
        decimal: The decimal mark, "." or ",".
        hits: "all", or "triggered" for those that the file marks so.
        same_id: "join" or "separate": whether rows of one id that lie apart are one event. None judges by their order.
        notices: Receives the readers' warnings.
        keep: The entries of `--keep`. Their values become the events' `extra`.
        sensor_ids: Whether to read the string, module and PMT of each hit, which only `--payload pulses` carries.
        padding: The value that fills lists of hits up, as text. Such hits are left out.
        heeded: Collects the roles and the options that the readers make use of.
    """

    geometry: Geometry | None = None
    table: str | Sequence[str] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    hits: str = "all"
    same_id: str | None = None
    notices: Notices = field(default_factory=Notices, compare=False, repr=False)
    keep: Sequence[str] = ()
    sensor_ids: bool = False
    padding: str | None = None
    heeded: set[str] = field(default_factory=set, compare=False, repr=False)

    def __post_init__(self) -> None:
        columns = {role.strip().lower(): str(name) for role, name in self.columns.items()}
        if unknown := sorted(set(columns) - set(ALIASES)):
            raise InputError(f"--column {unknown[0]}=...: unknown role. The roles are {', '.join(ALIASES)}")
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "keep", (self.keep,) if isinstance(self.keep, str) else tuple(self.keep))
        kept_sources(self.keep)
        if self.encoding is not None:
            check_encoding(self.encoding)
        if self.decimal is not None:
            if self.decimal not in _DECIMAL_MARKS:
                raise InputError(f"--decimal {self.decimal}: expected point (.) or comma (,)")
            object.__setattr__(self, "decimal", _DECIMAL_MARKS[self.decimal])
        if self.padding is not None and NumberReader().one(str(self.padding)) is None:
            raise InputError(f"--padding {self.padding}: expected a number, or nan")
        if self.hits not in ("all", "triggered"):
            raise InputError(f"--hits {self.hits}: expected all or triggered")
        if self.same_id not in (None, "join", "separate"):
            raise InputError(f"--same-id {self.same_id}: expected join or separate")

    @property
    def tables(self) -> tuple[str, ...]:
        """The names in `table`."""
        return (self.table,) if isinstance(self.table, str) else tuple(self.table or ())

    def unheeded(self) -> list[str]:
        """The flags that no reader has made use of so far."""
        texts = {} if self.geometry else {"encoding": self.encoding, "decimal": self.decimal}  # A geometry may be text.
        joins = self.same_id == "join"  # `separate` suits any input, since it confirms events that are there twice.
        given: dict[str, Any] = {"table": self.tables, "same_id": joins, "padding": self.padding, **texts}
        given["hits"] = self.hits == "triggered"
        flags = {name: "--" + name.replace("_", "-") for name, value in given.items() if value}
        flags |= {role: f"--column {role}={name}" for role, name in self.columns.items() if name}
        return [flag for name, flag in flags.items() if name not in self.heeded]

    def warn_unheeded(self, place: str) -> None:
        """Warn, once, of the flags that have had no effect on the input at `place`."""
        if (unheeded := self.unheeded()) and "unheeded flags" not in self.notices.by_key():
            advice = " without --hits triggered" if self.columns.get("triggered") and self.hits == "all" else ""
            sentence = f"{', '.join(unheeded)}: no effect on {place}{advice}. Check the names, or leave that out"
            self.notices.add("unheeded flags", printable(sentence))

    def identity(self) -> dict[str, Any]:
        """Plain JSON for a feed's identity. Later options appear only if given, so that earlier runs resume."""
        return {
            "geometry": self.geometry.digest if self.geometry else None,
            "table": list(self.tables) if len(self.tables) > 1 else next(iter(self.tables), None),
            "columns": dict(self.columns),
            "encoding": self.encoding,
            "decimal": self.decimal,
            **({} if self.hits == "all" else {"hits": self.hits}),
            **({"same_id": self.same_id} if self.same_id else {}),
        }
