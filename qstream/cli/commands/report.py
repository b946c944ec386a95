"""`qstream report`."""

from argparse import Namespace
from pathlib import Path

import qstream
from qstream.cli.console import Console
from qstream.cli.flags import AddCommand, Exit
from qstream.wording import printable


def register(command: AddCommand) -> None:
    parser = command(report, "write a run's results as one HTML file, or compare several runs", "RUN... [flags]")
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="a run folder; several are set side by side")
    default = "default: RUN/report.html, or comparison.html for several runs"
    parser.add_argument("--out", dest="target", type=Path, metavar="FILE", help=f"the file to write ({default})")
    by = "plot the efficiency and the AUC against these kept columns; the true energy and zenith need not be named"
    parser.add_argument("--by", action="append", metavar="COLUMN,...", help=by)
    parser.add_argument("--weight", metavar="COLUMN", help="weigh each event by this kept column in those plots")
    event = "also show the event that has this event_id or source_id; repeatable"
    parser.add_argument("--event", action="append", metavar="KEY", help=event)


def report(arguments: Namespace, console: Console) -> Exit:
    options = {name: getattr(arguments, name) for name in ("by", "weight", "event")}
    console.output(printable(qstream.report(arguments.runs, arguments.target, **options)))
    return Exit.DONE
