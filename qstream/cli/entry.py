"""From a command line to an exit code."""

import atexit
import gc
import logging
import signal
import time
from collections.abc import Sequence
from typing import Any

from qstream.cli.console import Console
from qstream.cli.flags import Exit
from qstream.cli.parser import build_parser
from qstream.cli.starting import take_over_process
from qstream.errors import InputError, QstreamError

log = logging.getLogger("qstream")
_ECHO_S = 0.2  # Signals this close count as one, since `timeout` and service managers send two at once.


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv` (default: the process's), and return its exit code."""
    if argv is None:
        take_over_process()
    arguments = build_parser().parse_args(argv)
    atexit.register(gc.freeze)  # else Python spends a second at exit on collecting the libraries
    console = Console(as_json=arguments.log_format == "json")
    log.handlers, log.propagate = [console], False
    log.setLevel(logging.INFO)
    _interrupt_on_signals()
    try:
        return arguments.action(arguments, console)
    except QstreamError as error:
        log.error("%s", error, extra={"notes": getattr(error, "__notes__", [])})
        return Exit.BAD_INPUT if isinstance(error, InputError) else Exit.FAILED
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    except SystemExit as request:  # its code may be 0, and the run is not finished
        message = f"the classifier ended the command with {request!r}: let it raise an error, or return scores"
        log.error("%s", message, extra={"notes": getattr(request, "__notes__", [])})
        return Exit.FAILED
    except Exception:
        log.exception("an unexpected error ended the command. What was stored is kept; please report this:")
        return Exit.FAILED


def _interrupt_on_signals() -> None:
    last = -_ECHO_S

    def interrupt(*_: Any) -> None:
        nonlocal last
        if time.monotonic() - last > _ECHO_S:
            last = time.monotonic()
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
