"""The refusal of a folder that is not as qstream left it."""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa

from qstream.errors import InputError
from qstream.snapshot import FORMAT_VERSION
from qstream.storage.seals import seals_in


class Damaged(InputError):
    """A file of a run or an archive is missing, changed or out of place.

    Args:
        folder: The run or the archive.
        name: The file's path inside it.
        cause: What is wrong, as a clause such as "it is missing".
        advice: What the user can do, if it is not what `usual_advice` says.
    """

    def __init__(self, folder: Path, name: str, cause: str, advice: str | None = None) -> None:
        self.folder, self.name, self.cause, self.advice = folder, name, cause.rstrip(". "), advice
        self.finding = f"{folder / name} is not as qstream left it: {self.cause}"
        super().__init__(f"{self.finding}. {advice or usual_advice(folder, name)}")

    def __reduce__(self) -> tuple[type, tuple[Path, str, str, str | None]]:
        return Damaged, (self.folder, self.name, self.cause, self.advice)


def is_sealed(folder: Path) -> bool:
    """Whether what is left in the `folder` shows that its format has checksums."""
    if claimed_format(folder / "manifest.json"):
        return True
    return claimed_format(folder / "settings.json") in (None, FORMAT_VERSION) and any(seals_in(folder))


def claimed_format(path: Path) -> int | None:
    """The format version with which the JSON file at `path` begins, as those of qstream do. The rest is not read."""
    with suppress(OSError), path.open("rb") as file:
        if found := re.match(rb'{\s*"format_version":\s*([0-9]+)', file.read(50)):
            return int(found[1])
    return None


def usual_advice(folder: Path, name: str) -> str:
    """What the user can do when the file `name` in a `folder` is damaged. Only a sealed folder can be repaired."""
    if is_sealed(folder):
        return f"Restore it from a copy, or keep all that is whole with `qstream verify {quoted(folder)} --repair`"
    advice = "Restore it from a copy, or start again with another --out"
    if not name.startswith("events") and any((folder / "events").glob("part-*.parquet")):
        advice += (
            f". Without the input, `qstream replay {quoted(folder / 'events')}` makes a new run of the stored events"
        )
    return advice


def quoted(path: Path) -> str:
    """The `path` as one word of a shell command."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))


def cause_of(error: Exception) -> str:
    """What an `error` from reading a file says of that file, as a clause."""
    if isinstance(error, FileNotFoundError):
        return "it is missing"
    if isinstance(error, OSError) and error.strerror:
        return f"it cannot be read ({error.strerror})"
    return (str(error).splitlines() or [type(error).__name__])[0]


def damaged_part(path: Path, cause: str) -> Damaged:
    """The refusal of the file at `path`, which lies in a table's folder, for this `cause`."""
    return Damaged(path.parent.parent, f"{path.parent.name}/{path.name}", cause)


@contextmanager
def reading_part(path: Path) -> Iterator[None]:
    """Turn any failure to read or decode the part at `path` into a refusal that names it."""
    try:
        yield
    except Damaged:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        raise damaged_part(path, cause_of(error)) from error
