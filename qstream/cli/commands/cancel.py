"""`qstream cancel`."""

from argparse import Namespace
from pathlib import Path

from qstream.cli.console import Console
from qstream.cli.flags import AddCommand, Exit
from qstream.errors import QstreamError


def register(command: AddCommand) -> None:
    parser = command(cancel, "cancel the jobs that a stopped run or probe left queued", "RUN")
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a run or a probe")


def cancel(arguments: Namespace, console: Console) -> Exit:
    from qstream.jobs.cancel import cancel_jobs

    states = cancel_jobs(arguments.run)
    console.output(f"Cancelled {states.count('cancelled')} job(s).")
    if done := states.count("done"):
        console.output(f"{done} had already run: resuming the run collects them.")
    if left := states.count("queued") + states.count("running"):
        raise QstreamError(f"{left} job(s) have not ended yet: repeat this call in a moment")
    return Exit.DONE
