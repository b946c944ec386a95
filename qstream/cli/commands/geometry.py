"""`qstream geometry`."""

import logging
import os
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

from qstream.atomic import write_whole
from qstream.cli.config import gather_settings
from qstream.cli.console import Console
from qstream.cli.flags import PATHS, SECTIONS, AddCommand, Exit
from qstream.errors import InputError, QstreamError
from qstream.settings import Settings

log = logging.getLogger("qstream")


def register(command: AddCommand) -> None:
    reading = set(SECTIONS["input"]) - {"noise_hz", "selection", "select", "keep", "medium"}
    text = "list the sensors that occur in event files, as a file for a live feed's --geometry"
    parser = command(geometry, text, "PATH... --out FILE [flags]", reading)
    parser.add_argument("paths", **PATHS)
    forms = "a new file: Parquet if its name ends in .parquet, else CSV"
    parser.add_argument("--out", dest="target", type=Path, required=True, metavar="FILE", help=forms)


def geometry(arguments: Namespace, console: Console) -> Exit:
    settings, target = Settings.of(gather_settings(arguments)), arguments.target.expanduser()
    _require_new(target)
    from qstream.payload.search import list_sensors
    from qstream.pipeline.inputs import open_input

    feed, _ = open_input(arguments.paths, settings, named=None)
    with closing(feed):
        census = list_sensors(chunk.events for chunk in feed.read(None) if chunk)
    for message in feed.unreadable:
        log.error("%s", message)
    if census.rejected:
        left_out = f"{census.rejected:,} of {census.events:,} events were rejected, and their sensors left out"
        log.warning("%s. The first is %s", left_out, census.first_rejection)
    if not len(census.positions):
        raise InputError(f"{feed.name}: no event has a usable hit, so {target} was not written")
    _write(target, census.positions)
    missing = ", without what could not be read" if feed.unreadable else ""
    log.info("%s", f"Wrote the {len(census.positions):,} sensors of {census.events:,} events to {target}{missing}")
    return Exit.BAD_INPUT if feed.unreadable else Exit.DONE_WITH_LOSSES if census.rejected else Exit.DONE


def _require_new(target: Path) -> None:
    if os.path.lexists(target):
        raise InputError(f"{target} exists already: choose another name for --out, or remove it first")


def _write(target: Path, positions: Any) -> None:
    if target.suffix.lower() == ".parquet":
        import pyarrow as pa
        import pyarrow.parquet as pq

        sink = pa.BufferOutputStream()
        pq.write_table(pa.table(dict(zip("xyz", positions.T.copy()))), sink, compression="zstd")
        content = sink.getvalue()
    else:
        content = "".join(["x,y,z\n", *(f"{x!r},{y!r},{z!r}\n" for x, y, z in positions.tolist())]).encode()
    _require_new(target)  # it may have come while the input was read
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        write_whole(target, content)
    except OSError as error:
        raise QstreamError(
            f"cannot write {target}: {error.strerror or error}. Name another place with --out"
        ) from error
