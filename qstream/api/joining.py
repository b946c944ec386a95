"""Joining runs."""

import glob
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from qstream.api.warning import warn_of_losses, warner
from qstream.errors import InputError
from qstream.formats.folders.names import natural_order

# A run's folder, the summary that its call has returned, or the `Run` that `open_run` has made of it.
RunName: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


def merge(*runs: RunName | Iterable[RunName], out: str | os.PathLike[str]) -> dict[str, Any]:
    """Join runs into a new one, without measuring anything. The runs themselves stay as they are.

    The shards of one input are put in its order, and a warning names any that are missing. Runs with different
    settings are refused, and so is an event that is in two of the runs.

    >>> shards = [qstream.replay("events.parquet", shard=f"{k}/2", out=f"shard{k}") for k in (1, 2)]
    >>> summary = qstream.merge(shards, out="merged")

    Args:
        runs: Their folders, or the summaries that `run` or `replay` has returned. A list or a glob also works.
        out: The folder of the new run.

    Returns:
        The new run's summary.json, with its folder under "out".
    """
    from qstream.merging.writing import merge_runs

    summary = merge_runs(folders_named(runs), Path(out).expanduser()) | {"out": str(Path(out).expanduser())}
    warn_of_losses(summary, warner())
    return summary


def one_folder(run: RunName, call: str) -> Path:
    """The folder of this `run`. Several are refused, since the `call` with this name takes only one."""
    folders = [Path(run).expanduser()] if isinstance(run, str | os.PathLike) else folders_named(run)
    if len(folders) != 1:
        raise InputError(f"{call} takes one folder, and was given {len(folders):,}: call it for each of them")
    return folders[0]


def folders_named(runs: RunName | Iterable[Any]) -> list[Path]:
    """The folders of these `runs`, which may be nested in lists. A name that does not exist is tried as a glob."""
    if isinstance(runs, Mapping):
        return [Path(runs["out"])]
    if isinstance(runs, str | os.PathLike):
        path = Path(runs).expanduser()
        matches = [] if path.exists() else [Path(match) for match in glob.glob(str(path))]  # noqa: PTH207
        return sorted(filter(Path.is_dir, matches), key=natural_order) or [path]
    return list(runs.paths) if hasattr(runs, "paths") else [path for run in runs for path in folders_named(run)]
