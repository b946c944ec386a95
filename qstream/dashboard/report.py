"""One run, or several side by side, as one self-contained HTML file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qstream.dashboard.comparison import Reported, comparison_of
from qstream.dashboard.health import health_of
from qstream.dashboard.page import comparison_page, report_page
from qstream.dashboard.results.patches import patches_of
from qstream.dashboard.results.rows import Request, read_results
from qstream.dashboard.results.section import section_of, with_stored_aucs
from qstream.dashboard.view import view_of
from qstream.errors import InputError
from qstream.snapshot import Snapshot, current_snapshot
from qstream.storage.damage import Damaged
from qstream.storage.reading import StoredFolder


def write_report(run: Path | Sequence[Path], out: Path | None = None, request: Request | None = None) -> Path:
    """Write one HTML file of bounded size that needs no network.

    Args:
        run: A run folder of any format, or several to compare. A run may have ended, be going on, or have been killed.
        out: The file to write. By default it is `report.html` in the run folder, or for several runs
            `comparison.html` in the working directory. Only an HTML file is overwritten.
        request: Further plots and events.

    Returns:
        The path of the report.

    Raises:
        InputError: A folder is no run or is damaged, the `request` cannot be met, or `out` cannot be written.
    """
    paths, request = [run] if isinstance(run, Path) else list(run), request or Request()
    if not paths:
        raise InputError("name at least one run folder")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("the same run folder is named twice: name each run once")
    if len(paths) > 1 and request.events:
        raise InputError("--event needs the report of one run, since a comparison shows no single events")
    folders = list(map(_opened, paths))
    snapshots = list(map(_snapshot_of, folders))  # They are read first, so that every row that they count is found.
    out = out or (paths[0] / "report.html" if len(paths) == 1 else Path("comparison.html"))
    if out.exists() and out.suffix.lower() not in (".html", ".htm") and (out.is_file() or out.is_dir()):
        raise InputError(f"{out} exists and is not an HTML file: name a file such as report.html with --out")
    runs = []
    for folder, snapshot, results in zip(folders, snapshots, read_results(folders, request)):
        if (counted := sum(snapshot["totals"]["events"].values())) > results.rows:
            raise Damaged(folder.path, "events", f"it holds {results.rows:,} of the run's {counted:,} events")
        runs.append(Reported(folder.path, _settings_of(folder), with_stored_aucs(snapshot, results), results))
    page = _page_of(runs[0], folders[0], request) if len(runs) == 1 else comparison_page(comparison_of(runs, request))
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(page)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}. Name another file with --out") from error
    return out


def _page_of(run: Reported, folder: StoredFolder, request: Request) -> bytes:
    view = view_of(run.snapshot, health_of(run.snapshot, age_s=None), live=False)
    appendix = {"Settings": run.settings, "Versions": dict(folder.description.get("versions", {}))}
    section = section_of(run.results, run.snapshot, request, patches_of(folder, run.snapshot["chip"]))
    return report_page(view, section, appendix)


def _opened(path: Path) -> StoredFolder:
    if not path.is_dir():
        raise InputError(f"{path} is not a folder: name the --out folder of a run")
    folder = StoredFolder(path)
    if folder.kind == "probe":
        raise InputError(f"{path} is a probe, which has a page of its own: open {path / 'probe.html'}")
    if folder.kind != "run":
        raise InputError(f"{path} is an archive, and only a run has a report: measure it with `qstream replay` first")
    return folder


def _snapshot_of(folder: StoredFolder) -> Snapshot:
    if (stored := folder.snapshot()) is None:
        raise InputError(f"{folder.path} has no snapshot.json yet: let its run start, or run it again")
    try:
        snapshot = current_snapshot(stored)
        view_of(snapshot, health_of(snapshot, age_s=None), live=False)
    except Exception as error:  # In a format without checksums, a wrong value may sit anywhere.
        raise Damaged(folder.path, "snapshot.json", f"{type(error).__name__}: {error}") from error
    return snapshot


def _settings_of(folder: StoredFolder) -> dict[str, Any]:
    settings = {name: value for name, value in folder.description["settings"].items() if value is not None}
    settings |= {name: ", ".join(map(str, value)) for name, value in settings.items() if isinstance(value, list)}
    if "geometry" in settings:
        settings["geometry"] = f"known, with the digest {settings['geometry']}"
    return settings
