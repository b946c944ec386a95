"""How run folders of formats 1 and 2 knew their input files, and their place in them."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from qstream.errors import InputError

RECUT = "recut"  # A cursor has this key if format 1 would have counted its file's events differently.
_HASHED_WHOLE = 64 * 2**20  # A larger file was known by its size, its date and its two ends.


def earlier_digest(files: Iterable[tuple[str, Sequence[Path]]]) -> str:
    """The digest of the `files`, each a name with the paths that are read for it, as formats 1 and 2 stored it."""
    digest = hashlib.sha256()
    for source, paths in files:
        digest.update(os.fsencode(source) + b"\0" + b"".join(map(_fingerprint, paths)))
    return digest.hexdigest()


def earlier_inputs(runs: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Each folder of format 1 or 2 in the folder `runs`, with the identity of its input."""
    for path in runs.glob("*/settings.json"):
        with suppress(OSError, ValueError, LookupError, TypeError):
            if (description := json.loads(path.read_text()))["format_version"] in (1, 2):
                yield path.parent, dict(description["inputs"])


def refuse_recut(cursor: dict[str, Any], file: int, began: tuple[int, int] | None, recut: bool, name: str) -> None:
    """Raise InputError if a cursor lies within an event, or counts its file's events as only format 1 did.

    Args:
        cursor: Where the run resumes.
        file, began, recut: The fields of the `Placed` events that have just been read.
        name: The name of the cursor's file.
    """
    stored = (cursor["file"], cursor["events"])
    if (began and began < stored <= (file, 0)) or (recut and RECUT not in cursor and file <= stored[0]):
        raise InputError(
            f"{name}: an earlier qstream, which began this run, merged or split some of this file's events, "
            "so the run cannot resume. Start it anew with another --out"
        )


def _fingerprint(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b"unreadable"
        status = path.stat()
        with path.open("rb") as file:
            if status.st_size <= _HASHED_WHOLE:
                return hashlib.file_digest(file, "sha256").digest()
            head = file.read(2**20)
            file.seek(-(2**20), os.SEEK_END)
            return hashlib.sha256(f"{status.st_size} {status.st_mtime_ns}".encode() + head + file.read()).digest()
    except OSError:
        return b"unreadable"
