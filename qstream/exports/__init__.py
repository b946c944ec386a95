"""A run's events as files for other tools."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qstream.errors import InputError
from qstream.exports.graphnet import write_graphnet_parquet, write_graphnet_sqlite
from qstream.exports.hits import write_hits
from qstream.exports.prometheus import write_prometheus
from qstream.exports.run_events import RunEvents

_WRITERS: dict[str, Callable[[RunEvents, Path], None]] = {
    "hits": write_hits,
    "graphnet-sqlite": write_graphnet_sqlite,
    "graphnet-parquet": write_graphnet_parquet,
    "prometheus": write_prometheus,
}


def export_run(run: Path, out: Path, form: str) -> dict[str, Any]:
    """Write the events of the folder `run` to the new file or folder `out`, in the format `form`.

    Returns what `qstream.export` does.
    """
    if form not in _WRITERS:
        raise InputError(f"there is no export format {form!r}: choose one of {', '.join(_WRITERS)}")
    events = RunEvents(run)
    if any(out.resolve().is_relative_to((run / name).resolve()) for name in events.folder.table_names()):
        raise InputError(f"{out} lies among the run's own parts, and would be read as one. Name another place")
    _WRITERS[form](events, out)
    return {"out": str(out), "format": form, **events.account()}
