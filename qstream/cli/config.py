"""Settings from the config file and the flags."""

import argparse
import re
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

from qstream.errors import InputError
from qstream.settings import Settings

_FIELDS = {setting.name: setting.metadata for setting in fields(Settings)}


def gather_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    flags = {name: value for name, value in vars(arguments).items() if name in _FIELDS and value is not None}
    values = read_config(arguments.config) if arguments.config else {}
    if "columns" in flags:
        flags["columns"] = values.get("columns", {}) | dict(map(_column, flags["columns"]))
    if "workers" in flags or "scheduler" in flags:  # either flag replaces the file's choice of cluster
        values = {name: value for name, value in values.items() if name not in ("workers", "scheduler")}
    return values | flags


def read_config(path: Path) -> dict[str, Any]:
    from qstream.formats import read_text

    try:
        written = tomllib.loads(re.sub(r"\r\n?", "\n", read_text(path)).replace("\N{NO-BREAK SPACE}", " "))
    except OSError as error:
        raise InputError(f"cannot read the config file {path}: {error.strerror}. Check --config") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Write one setting per line, as in effort = "best" or rate = 2.5, '
            "with straight quotes and a decimal point, and start a title or comment with #"
        ) from error
    values: dict[str, Any] = {}
    for key, value in written.items():
        name = key.strip().lower().replace("-", "_")
        if name == "no_dashboard" and isinstance(value, bool):
            name, value = "dashboard", not value
        if name in values:
            raise InputError(f"{path}: {name} is set twice, the second time as {key!r}: keep one")
        values[name] = _tidy(name, value)
    Settings.of(values, place=f"{path}: ")
    return values


def _tidy(name: str, value: Any) -> Any:
    if isinstance(value, str) and name == "backend":
        kind, colon, rest = value.strip().partition(":")
        is_path = kind.lower() == "files" or ".json" in rest.lower()
        return kind.lower() + colon + (rest if is_path else rest.lower())
    if isinstance(value, str):
        return value.strip().lower() if "choices" in _FIELDS.get(name, {}) else value.strip()
    return value


def _column(text: str) -> tuple[str, str]:
    field, equals, name = text.partition("=")
    if not (field and equals):
        raise InputError(f"--column takes FIELD=NAME, as in x=pos_x, not {text!r}")
    return field.strip().lower(), name
