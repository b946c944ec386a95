"""`qstream reproduce`."""

import time
from argparse import Namespace
from pathlib import Path

from qstream.cli.config import gather_settings
from qstream.cli.console import Console
from qstream.cli.flags import AddCommand, Exit
from qstream.errors import InputError
from qstream.settings import Settings
from qstream.wording import printable


def register(command: AddCommand) -> None:
    repeated = ("seed", "effort")
    parser = command(reproduce, "repeat the paper's experiment, and show its figures beside ours", "[flags]", repeated)
    for flag, default, text in (
        ("--events", None, "how many events to simulate; half set the cuts and half are encoded (default: 1,000)"),
        ("--paper-events", 60, "how many of those go through the paper's slow encoder (default: %(default)s)"),
        ("--workers", None, "the number of encoding processes (default: one per core)"),
    ):
        parser.add_argument(flag, type=int, default=default, metavar="N", help=text)
    parser.add_argument("--backend", metavar="NAME", help="the simulator to use (default: sim:fake_cairo)")
    parser.add_argument(
        "--out", dest="target", type=Path, metavar="DIR", help="the folder to write (default: a new one under runs/)"
    )


def reproduce(arguments: Namespace, console: Console) -> Exit:
    settings = Settings.of({"backend": "sim:fake_cairo", "events": 1000} | gather_settings(arguments))
    from dask.system import CPU_COUNT

    from qstream.atomic import write_json, write_whole, writing_to
    from qstream.reproduce.comparison import comparison_text
    from qstream.reproduce.experiment import run_experiment
    from qstream.reproduce.page import render_page

    folder = arguments.target or Path(time.strftime("runs/reproduce-%Y%m%d-%H%M%S"))
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use, and nothing is overwritten: choose a new or empty --out")
    workers = settings.workers or CPU_COUNT
    results = run_experiment(settings, settings.events or 0, arguments.paper_events, workers)
    console.output(comparison_text(results))
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / "results.json", results)
        write_whole(folder / "report.html", render_page(results).encode())
    console.output(printable(f"Angle distributions and confusion matrices: {folder / 'report.html'}"))
    return Exit.DONE
