"""`qstream verify`."""

from argparse import Namespace
from pathlib import Path

from qstream.cli.console import Console
from qstream.cli.flags import AddCommand, Exit


def register(command: AddCommand) -> None:
    parser = command(verify, "check every file of a run or an archive", "FOLDER [PATH...] [--geometry FILE] [--repair]")
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a run or an archive")
    parser.add_argument("paths", nargs="*", metavar="PATH", help="the run's input, to compare the stored events with")
    parser.add_argument(
        "--geometry",
        type=Path,
        metavar="FILE",
        help="the run's geometry file, if the input needs it for positions or times",
    )
    parser.add_argument(
        "--repair", action="store_true", help="rebuild a damaged folder from its intact parts; nothing is deleted"
    )


def verify(arguments: Namespace, console: Console) -> Exit:
    from qstream.api.verifying import verify_folder

    found = verify_folder(arguments.folder, arguments.paths, arguments.repair, arguments.geometry)
    console.output(str(found))
    return Exit.DONE if found else Exit.FAILED
