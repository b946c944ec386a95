"""A run folder as one self-contained HTML file."""

import json
import logging
from pathlib import Path
from typing import Any

from qstream.dashboard.health import health_of
from qstream.dashboard.page import report_page
from qstream.dashboard.results.rows import Results, read_results
from qstream.dashboard.results.section import section_of
from qstream.dashboard.view import view_of
from qstream.errors import InputError
from qstream.snapshot import FORMAT_VERSION, Snapshot, current_snapshot
from qstream.wording import counted, shortened


def write_report(run: Path, out: Path | None = None) -> Path:
    """Write a run's report: one HTML file of bounded size that needs no network.

    Args:
        run: A run folder of any format. The run may have ended, be going on, or have been killed.
        out: The file to write, by default `report.html` in the run folder. Only an HTML file is overwritten.

    Returns:
        The path of the report.

    Raises:
        InputError: `run` is no run folder, is damaged or is of a newer format, or `out` cannot be written.
    """
    if not run.is_dir():
        raise InputError(f"{run} is not a folder: name the --out folder of a run")
    description = _read(
        run / "settings.json", f"{run} is not a run folder: it has no settings.json. Name a run's --out"
    )
    saved = _read(run / "snapshot.json", f"{run} has no snapshot.json yet: let its run start, or run it again")
    try:
        snapshot = current_snapshot(saved["snapshot"])
        view = view_of(snapshot, health_of(snapshot, age_s=None), live=False)
        settings = {name: value for name, value in description["settings"].items() if value is not None}
        if "geometry" in settings:
            settings["geometry"] = f"known, with the digest {settings['geometry']}"
        appendix = {"Settings": settings, "Versions": dict(description["versions"])}
    except Exception as error:  # a wrong value may sit anywhere in the two files
        raise InputError(
            f"{run}: snapshot.json or settings.json is not as qstream writes it ({type(error).__name__}: {error}). "
            "Restore it from a copy"
        ) from error
    out = out or run / "report.html"
    if out.exists() and out.suffix.lower() not in (".html", ".htm") and (out.is_file() or out.is_dir()):
        raise InputError(f"{out} exists and is not an HTML file: name a file such as report.html with --out")
    results = read_results(run / "events")  # after the snapshot, so that it finds every row that the snapshot counts
    if missing := _missing(results, snapshot):
        logging.getLogger("qstream").warning("%s: %s", run, missing)
    page = report_page(view, section_of(results, snapshot, missing), appendix)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(page)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}. Name another file with --out") from error
    return out


def _missing(results: Results, snapshot: Snapshot) -> str:
    """What the results lack, as a warning, or nothing."""
    faults = [f"events/{name} cannot be read ({shortened(fault)})" for name, fault in list(results.damaged.items())[:1]]
    if (lacking := sum(snapshot["totals"]["events"].values()) - results.rows) > 0:
        faults.append(f"{counted(lacking, 'stored event')} could not be found")
    if not faults:
        return ""
    return f"The report's results are incomplete: {', and '.join(faults)}. Restore the folder events/ from a copy."


def _read(path: Path, if_missing: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        newer = content["format_version"] > FORMAT_VERSION
    except FileNotFoundError:
        raise InputError(if_missing) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check its permissions") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not from a qstream run: name a run's --out folder") from error
    if newer:
        raise InputError(
            f"{path} has format version {content['format_version']}, and this qstream reads up to {FORMAT_VERSION}: "
            "upgrade qstream"
        )
    return content
