"""Writing files so that a reader, or a crash, never meets half of one."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qstream.errors import QstreamError

_LOCAL_FILE_SYSTEMS = {"bcachefs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "ramfs", "tmpfs", "xfs", "zfs"}


def write_whole(path: Path, data: Any) -> None:
    """Replace the file at `path` with the bytes `data`, in one step."""
    draft = path.with_name(f".{path.name}.tmp")  # Parquet readers pass over names that start with a dot
    try:
        write_lasting(draft, data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_lasting(path: Path, data: Any, append: bool = False) -> None:
    """Write the bytes `data` to `path`, at its end if `append`, and return once they would survive a power cut."""
    with path.open("ab" if append else "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def write_json(path: Path, value: Any, indent: int | None = 2) -> None:
    """Replace the file at `path` with `value` as JSON, in one step. With `indent` None it is one line."""
    write_whole(path, (json.dumps(value, indent=indent) + "\n").encode())


def unshare(path: Path) -> None:
    """Give `path` a file of its own if it shares one through a hard link, as it does after `cp -al`."""
    if path.is_file() and path.stat().st_nlink > 1:
        write_whole(path, path.read_bytes())


def is_local(folder: Path) -> bool:
    """Whether `folder` is known to lie on a disk of this machine, and not on a network file system."""
    try:
        mounts = [line.split()[1:3] for line in Path("/proc/mounts").read_text(errors="replace").splitlines()]
    except OSError:
        return False
    kinds, place = {Path(mount.replace("\\040", " ")): kind for mount, kind in mounts}, folder.resolve()
    return next((kinds[above] for above in (place, *place.parents) if above in kinds), None) in _LOCAL_FILE_SYSTEMS


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turn a full or failing disk into a message that names `folder`."""
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        cause = getattr(error, "strerror", None) or error
        raise QstreamError(
            f"cannot write to {folder}: {cause}. Free some space there, or correct its permissions"
        ) from error
