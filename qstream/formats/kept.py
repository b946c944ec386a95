"""Which columns of an input `--keep` means, and the simulation's truth in one convention for every format."""

import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.kept import TRUTH, TRUTH_COLUMNS, kept_sources
from qstream.events.rows import number_array
from qstream.formats import columns
from qstream.formats.numbers import NumberReader, number_or_nan
from qstream.formats.options import ReadOptions
from qstream.formats.tally import Concern, Concerns
from qstream.formats.text.blocks import shown
from qstream.formats.units import Stated, check_unit

Column = tuple[str, ...]  # The names of the tables or records that hold a column, and then its own.
Floats = NDArray[np.float64]
ROLE = "keep "  # This begins the role under which a reader passes on a kept column.

# Each entry is a group of columns that gives a quantity, and the earlier entry wins.
_ENERGIES = ("true_energy", "initial_state_energy", "injection_energy", "InIceNeutrinoEnergy", "PrimaryNeutrinoEnergy")
_WEIGHTS = ("weight", "OneWeight", "weight_w2")
_SOURCES: dict[str, list[tuple[str, ...]]] = {
    "energy": [(name,) for name in (*_ENERGIES, "energy_true", "mc_energy", "true_E", "energy", "E")],
    "weight": [(name,) for name in _WEIGHTS],
    "direction": [
        ("true_dir_x", "true_dir_y", "true_dir_z"),
        ("mc_dir_x", "mc_dir_y", "mc_dir_z"),
        *((f"{stem}zenith", f"{stem}azimuth") for stem in ("true_", "initial_state_", "injection_", "PrimaryNeutrino")),
        ("zenith", "azimuth"),
        ("dir_x", "dir_y", "dir_z"),
    ],
}
_QUANTITIES = dict(zip(TRUTH_COLUMNS, ("energy", "direction", "direction", "pid", "weight")))
_TRAVELLING = ("initial_state_zenith", "injection_zenith")  # Prometheus' angles say where a particle goes.
_UNMARKED = ("energy", "E", "zenith", "dir_x")  # A reconstruction has these names too.
_UNDECODED = "\ufffd"
_HOLDS_TRUTH = re.compile(r"truth|^(i3)?mc|primary")


class Kept:
    """The columns of one table that `--keep` asks for.

    Args:
        offered: The table's columns.
        options: The user's, whose `keep` has only what this table is to give.
        elsewhere: The columns of the input's other tables, for the message about a missing name.
        of_hits: The places in `offered` of the hits' own columns, which are meant only if no other has the name.
        is_truth: Whether the table is known to hold the simulation's truth.

    Attributes:
        roles: The place in `offered` of each column that must be read.
        missing: The message for each name that the table lacks.
    """

    def __init__(
        self,
        offered: Sequence[Column],
        options: ReadOptions,
        elsewhere: Iterable[str] = (),
        of_hits: Container[int] = (),
        is_truth: bool = False,
    ) -> None:
        self.roles: dict[str, int] = {}
        self.missing: dict[str, str] = {}
        self._offered, self._sources = offered, kept_sources(options.keep)
        self._holds_truth = [
            is_truth or any(_HOLDS_TRUTH.search(columns.plain(name)) for name in own[:-1]) for own in offered
        ]
        self._of_events = [("",) if place in of_hits else column for place, column in enumerate(offered)]
        self._plain: dict[str, str] = {}  # The role of each column that is kept as it is.
        self._truth: dict[str, list[str | None]] = {}  # The roles that give each quantity.
        self._travels, self._assumed, self._wants_truth = False, list[str](), TRUTH in options.keep
        self._choice = columns.listed([*elsewhere, *map(self._label, offered)], 60) if options.keep else ""
        for name, source in self._sources.items():
            if not (self._find_truth(source, options) if source in TRUTH_COLUMNS else self._find(source)) and (
                name in options.keep or name != source
            ):
                self.missing[name] = f"--keep {source}: the events have no such value. They have {self._choice}"

    def checked(self, stated: Stated | None = None) -> "Kept":
        """The same, unless a name is missing or the truth is `stated` to be in other units. Then raises InputError."""
        for quantity, roles in self._truth.items():
            for role in filter(None, roles if len(roles) < 3 else ()):
                name = self._offered[self.roles[role]][-1]
                check_unit(quantity, name, (stated or {}).get(columns.plain(name), ""))
        if self.missing:
            raise InputError(next(iter(self.missing.values())))
        return self

    def table(self, cells: Mapping[str, pa.Array], tally: Concerns) -> pa.Table | None:
        """The kept columns of some events, from `cells` by role with one value per event. Warnings go to `tally`."""
        numbers = {role: NumberReader().column(cells[role])[0] for role in self._truth_roles()}
        found = {source: cells[role] for source, role in self._plain.items()}
        for texts in (column for column in found.values() if pa.types.is_string(column.type)):
            if len(garbled := texts.filter(pc.match_substring(texts, _UNDECODED))):
                tally.add(Concern.UNDECODED, len(garbled), shown(garbled[0].as_py()))
        for name, values in self._converted(numbers, tally).items():
            missing = np.isnan(values)
            whole = np.where(missing, 0, values).astype(np.int64) if name == "true_pid" else values
            found[name] = number_array(whole, missing)
        kept = {name: found[source] for name, source in self._sources.items() if source in found}
        return pa.Table.from_arrays(list(kept.values()), list(kept)) if kept else None

    def row(self, cells: Mapping[str, Any], tally: Concerns) -> dict[str, Any]:
        """The same as `table`, for one event with Python's own values."""
        numbers = {role: np.array([number_or_nan(cells[role])]) for role in self._truth_roles()}
        found = {source: cells[role] for source, role in self._plain.items()}
        for text in (value for value in found.values() if isinstance(value, str) and _UNDECODED in value):
            tally.add(Concern.UNDECODED, 1, shown(text))
        for name, (value,) in self._converted(numbers, tally).items():
            found[name] = None if np.isnan(value) else int(value) if name == "true_pid" else float(value)
        return {name: found[source] for name, source in self._sources.items() if source in found}

    def _find(self, name: str) -> bool:
        places = places_named(name, self._of_events) or places_named(name, self._offered)
        if len(places) > 1:
            rivals = columns.listed(".".join(self._offered[place]) for place in places)
            raise InputError(f"--keep {name} could be any of {rivals}: give one of these names")
        if places:
            self._plain[name] = self._role(places[0])
        return bool(places)

    def _find_truth(self, name: str, options: ReadOptions) -> bool:
        quantity = _QUANTITIES[name]
        usable = [own[-1] if len(own) == 1 or sure else "" for own, sure in zip(self._of_events, self._holds_truth)]
        every = [column[-1] for column in self._of_events]
        particle = columns.find_roles(every, options.columns, ("pid", "is_cc"))
        if quantity == "pid" and "pid" in particle:
            self._truth[quantity] = [self._role(particle["pid"])]
        for group in _SOURCES.get(quantity, ()) if quantity not in self._truth else ():
            names = usable if group[0] in _UNMARKED else every
            places = [columns.place_named(own, names) for own in group]
            if places[0] is None or (len(group) == 3 and None in places):
                continue
            is_sure = self._holds_truth[places[0]]
            if group[0] in ("dir_x", "E") and not is_sure:
                continue  # In a table of hits, dir_x is where the sensor looks.
            if group[0] in _UNMARKED and "pid" not in particle and not is_sure:
                self._assumed += [self._offered[place][-1] for place in places if place is not None]
            self._travels |= group[0] in _TRAVELLING
            self._truth[quantity] = [None if place is None else self._role(place) for place in places]
            break
        return quantity in self._truth and not (name == "true_azimuth" and self._truth[quantity][1] is None)

    def _converted(self, numbers: Mapping[str, Floats], tally: Concerns) -> dict[str, Floats]:
        """The truth under its own names. GraphNeT writes -1 where it has none, which becomes NaN here."""
        given = {name: [numbers.get(role or "") for role in roles] for name, roles in self._truth.items()}
        found: dict[str, Any] = {}
        with np.errstate(invalid="ignore", divide="ignore"):
            if "energy" in given:
                found["true_energy"] = np.where((energy := np.array(given["energy"][0])) >= 0, energy, np.nan)
            if "direction" in given:
                found |= self._angles(given["direction"])
            if "pid" in given:
                pid = np.array(given["pid"][0])
                found["true_pid"] = np.where((pid == np.rint(pid)) & (abs(pid) > 1) & (abs(pid) < 2**53), pid, np.nan)
            if "weight" in given:
                found["weight"] = given["weight"][0]
        if self._wants_truth and all(np.isnan(values).all() and len(values) for values in found.values()):
            tally.add(Concern.NO_TRUTH, 1, self._choice)
        tally.add(Concern.TRUTH_ASSUMED, bool(self._assumed), columns.listed(self._assumed))
        return found

    def _angles(self, given: list[Any]) -> dict[str, Floats]:
        """Where the particle came from: the zenith from 0 (above) to π, and the azimuth from +x towards +y."""
        if len(given) == 3:
            x, y, z = given
            zenith, azimuth = np.arccos(-z / np.sqrt(x * x + y * y + z * z)), np.arctan2(-y, -x)
        else:
            zenith, azimuth = given
            wrong = (zenith > np.pi + 1e-6) | (abs(0 if azimuth is None else azimuth) > 2 * np.pi + 1e-6)
            if wrong.any():
                raise InputError(
                    f"--keep: the angles are not in radians, since one event has the zenith {zenith[wrong][0]:g}. "
                    "Convert them first, or keep their columns by their own names"
                )
            zenith = np.where(zenith >= 0, zenith, np.nan)
            if self._travels:
                zenith, azimuth = np.maximum(np.pi - zenith, 0), None if azimuth is None else azimuth + np.pi
        if azimuth is None:
            return {"true_zenith": zenith}
        return {"true_zenith": zenith, "true_azimuth": np.where(np.isnan(zenith), np.nan, azimuth % (2 * np.pi))}

    def _truth_roles(self) -> list[str]:
        return [role for roles in self._truth.values() for role in roles if role]

    def _role(self, place: int) -> str:
        self.roles[role := ROLE + ".".join(self._offered[place])] = place
        return role

    def _label(self, column: Column) -> str:
        return column[-1] if sum(other[-1] == column[-1] for other in self._offered) == 1 else ".".join(column)


def places_named(name: str, offered: Sequence[Column]) -> list[int]:
    """The columns that a user may mean by `name`: by their whole path, or else by their own name."""
    for spelling in (str, columns.plain):
        for part in (slice(None), slice(-1, None)):
            if found := [at for at, own in enumerate(offered) if spelling(".".join(own[part])) == spelling(name)]:
                return found
    return []


def varying(name: str, one: object, other: object) -> InputError:
    """The refusal of the column `name`, which has the values `one` and `other` within an event."""
    return InputError(
        f"--keep: {shown(name.removeprefix(ROLE))} varies within an event, where it is {shown(one)} and "
        f"{shown(other)}. Only a value of the whole event can be kept: name other columns"
    )


def per_event(name: str, values: pa.Array, sizes: NDArray[np.int64]) -> pa.Array:
    """One of the `values` for each run of these `sizes`. Raises InputError if those of a run differ, nulls aside."""
    if len(values) == len(sizes) and (sizes == 1).all():
        return values
    given = np.flatnonzero(~values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False))
    owner = np.repeat(np.arange(len(sizes)), sizes)[given]
    is_first = np.diff(owner, prepend=-1) != 0
    if not is_first.all():
        present = values.take(given)
        present = present.cast(pa.float32()) if pa.types.is_float16(present.type) else present
        if len(changes := np.flatnonzero(~is_first[1:] & np.array(pc.not_equal(present[1:], present[:-1])))):
            raise varying(name, present[changes[0]].as_py(), present[changes[0] + 1].as_py())
    rows = np.cumsum(sizes) - sizes
    rows[owner[is_first]] = given[is_first]
    return values.take(number_array(rows, sizes == 0))


def table_per_event(table: pa.Table | None, sizes: NDArray[np.int64]) -> pa.Table | None:
    """`per_event` for each column of a `table`, whose rows come in runs of these `sizes`."""
    if table is None:
        return None
    names = table.column_names
    return pa.Table.from_arrays([per_event(name, table[name].combine_chunks(), sizes) for name in names], names)
