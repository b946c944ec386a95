"""Which column plays which role."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache

from qstream.errors import InputError
from qstream.formats.text.blocks import shown

_COUNTING = ("id", "no", "nr", "num", "number", "idx", "index", "count", "counter")


def _counters(*stems: str) -> tuple[str, ...]:
    """The usual spellings of a counter, alone and as a member of an event's header."""
    names = [f"{stem}_{ending}".rstrip("_") for stem in stems for ending in ("", *_COUNTING) if ending != "count"]
    return (*names, *(f"{holder}_{name}" for holder in ("header", "I3EventHeader") for name in names))


AXES = ("x", "y", "z")
ALIASES = {  # where several are there, the earlier name wins
    "event_id": (
        *("event_no", "event_id", "event", "event_number", "event_index", "evt", "evt_id"),
        *_counters("event", "evt", "ev"),
        *("i_event", "i_evt", "event_ids", "event_numbers"),
    ),
    "run": (*_counters("run"), "i_run"),
    "subrun": _counters("subrun"),
    "subevent": _counters("subevent", "subevt", "subev"),
    "stream": ("sub_event_stream", "sub_event_stream_id", "I3EventHeader_SubEventStream"),
    "frame": _counters("frame", "timeslice"),
    "trigger": tuple(f"{stem}_{ending}" for stem in ("trigger", "trig", "trg") for ending in (*_COUNTING, "cnt")),
    "source_id": ("source_id",),
    **{
        axis: (axis, f"sensor_pos_{axis}", f"dom_{axis}", f"pos_{axis}", f"sensor_{axis}", f"hit_{axis}", f"{axis}_m")
        for axis in AXES
    },
    "time": ("time", "t", "dom_time", "hit_time", "time_ns", "t_ns"),
    "charge": ("charge", "q", "npe", "pe", "charge_pe", "q_pe", "dom_charge", "hit_charge", "photoelectrons"),
    "first_time": ("first_time",),
    "triggered": ("triggered", "is_triggered", "trig", "auxiliary"),
    "valid": ("is_valid", "valid", "exists"),
    "masked": ("masked", "is_masked", "is_padding", "padding", "is_padded", "is_pad"),
    "mask": ("mask", "hit_mask", "pad_mask", "padding_mask", "valid_mask", "time_mask", "charge_mask", "x_mask"),
    "n_hits": ("n_hits", "num_hits", "n_pulses", "num_pulses", "hit_count", "seq_length", "seq_len", "length"),
    "first_hit": (
        "first_hit",
        "first_pulse_index",
        "event_hits_index",
        "hit_start",
        "hit_starts",
        "event_starts",
        "starts",
    ),
    "sensor_id": ("sensor_id", "sensor"),
    "string": ("string", "string_id", "sensor_string_id"),
    "module": ("om", "module", "om_id", "module_id", "dom_number", "dom"),
    "dom_id": ("dom_id",),
    "channel": ("channel_id", "channel", "pmt", "pmt_number"),
    "pmt_id": ("pmt_id",),
    "label": ("label", "is_track"),
    "pid": (
        *("InIceNeutrinoType", "I3MCWeightDict_InIceNeutrinoType"),  # This one interacted, and made the light.
        *("initial_state_type", "injection_type", "pid", "true_pdgid", "pdgid", "pdg", "pdg_code", "pdg_encoding"),
        *("mc_pdgid", "true_pdg", "true_pid", "PrimaryNeutrinoType", "I3MCWeightDict_PrimaryNeutrinoType"),
    ),
    "interaction": ("interaction", "injection_interaction_type", "interaction_type", "I3MCWeightDict_InteractionType"),
    "is_cc": ("W2LIST_GSEAGEN_CC", "W2LIST_GENHEN_CC", "is_cc_flag", "is_cc", "true_is_cc", "mc_is_cc", "cc"),
    "final_state": ("final_state_type",),
}
KEY = ("run", "subrun", "event_id", "subevent", "stream", "frame", "trigger")  # in the order of `source_id`
MEASURED = (*AXES, "time", "charge")
SENSOR_NUMBERS = ("sensor_id", "string", "module", "dom_id", "channel", "pmt_id")
FACTS = ("label", "pid", "interaction", "is_cc")
TRUTH = (*FACTS, "final_state")
EVENT_ROLES = (*KEY, "source_id", "n_hits", *TRUTH)
OFFSETS = ("offsets", "eventoffsets", "hitoffsets", "rowsplits", "indptr", "ptr")  # These say where events begin.
UNNAMED_INDEX = "__index_level_0__"  # This is Arrow's name for such an index of pandas.
NAMED_FOR_AN_EVENT = re.compile(r"(.*/)?((event|evt|ev|entry)[\W_]*)?\d+(/.*)?", re.IGNORECASE)  # It matches a path.
# These match `plain` names that play no role, but whose columns may hold an event's id or its truth.
LIKE_AN_ID = re.compile(r"u{0,2}id|key|entry|index|idx|(index)?level0|unnamed0|.*(event|evt).*(id|key|name)")
LIKE_TRUTH = re.compile(
    r"(true|truth|mc|event|nu|neutrino)?(flavou?r|topology|labels?|class|target|pdg(id|code)?s?|pids?|particle(type)?)"
    r"|(nu|neutrino)(type)?|is(cascade|shower)"
)

_PARTICLE = ("type", "mctype", "nutype", "particletype", "flavor", "flavour")
_WITH_UNIT = re.compile(r"(.+?)\s*(?:[(\[](.*)[)\]]|/\s*(\w+))")


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name without its case, spaces and punctuation: `Event ID`, `eventId` and `event_id` are one name.

    A letter that could not be decoded stays, or `µm` from a legacy code page would pass for `m`.
    """
    return re.sub(r"[^\w\ufffd]|_", "", unicodedata.normalize("NFKC", name).casefold())


_PLAIN_ALIASES = {role: tuple(dict.fromkeys(map(plain, names))) for role, names in ALIASES.items()}
_ROLE_OF = {alias: role for role, aliases in _PLAIN_ALIASES.items() for alias in aliases}


def places_of(role: str, names: Sequence[str], mapping: Mapping[str, str]) -> list[int]:
    """The places in `names` of all the columns that could play a role, the likeliest first."""
    if role in mapping:
        return _mapped_places(names, mapping[role])
    claimed = {plain(name) for name in mapping.values() if name}
    stems = {place: stem for place, stem in enumerate(map(_stem, names)) if _ROLE_OF.get(stem) == role}
    places = [place for place, stem in stems.items() if stem not in claimed]
    return sorted(places, key=lambda place: _PLAIN_ALIASES[role].index(stems[place]))


def place_named(name: str, names: Sequence[str]) -> int | None:
    """The place of the column `name` among `names`, however it is spelt."""
    return next(iter(_mapped_places(names, name)), None)


def find_roles(names: Sequence[str], mapping: Mapping[str, str], roles: Iterable[str]) -> dict[str, int]:
    """The place in `names` of each role that is there. Rivals for a measured value are refused, not guessed at."""
    found = {}
    for role in roles:
        places = places_of(role, names, mapping)
        if len(places) > 1 and role in MEASURED:
            rivals = listed(names[place] for place in places)
            raise InputError(f"{role} could be any of {rivals}: choose with --column {role}=NAME")
        if places:
            found[role] = places[0]
    if mapping.get("pid") == "":  # A current says nothing without its particle.
        found = {role: place for role, place in found.items() if role not in ("is_cc", "interaction")}
    if found.keys() & {"is_cc", "interaction"} and "pid" not in found and "pid" not in mapping:
        usual = _PARTICLE if "is_cc" in found else _PARTICLE[1:]  # Without a current, these names are too plain.
        found |= zip(["pid"], (place for place, name in enumerate(names) if plain(name) in usual))
    return found


def key_roles(names: Sequence[str], mapping: Mapping[str, str]) -> dict[str, int]:
    """The columns that together say which event a row is from. A second column for `run` is `run+`, and so on."""
    roles = ("run",) if mapping.get("event_id") == "" else (*KEY, "source_id")
    return {role + "+" * rank: at for role in roles for rank, at in enumerate(places_of(role, names, mapping))}


def is_key(role: str) -> bool:
    return role.rstrip("+") in (*KEY, "source_id")


def roles_named(names: Sequence[str], mapping: Mapping[str, str]) -> set[str]:
    """The roles that these columns could play, even if they are named twice or in another unit."""
    usual = {_ROLE_OF.get(stem, "") for name in names for stem in (_stem(name), plain(name))} - {"", *mapping}
    return usual | {role for role, name in mapping.items() if _mapped_places(names, name)}


def is_known(name: str) -> bool:
    return _stem(name) in _ROLE_OF


def looks_like_hits(names: Sequence[str], mapping: Mapping[str, str]) -> bool:
    """Whether a time and some place are named."""
    roles = roles_named(names, mapping)
    return "time" in roles and not roles.isdisjoint(("x", "sensor_id", "module", "dom_id", "pmt_id"))


def numbered(mapping: Mapping[str, str], count: int) -> list[str]:
    """Names for columns that have none: from 1, or from 0 if the user names a column 0."""
    first = 0 if "0" in mapping.values() else 1
    return [str(first + place) for place in range(count)]


def check_mapping(names: Sequence[str], mapping: Mapping[str, str]) -> None:
    for role, name in mapping.items():
        if name and not _mapped_places(names, name):
            raise InputError(f"--column {role}={name}: no such column among {listed(names)}")


def pick_tables(tables: Mapping[str, Sequence[str]], mapping: Mapping[str, str], wanted: Sequence[str]) -> list[str]:
    """The wanted tables, or else the one table of hits, among these, which are given with their columns."""
    if wanted and list(tables) != [""]:
        return list(dict.fromkeys(_table_named(name, tables) for name in wanted))
    candidates = [name for name, columns in tables.items() if looks_like_hits(columns, mapping)]
    # Old Prometheus files repeat the photons of `total` under the particle that made them.
    if "total" in candidates:
        candidates = [name for name in candidates if not name.startswith("primary_")]
    if len(candidates) > 1 and are_numbered(candidates):
        raise InputError(
            f"several tables hold hits, perhaps one for each event or run: {listed(candidates, 6)}. Read one with "
            "--table NAME, or write them all as one table, with an event_id for each hit"
        )
    if len(candidates) > 1:
        raise InputError(
            f"several tables hold hits: {listed(candidates)}. Choose with --table NAME, which may be repeated"
        )
    if not candidates and len(tables) != 1:
        contents = "; ".join(f"{shown(name)} with {listed(columns, 12)}" for name, columns in list(tables.items())[:5])
        raise InputError(
            f"no table of hits among: {contents or 'nothing'}. "
            "If one holds hits, name its columns with --column x=NAME, and likewise y, z and time"
        )
    return (candidates or list(tables))[:1]


def are_numbered(names: Collection[str]) -> bool:
    """Whether the `names` differ in nothing but a number."""
    return len({re.sub(r"\d+", "", name) for name in names}) == 1


def listed(names: Iterable[str], most: int = 30) -> str:
    every = list(names)
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return (", ".join(shown(name) for name in every[:most]) + more) or "nothing"


def _table_named(wanted: str, tables: Collection[str]) -> str:
    matches = [name for name in tables if name == wanted] or [name for name in tables if plain(name) == plain(wanted)]
    if not matches:
        raise InputError(f"--table {wanted}: no such table among {listed(tables)}")
    return matches[0]


@lru_cache(maxsize=4096)
def _stem(name: str) -> str:
    return plain(split_unit(name)[0])


def _mapped_places(names: Sequence[str], wanted: str) -> list[int]:
    if not wanted:
        return []
    exact = [place for place, name in enumerate(names) if name == wanted]
    return exact or [place for place, name in enumerate(names) if plain(name) and plain(name) == plain(wanted)]


def split_unit(name: str) -> tuple[str, str]:
    """A `name` such as `x [m]` without its unit, and the unit."""
    match = _WITH_UNIT.fullmatch(name.strip()) if len(name) < 200 else None
    return (match[1], match[2] or match[3] or "") if match else (name, "")
