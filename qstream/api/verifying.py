"""Checking a run or an archive in full, and repairing one."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qstream.api.joining import one_folder
from qstream.api.options import PathName
from qstream.api.warning import warner
from qstream.errors import InputError, QstreamError
from qstream.legacy.folders import LIMITS
from qstream.storage import checks
from qstream.storage.damage import Damaged, usual_advice
from qstream.storage.lock import InUse, Lock
from qstream.storage.reading import StoredFolder
from qstream.wording import counted, printable

_SHOWN_PROBLEMS = 20


@dataclass
class Verification:
    """What `verify` has found. It is true only if nothing is wrong, and it prints as the command does.

    Attributes:
        problems: A sentence for each file that is damaged, or for each way in which the run differs from its input.
        remarks: What was repaired, what was checked, and what to do next.
        finished: Whether the folder is whole and has all of its input.
        comparison: With paths, the figures of the comparison with the input.
    """

    problems: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    finished: bool = False
    comparison: dict[str, Any] | None = None

    def __bool__(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        more = len(self.problems) - _SHOWN_PROBLEMS
        lines = [*self.problems[:_SHOWN_PROBLEMS], *([f"There are {more:,} more."] if more > 0 else []), *self.remarks]
        return "\n".join(map(printable, lines))


def verify(
    folder: PathName | Mapping[str, Any],
    paths: PathName | Sequence[PathName] = (),
    *,
    geometry: PathName | None = None,
    repair: bool = False,
) -> Verification:
    """Check every file of a run or an archive against its checksum and against the other files.

    >>> assert qstream.verify("run1")

    Args:
        folder: The folder, or the summary that `run` or `replay` has returned. It may still be in use.
        paths: The run's input. If it is given, the stored events are compared with it too.
        geometry: The run's geometry file, if the input needs it for its positions or times.
        repair: Whether to rebuild a damaged folder from its whole parts. Files that do not fit are moved to its
            subfolder `set-aside`, and the call that began the run then stores again whatever is missing.

    Returns:
        The findings, which are true only if nothing is wrong. Otherwise a warning is given too.
    """
    found = verify_folder(one_folder(folder, "verify"), paths, repair, geometry)
    if not found:
        warner()(found.problems[0])
    return found


def verify_folder(
    folder: Path, paths: PathName | Sequence[PathName], repair: bool, geometry: PathName | None = None
) -> Verification:
    """As `verify`, with the same `folder`, `paths`, `repair` and `geometry`, but with no warning."""
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if geometry and not paths:
        raise InputError("--geometry only serves to read the input again: name the input too, or leave it out")
    found = _checked(folder)
    if repair and not found:
        from qstream.storage.repair import repair as rebuild

        done = [*found.problems, *rebuild(folder)]
        found = _checked(folder) if (folder / "settings.json").exists() else Verification()
        found.remarks[:0] = done
    elif repair:
        found.remarks.append("There was nothing to repair.")
    if paths and found:
        _compare(folder, [os.fspath(path) for path in paths], geometry, found)
    return found


def _checked(folder: Path) -> Verification:
    faults, in_use, journal = list[Damaged](), False, None
    with ExitStack() as opened:
        try:
            opened.enter_context(closing(Lock(folder, writing=False)))
        except InUse:
            in_use = True
        try:
            stored = StoredFolder(folder)
        except Damaged as damage:
            return _refused(folder, [damage])
        try:
            journal = None if in_use else opened.enter_context(closing(checks.open_journal(stored, writable=False)))
        except Damaged as damage:
            faults.append(damage)
        faults += [*checks.faults(stored, journal), *checks.faults_in_copies(stored, journal)]
        if faults:
            return _refused(folder, faults)
        checkpoint = (journal.checkpoint() if journal else None) or {}
    finished, cursor = "summary" in checkpoint, checkpoint.get("cursor") or {}
    if stored.description["inputs"].get("feed") == "folder" and "ledger" not in cursor:
        from qstream.feeds.watch_log import stored_readings

        try:
            stored_readings(folder / "feed", cursor.get("entries", 0))
        except QstreamError as error:
            return Verification([f"{error}."])
    tables = {name: stored.table(name) for name in stored.table_names()}
    sizes = ", ".join(f"{counted(table.rows, 'row')} of {name}" for name, table in tables.items()) or "no rows"
    parts = counted(sum(table.count for table in tables.values()), "part")
    remarks = [f"{folder} is whole: {'a finished' if finished else 'an unfinished'} {stored.kind} of format "]
    remarks[0] += f"{stored.version}, with {sizes}, in {parts}."
    if in_use:
        remarks.append("Another process is writing to it, so its journal and its summary were not checked.")
    elif not finished:
        remarks.append("The call that began it goes on from there.")
    return Verification([], remarks + ([] if stored.sealed else [LIMITS]), finished)


def _refused(folder: Path, faults: list[Damaged]) -> Verification:
    by_file = {damage.name: damage for damage in reversed(faults)}
    # Damage to the events decides what can be advised.
    worst = min(by_file, key=lambda name: not name.startswith("events"))
    advice = {damage.advice for damage in by_file.values()}
    remedy = advice.pop() if len(advice) == 1 else None
    problems = [f"{damage.finding}." for damage in dict.fromkeys(by_file[damage.name] for damage in faults)]
    return Verification(problems, [f"{remedy or usual_advice(folder, worst)}."])


def _compare(folder: Path, paths: list[str], geometry: PathName | None, found: Verification) -> None:
    from qstream.verification import compare_with_input

    if (kind := StoredFolder(folder).kind) == "probe":
        raise InputError(f"{folder} is a probe, which has no input to compare with. Leave out the paths")
    if kind != "run":
        raise InputError(
            f"{folder} is an archive, which holds states and no events to compare with the input. "
            "Replay it, and verify that run with these paths"
        )
    comparison = compare_with_input(folder, paths, geometry)
    found.comparison = comparison.as_dict()
    (found.remarks if comparison.same else found.problems).extend(comparison.lines())
