"""How run folders of formats 1 and 2 knew their input files, and their place in them."""

from typing import Any

from qstream.errors import InputError

RECUT = "recut"  # A cursor has this key if format 1 would have counted its file's events differently.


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
