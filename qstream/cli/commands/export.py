"""`qstream export`."""

import logging
from argparse import Namespace
from pathlib import Path

from qstream.cli.console import Console
from qstream.cli.flags import AddCommand, Exit
from qstream.wording import counted

log = logging.getLogger("qstream")


def register(command: AddCommand) -> None:
    parser = command(export, "write a run's events, truth and scores for other tools", "RUN --out PATH [--format F]")
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder")
    parser.add_argument(
        "--format",
        choices=("hits", "graphnet-sqlite", "graphnet-parquet", "prometheus"),
        default="hits",
        help="hits is a table with one row per hit, in Parquet or in CSV as the name of --out says (default: hits)",
    )
    parser.add_argument(
        "--out",
        dest="target",
        type=Path,
        required=True,
        metavar="PATH",
        help="a new file, or for graphnet-parquet a folder",
    )


def export(arguments: Namespace, console: Console) -> Exit:
    from qstream.exports import export_run

    done = export_run(arguments.run.expanduser(), arguments.target.expanduser(), arguments.format)
    for sentence in done["warnings"]:
        log.warning("%s", sentence)
    entries = counted(done["hits"], "summed sensor" if done["summed"] else "hit")
    others = ", ".join(f"{count:,} {status}" for status, count in done["left_out"].items())
    left_out = f". Left out, since they have no hits: {others}" if others else ""
    log.info("Wrote %s with %s to %s%s", counted(done["events"], "event"), entries, done["out"], left_out)
    return Exit.DONE
