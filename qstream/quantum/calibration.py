"""A chip's calibration as plain data, and the versioned JSON that holds it. Times are in seconds."""

import hashlib
import json
import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from qstream.atomic import write_whole
from qstream.errors import InputError

FORMAT, VERSION = "qstream-calibration", 1
SHORTEST_S = 1e-13  # the smallest decay time, or step of the timing grid, that a file may give
Place = tuple[int, ...]  # the qubits that a gate acts on


class Qubit(NamedTuple):
    t1_s: float | None = None
    t2_s: float | None = None
    position: tuple[float, float] | None = None  # its column and row in a picture of the chip


class Gate(NamedTuple):
    """One instruction in one place. None means that the machine does not report the figure."""

    error: float | None = None
    duration_s: float | None = None


class Timing(NamedTuple):
    """The grid on which pulses and delays must lie. All but `dt_s` count steps of `dt_s`."""

    dt_s: float | None = None
    granularity: int = 1
    min_length: int = 1
    pulse_alignment: int = 1
    acquire_alignment: int = 1


Gates = Mapping[str, Mapping[Place, Gate]]


@dataclass(frozen=True)
class Calibration:
    """What a machine reports about itself. `gates` also has the instructions "measure" and "delay"."""

    name: str
    qubits: tuple[Qubit, ...] = field(repr=False)
    gates: Gates = field(repr=False)
    timing: Timing = field(default=Timing(), repr=False)
    rep_delay_s: float | None = None  # the usual pause between shots
    rep_delay_range_s: tuple[float, float] | None = None  # None if that pause is fixed
    calibrated_at: str | None = None

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Calibration":
        """Read the JSON file at `path`. Raises `InputError`, with the place, if it holds no sound calibration."""
        advice = "Use a calibration that qstream has saved; docs/reference/hardware.md describes the format."
        try:
            return cls.from_json(json.loads(Path(path).expanduser().read_bytes()))
        except OSError as error:
            raise InputError(f"Cannot read the calibration {path}: {error.strerror}. Check the path.") from None
        except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
            raise InputError(f"The calibration {path} is not valid JSON: {error}. {advice}") from None
        except ValueError as error:
            raise InputError(f"Cannot use the calibration {path}: {error}. {advice}") from None

    @classmethod
    def from_json(cls, data: Any) -> "Calibration":
        """The inverse of `to_json`. Raises `ValueError`, with the place, for anything else in `data`."""
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise ValueError(f'it lacks "format": "{FORMAT}"')
        if data.get("version") != VERSION:
            raise ValueError(f"its version is {data.get('version')!r}, and this qstream reads version {VERSION}")
        top = _Object(data, "", ("format", "version", *cls.__dataclass_fields__))
        qubits = tuple(
            Qubit(item.number("t1_s", SHORTEST_S), item.number("t2_s", SHORTEST_S), item.pair("position", -math.inf))
            for item in top.objects("qubits", Qubit._fields)
        )
        gates: dict[str, dict[Place, Gate]] = {}
        for item in top.objects("gates", ("name", "qubits", *Gate._fields)):
            places, place = gates.setdefault(item.text("name"), {}), item.place(len(qubits))
            if (usual := _usual_gate(name := item.text("name"))) not in (None, name):
                raise ValueError(f"{item.path}.name is {name!r}, which must be spelt {usual!r}")
            if place in places:
                raise ValueError(f"{item.path} repeats an earlier gate in the same place")
            places[place] = Gate(item.number("error", most=1), item.number("duration_s", most=1))
        grid = _Object(data.get("timing") or {}, "timing", Timing._fields)
        steps = (math.ceil(grid.number(name) or 1) for name in Timing._fields[1:])
        timing = Timing(grid.number("dt_s", SHORTEST_S), *steps)
        pause = top.number("rep_delay_s"), top.pair("rep_delay_range_s", 0)
        when = None if data.get("calibrated_at") is None else top.text("calibrated_at")
        return cls(top.text("name"), qubits, gates, timing, *pause, when)

    def to_json(self) -> dict[str, Any]:
        """The calibration as dictionaries and lists."""
        return json.loads(self.text)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the JSON to `path`, which `--backend sim:PATH` can then simulate."""
        write_whole(Path(path), self.text.encode())

    @cached_property
    def text(self) -> str:
        """The JSON, with a line for each qubit and each gate."""
        facts = {name: getattr(self, name) for name in ("name", "calibrated_at", "rep_delay_s", "rep_delay_range_s")}
        head = {"format": FORMAT, "version": VERSION, **facts, "timing": self.timing._asdict()}
        gates = [
            {"name": name, "qubits": place, **gate._asdict()}
            for name, places in self.gates.items()
            for place, gate in places.items()
        ]
        parts = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in head.items()]
        for key, items in ("qubits", [qubit._asdict() for qubit in self.qubits]), ("gates", gates):
            parts.append(f'"{key}": [\n  ' + ",\n  ".join(map(json.dumps, items)) + "\n ]")
        return "{\n " + ",\n ".join(parts) + "\n}\n"

    @cached_property
    def digest(self) -> str:
        """A hash that identifies the calibration, whatever the spacing of its file."""
        return hashlib.sha256(self.text.encode()).hexdigest()


def _usual_gate(name: str) -> str | None:
    """The common gate that a `name` stands for. Under another spelling, its error rate would not be used."""
    letters = "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name))).lower()
    return letters if letters in ("rz", "sx", "x", "cx", "cz", "ecr", "delay", "measure") else None


def lines(count: int, qubits: int) -> list[Place]:
    """The edges of `count` separate lines of `qubits` qubits. Each points away from its line's middle."""
    line = [(low + 1, low) if low < (qubits - 1) // 2 else (low, low + 1) for low in range(qubits - 1)]
    return [(first + a, first + b) for first in range(0, count * qubits, qubits) for a, b in line]


class _Object:
    """A JSON object at some `path` of a file. It may have only these `keys`, since a misspelt one would pass unseen."""

    def __init__(self, data: Any, path: str, keys: tuple[str, ...]) -> None:
        if not isinstance(data, dict):
            raise ValueError(f"{path} must be an object")
        if unknown := data.keys() - keys:
            raise ValueError(f"{path or 'it'} has the unknown key {min(unknown)!r}; the keys are {', '.join(keys)}")
        self.data, self.path = data, path

    def text(self, key: str) -> str:
        value = self.data.get(key)
        return self._checked(key, isinstance(value, str) and value != "" and value.isprintable(), "a line of text")

    def number(self, key: str, least: float = 0, most: float = 1e9) -> float | None:
        if (value := self.data.get(key)) is None:
            return None
        wanted = f"a number from {least:g} to {most:g}, or null"
        return float(self._checked(key, _is_number(value, least) and value <= most, wanted))

    def pair(self, key: str, least: float) -> tuple[float, float] | None:
        if (value := self.data.get(key)) is None:
            return None
        sound = isinstance(value, list) and len(value) == 2 and all(_is_number(item, least) for item in value)
        first, second = self._checked(key, sound, "a list of two numbers, or null")
        return float(first), float(second)

    def place(self, qubits: int) -> Place:
        value = self.data.get("qubits")
        sound = isinstance(value, list) and all(type(qubit) is int and 0 <= qubit < qubits for qubit in value)
        sound = sound and 1 <= len(set(self.data["qubits"])) == len(self.data["qubits"]) <= 2
        return tuple(self._checked("qubits", sound, f"a list of one or two different qubits from 0 to {qubits - 1}"))

    def objects(self, key: str, keys: tuple[str, ...]) -> list["_Object"]:
        items = self._checked(key, isinstance(self.data.get(key), list), "a list")
        return [_Object(item, f"{key}[{index}]", keys) for index, item in enumerate(items)]

    def _checked(self, key: str, sound: bool, wanted: str) -> Any:
        if not sound:
            found = f"not {json.dumps(self.data[key]):.60}" if key in self.data else "and it is missing"
            raise ValueError(f"{self.path}{'.' if self.path else ''}{key} must be {wanted}, {found}")
        return self.data[key]


def _is_number(value: Any, least: float) -> bool:
    return type(value) in (int, float) and least <= value and abs(value) < 1e300
