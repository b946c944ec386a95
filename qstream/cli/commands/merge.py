"""`qstream merge`."""

import json
import logging
from argparse import Namespace
from pathlib import Path

from qstream.cli.commands.stream import exit_after
from qstream.cli.console import Console
from qstream.cli.flags import AddCommand, Exit


def register(command: AddCommand) -> None:
    parser = command(merge, "join shards or other runs into one, without measuring", "RUN... --out DIR")
    parser.add_argument("runs", nargs="+", metavar="RUN", help="the folders of runs that have the same settings")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the folder of the new run")


def merge(arguments: Namespace, console: Console) -> Exit:
    from qstream.api.joining import folders_named
    from qstream.api.text import summary_text
    from qstream.merging.writing import merge_runs

    summary = merge_runs(folders_named(arguments.runs), arguments.out) | {"out": str(arguments.out)}
    for sentence in summary["warnings"]:
        logging.getLogger("qstream").warning("%s", sentence)
    console.output(json.dumps(summary) if arguments.log_format == "json" else summary_text(summary))
    return exit_after(summary)
