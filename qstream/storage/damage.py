"""The refusal of a folder that is not as qstream left it."""

import shlex
from pathlib import Path

from qstream.errors import InputError


class Damaged(InputError):
    """A file of a run or an archive is missing, changed or out of place.

    Args:
        folder: The run or the archive.
        name: The file's path inside it.
        cause: What is wrong, as a clause such as "it is missing".
        advice: The ways on, where they are not the usual two.
    """

    def __init__(self, folder: Path, name: str, cause: str, advice: str | None = None) -> None:
        self.folder, self.name, self.cause, self.advice = folder, name, cause.rstrip(". "), advice
        self.finding = f"{folder / name} is not as qstream left it: {self.cause}"
        super().__init__(f"{self.finding}. {advice or usual_advice(folder)}")

    def __reduce__(self) -> tuple[type, tuple[Path, str, str, str | None]]:
        return Damaged, (self.folder, self.name, self.cause, self.advice)


def usual_advice(folder: Path) -> str:
    return (
        f"Restore it from a copy, or keep all that is whole with `qstream verify {shlex.quote(str(folder))} --repair`"
    )


def cause_of(error: Exception) -> str:
    """What an `error` from reading a file says of that file, as a clause."""
    if isinstance(error, FileNotFoundError):
        return "it is missing"
    if isinstance(error, OSError) and error.strerror:
        return f"it cannot be read ({error.strerror})"
    return (str(error).splitlines() or [type(error).__name__])[0]
