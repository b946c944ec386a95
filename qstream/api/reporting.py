"""The HTML report of a run, which may still be going on."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qstream.api.joining import RunName, folders_named
from qstream.errors import InputError


def report(
    runs: RunName | Iterable[RunName],
    out: str | os.PathLike[str] | None = None,
    *,
    by: str | Iterable[str] | None = None,
    weight: str | None = None,
    event: str | int | Iterable[str | int] | None = None,
) -> Path:
    """Write a run's report, or set several runs side by side, as one HTML file that needs no network.

    >>> qstream.report("run1", by="true_energy").name
    'report.html'

    Args:
        runs: A run folder, a glob or the summary that `run` or `replay` has returned, or a list of them.
        out: The file to write. By default it is `report.html` in the run folder, or for several runs
            `comparison.html` in the working directory.
        by: Columns to plot the efficiency and the AUC against. The true energy and zenith need not be named.
        weight: The column that weighs each event in those plots.
        event: The `event_id` or `source_id` of an event to show, or a list of them.

    Returns:
        The path of the file.
    """
    from qstream.dashboard.report import write_report
    from qstream.dashboard.results.rows import Request

    def listed(given: Any) -> list[Any]:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        return list(given) if several else [] if given is None else [given]

    if weight is not None and not (isinstance(weight, str) and weight):
        raise InputError(f"--weight must be the name of a column, such as weight, and not {weight!r}")
    columns = [name.strip() for names in listed(by) for name in str(names).split(",")]
    request = Request(tuple(dict.fromkeys(columns)), weight, tuple(dict.fromkeys(map(str, listed(event)))))
    return write_report(folders_named(runs), None if out is None else Path(out).expanduser(), request)
