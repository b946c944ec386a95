"""The names of a folder's files, and its JSON files, each of which holds its own checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

from qstream.atomic import write_json
from qstream.errors import InputError
from qstream.snapshot import FORMAT_VERSION
from qstream.storage.damage import Damaged, cause_of

DESCRIPTION, MANIFEST, SUMMARY, SNAPSHOT = "settings.json", "manifest.json", "summary.json", "snapshot.json"
JOURNAL, JOBS, GEOMETRY, LOCK, SET_ASIDE = "journal.sqlite", "jobs.json", "geometry.parquet", ".lock", "set-aside"
RECORD, LEARNT = "record", "learnt.npz"


def part_name(number: int) -> str:
    return f"part-{number:08d}.parquet"


def draft_name(number: int) -> str:
    return f".draft-{number:08d}"  # Parquet readers pass over names that start with a dot.


def record_file_name(title: str, digest: str, suffix: str) -> str:
    """The path inside a folder of one of its record's files, which is named by its `title`, `digest` and `suffix`."""
    return f"{RECORD}/{title}-{digest[:16]}.{suffix}"


def read_record_file(folder: Path, name: str) -> bytes:
    """The content of the file with this `name` in the record of a `folder`, after its digest has been checked."""
    try:
        content = (folder / RECORD / Path(name).name).read_bytes()
    except OSError as error:
        raise Damaged(folder, name, cause_of(error), "Restore it from a copy") from error
    if f"-{hashlib.sha256(content).hexdigest()[:16]}." not in name:
        raise Damaged(folder, name, "its content does not match the checksum in its name", "Restore it from a copy")
    return content


def digest_of(value: Any) -> str:
    """The SHA-256 of a plain JSON `value`. It does not depend on how a file lays the value out."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_checked(path: Path, value: dict[str, Any], indent: int | None = 2) -> None:
    """Replace the file at `path` with the JSON `value` and its checksum, in one step."""
    write_json(path, value | {"checksum": digest_of(value)}, indent)


def read_json(folder: Path, name: str) -> dict[str, Any]:
    """The content of the JSON file `name` in a `folder`, which has a format version. No checksum is asked for."""
    try:
        content = json.loads((folder / name).read_bytes())
    except OSError as error:
        raise Damaged(folder, name, cause_of(error)) from error
    except (ValueError, RecursionError) as error:
        raise Damaged(folder, name, "it is cut short, or is not JSON") from error
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise Damaged(folder, name, "it has no format version")
    return content


def read_checked(folder: Path, name: str) -> dict[str, Any]:
    """What `write_checked` was given for the file `name` in a `folder`. Earlier formats have no checksum to check."""
    content = read_json(folder, name)
    version, checksum = content["format_version"], content.pop("checksum", None)
    whole = checksum == digest_of(content)
    if version > FORMAT_VERSION:
        newer = f"has format version {version}, and this qstream reads up to {FORMAT_VERSION}"
        if whole or checksum is None:
            raise InputError(f"{folder} {newer}: upgrade qstream")
        raise Damaged(folder, name, f"it {newer}. If a later release wrote it, upgrade qstream")
    if not whole and (checksum is not None or version == FORMAT_VERSION):
        raise Damaged(folder, name, "its content does not match its checksum")
    return content
