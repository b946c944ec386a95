"""Checking one value against what is declared of its setting."""

import math
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qstream.errors import InputError


def is_a(value: Any, kind: str) -> bool:
    """As `isinstance`, for a class by its full name. It imports nothing, since any instance's module is loaded."""
    module, _, name = kind.rpartition(".")
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def checked_value(name: str, value: Any, facts: Mapping[str, Any]) -> Any:
    """The `value` in the type of a setting with these `facts`. An error calls the setting `name`."""
    kind = facts["kind"]
    if kind is object or is_a(value, facts.get("or_object", "")):
        return value
    if kind is tuple and (isinstance(value, str) or hasattr(value, "__index__")):
        value = [value]
    if facts.get("metavar") == "VALUE" and isinstance(value, int | float):
        value = str(value)
    if facts.get("metavar") == "KEY" and isinstance(value, list | tuple | range):
        value = [str(key) if hasattr(key, "__index__") else key for key in value]
    accepted, wanted = {
        bool: (isinstance(value, bool), "true or false"),
        int: (hasattr(value, "__index__") and not isinstance(value, bool), "a whole number"),
        float: (
            hasattr(value, "__float__") and not isinstance(value, bool) and math.isfinite(value),
            "a finite number",
        ),
        str: (isinstance(value, str), "text"),
        Path: (isinstance(value, str | os.PathLike) and value != "", "a path"),
        tuple: (
            isinstance(value, list | tuple) and all(isinstance(item, str) for item in value),
            "a name or a list of names",
        ),
        dict: (isinstance(value, Mapping), "a table of names and values"),
    }[kind]
    if not accepted:
        # A mistyped table may be credentials, so it is not echoed.
        wanted += f" or a {facts['or_object']}" if "or_object" in facts else ""
        raise InputError(f"{name} must be {wanted}" + ("" if kind is dict else f", not {value!r}"))
    if value not in facts.get("choices", [value]):
        raise InputError(f"{name} must be one of {', '.join(map(repr, facts['choices']))}, not {value!r}")
    if "least" in facts and value < facts["least"]:
        raise InputError(f"{name} must be at least {facts['least']}, not {value}")
    if "above" in facts and value <= facts["above"]:
        raise InputError(f"{name} must be above {facts['above']}, not {value}")
    if "most" in facts and value > facts["most"]:
        raise InputError(f"{name} must be at most {facts['most']}, not {value}")
    if facts.get("commas"):
        value = dict.fromkeys(filter(None, (part.strip() for item in value for part in item.split(","))))
    return Path(value).expanduser() if kind is Path else kind(value)
