"""The units that a file states, in a column's name or in its metadata. Any but qstream's own are refused."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from qstream.errors import InputError
from qstream.formats.columns import AXES, plain, roles_named, split_unit
from qstream.formats.numbers import number_or_nan
from qstream.formats.text.blocks import shown

Stated = Mapping[str, str]  # A unit for each column or quantity, by its `plain` name. "" stands for the whole table.

_UNITS = {
    **dict.fromkeys(AXES, ("m", "meter", "meters", "metre", "metres")),
    "time": ("ns", "nsec", "nanosecond", "nanoseconds"),
    "charge": ("pe", "npe", "photoelectron", "photoelectrons", "photons"),
    "energy": ("GeV", "gev"),
    "direction": ("rad", "radian", "radians"),
}
_NO_UNIT = ("", "1", "none", "generic", "dimensionless", "unitless", "count", "counts")
_LENGTH = ("length", "position", "positions", "pos", "distance", "coordinate", "coordinates", "xyz", "spatial")
_QUANTITIES = {**dict.fromkeys(AXES, _LENGTH), "time": ("time", "times"), "charge": ("charge",)}
_FOREIGN = {
    **dict.fromkeys(AXES, r"[kdcmuµμ]m|ft|feet|(kilo|centi|milli|micro)met(er|re)s?"),
    "time": r"[mupµμ]?s(ec)?|(milli|micro|pico)?seconds?|ticks",
    "charge": r"[pfn]c|adc|mv",
}
_ABOUT_UNITS = re.compile(r"(.*?)[\W_]*units?|units?[\W_]+(?:of[\W_]+)?(.+)", re.IGNORECASE)
_PACKING = re.compile(
    r"(.*?)[\W_]*(?:(?:transform_)?scal(?:e|ing)(?:[\W_]?factor)?|tscal|conversion"
    r"|^(?:bscale|factor|multiplier|slope|lsb)|(add[\W_]?offset|tzero|^(?:offset|bzero|intercept)))",
    re.IGNORECASE,
)
_DESCRIPTIONS = ("description", "longname", "comment", "title", "doc")
MAY_STATE = re.compile(
    r"unit|scal|offset|zero|conversion|factor|multiplier|slope|lsb|intercept|meta|attrs|descr|name|comment|title|doc",
    re.IGNORECASE,
)
_IN_TEXT = (
    re.compile(r"name: *(\w+)[^\n}]*?\bunit: *([^,}\n]+)"),  # As in astropy's tables.
    re.compile(r"\b(\w+?)[ _]units? *[:=] *(\S+)|\b(\w+) +(?:(?:is|are) +)?in +(\w+)", re.IGNORECASE),
    re.compile(r"\b(\w+) *[(\[](\w+)[)\]]"),
    re.compile(r"^\W*()units? *[:=] *([^\n]+)", re.IGNORECASE | re.MULTILINE),
)
_PACKED = "packed with the "
_DEEPEST = 4


def check_units(names: Sequence[str], roles: Mapping[str, int], stated: Stated | None = None) -> None:
    """Raise InputError if one of the `names` with these `roles` has another unit, by its name or as is `stated`."""
    for role, place in roles.items():
        if role in _UNITS:
            name = names[place]
            check_unit(role, name, split_unit(name)[1] or _suffix_unit(role, name)[1])
            for subject in (plain(name), *_QUANTITIES.get(role, ()), role) if stated else ():
                check_unit(role, name, (stated or {}).get(subject, ""))
                check_unit(role, name, (stated or {}).get(subject + plain(_PACKED), ""))
            for word in re.findall(r"[^\W\d_]+", (stated or {}).get("", "")):
                check_unit(role, name, word if re.fullmatch(_FOREIGN.get(role, ""), word.lower()) else "")


@lru_cache(maxsize=4096)
def is_statement(name: str) -> bool:
    """Whether a column or a member with this `name` may give the unit or the scale of another."""
    return bool(_ABOUT_UNITS.fullmatch(name[:100]) or ((match := _PACKING.fullmatch(name[:100])) and match[1]))


def check_unit(role: str, name: str, unit: str) -> None:
    """Raise InputError unless `unit` is that of the column `name`, which plays this `role`."""
    spellings = {plain(unit), plain(unit.strip().partition(" ")[0])}
    if role in _UNITS and plain(unit) not in _NO_UNIT and spellings.isdisjoint(_UNITS[role]):
        found = unit if unit.startswith(_PACKED) else f"in {shown(unit)}"
        raise InputError(
            f"column {shown(name)} is {found}, expected {_UNITS[role][0]}: convert it first"
            + (", or add --column charge= to count each hit as 1" if role == "charge" else "")
        )


def refuse_suffixes(names: Sequence[str], roles: Iterable[str]) -> None:
    """Raise InputError if one of the `names` would play one of these `roles`, were it not in another unit."""
    for role in roles:
        for name in names:
            stem, unit = _suffix_unit(role, name)
            check_unit(role, name, unit if role in roles_named([stem], {}) else "")


def _suffix_unit(role: str, name: str) -> tuple[str, str]:
    """A `name` such as `x_cm` or `timeUs` without and with its last word, if that is a foreign unit for this `role`."""
    match = re.fullmatch(r"(.+?)(?:[\W_]+(?:in[\W_])?|(?<=[a-z])(?=[A-Z]))([^\W_]+)", name[:200])
    return (match[1], match[2]) if match and re.fullmatch(_FOREIGN.get(role, ""), match[2].lower()) else (name, "")


def stated_in(metadata: Mapping[Any, Any], subject: str = "", names: Sequence[str] = ()) -> dict[str, str]:
    """The units in some `metadata` of a column or a table, which is its `subject` and has the columns `names`."""
    found: dict[str, str] = {}
    for name, unit in _statements(metadata, subject, names, 0):
        if unit.strip():
            found[plain(name)] = unit if name else f"{found.get('', '')} {unit}"
    return found


def stated_in_schema(schema: pa.Schema) -> dict[str, str]:
    """The units in the metadata of an Arrow `schema` and of its fields, however deep they lie."""
    pairs = (schema.metadata or {}).items()
    found = stated_in({key: text for key, text in pairs if re.search(rb"(?i)unit|scal|offset", key + text)})
    fields = [(field, field.name) for field in schema]
    for field, name in fields:
        found |= stated_in(field.metadata or {}, name)
        kind = getattr(field.type, "storage_type", field.type)
        inner = map(kind.field, range(kind.num_fields))
        fields += [(child, child.name if pa.types.is_struct(kind) else name) for child in inner]
    return found


def stated_in_text(text: str) -> dict[str, str]:
    """The units in the remarks above a table."""
    found = {}
    for pattern in _IN_TEXT:
        for match in pattern.finditer(text[:100_000]):
            name, unit = (part for part in match.groups() if part is not None)
            is_prose = match.lastindex == 4 or pattern is _IN_TEXT[2]
            if not is_prose or any(re.fullmatch(foreign, unit.lower()) for foreign in _FOREIGN.values()):
                found[plain(name)] = unit.strip()
    return found


def _statements(
    metadata: Mapping[Any, Any], subject: str, names: Sequence[str], depth: int
) -> Iterator[tuple[str, str]]:
    subject = subject if "unit" not in metadata else str(metadata.get("name", metadata.get("column", subject)))
    for given, raw in metadata.items() if depth < _DEEPEST else ():
        key, value = str(_decoded(given))[:100], _decoded(raw)
        if plain(key) == "unitsi" and not np.isnan(size := number_or_nan(value)):  # As in openPMD.
            usual = 1e-9 if "time" in roles_named([subject], {}) else 1
            yield subject + _PACKED, "" if np.isclose(size, usual, atol=0) else f"{_PACKED}{key} {value}"
        elif match := _ABOUT_UNITS.fullmatch(key):
            about = match[1] or match[2] or subject
            about = str(_decoded(metadata.get(f"{about}_NAME", about)))  # PyTables numbers its fields.
            if isinstance(value, Mapping):
                yield from ((str(name), str(_decoded(unit) or "")) for name, unit in value.items())
            elif isinstance(value, list) and len(value) == len(names):
                yield from zip(names, map(str, value))
            elif isinstance(value, list) or (names and about == subject):
                yield "", str(value)
            elif np.isnan(number_or_nan(value)):  # A number is a detection unit, or a part of a unit vector.
                yield about, str(value or "")
        elif (match := _PACKING.fullmatch(key)) and not np.isnan(factor := number_or_nan(value)):
            for name in [match[1]] if match[1] else names or [subject]:
                if name and factor != (0 if match[2] else 1):
                    yield name + _PACKED, f"{_PACKED}{key} {value}"
        elif isinstance(value, Mapping):
            yield from _statements(value, "" if key == "PANDAS_ATTRS" else key, (), depth + 1)
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            for entry in value[:1000]:
                yield from _statements(entry, "", (), depth + 1) if isinstance(entry, Mapping) else ()
        elif isinstance(value, str) and ("unit:" in value or (subject and plain(key) in _DESCRIPTIONS)):
            yield from stated_in_text(value).items()


def _decoded(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else [_decoded(part) for part in value.ravel()[:1000]]
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str) and value.startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
    return value
