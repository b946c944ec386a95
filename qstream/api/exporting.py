"""Writing a run's events for other tools."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from qstream.api.joining import one_folder
from qstream.api.warning import warner
from qstream.exports import export_run


def export(
    run: str | os.PathLike[str] | Mapping[str, Any] | Any,
    out: str | os.PathLike[str],
    format: Literal["hits", "graphnet-sqlite", "graphnet-parquet", "prometheus"] = "hits",
) -> dict[str, Any]:
    """Write the events that came back from the qubits, with their truth, labels and scores, in bounded memory.

    >>> written = qstream.export("run1", "events.db", format="graphnet-sqlite")

    Args:
        run: A run folder, the summary that `run` or `replay` has returned, or a `Run` from `open_run`.
        out: A file, or for "graphnet-parquet" a folder. It must be new, and appears only once it is whole.
        format: "hits" has a row for each hit, in Parquet or in CSV as the name of `out` says. The others are the
            formats of GraphNeT and Prometheus.

    Returns:
        "out" and "format"; the numbers of "events" and "hits"; "summed", which is true if each hit is really a sensor's
        sum; "left_out", which counts the other events by status; and "warnings", which are given as warnings too.
    """
    account, warn = export_run(one_folder(run, "export"), Path(out).expanduser(), format), warner()
    for sentence in account["warnings"]:
        warn(sentence)
    return account
