"""`qstream probe`."""

import json
import warnings
from argparse import Namespace

import qstream
from qstream.api.options import ProbeOptions
from qstream.cli.config import gather_settings
from qstream.cli.console import Console
from qstream.cli.flags import AddCommand, Exit
from qstream.errors import QstreamWarning

_OWN = {
    "hold": ("MICROSECONDS,...", "the waits between preparing and measuring (default: 0,10,30)"),
    "decoupling": ("NAME,...", "the pulses that fill each wait: none, xx or xy4 (default: none)"),
    "qubits": ("N,...", "the sizes of the states, even and from 4 to 16 (default: 8)"),
    "states": ("N", "states per patch for each kind of state, size, hold and decoupling (default: 100)"),
    "shots": ("N", "shots per state (default: 10)"),
}


def register(command: AddCommand) -> None:
    text = "measure known states, to find a machine's errors and prices"
    parser = command(probe, text, "--out DIR [flags]", ProbeOptions.__annotations__)
    for name, (metavar, text) in _OWN.items():
        kind = int if metavar == "N" else str
        parser.add_argument(f"--{name}", dest=f"probed_{name}", type=kind, metavar=metavar, help=text)


def probe(arguments: Namespace, console: Console) -> Exit:
    from qstream.api.probing import probe_rows
    from qstream.api.text import text_table

    # A run's config file may name the machine, and its other settings do not apply.
    settings = {
        name: value for name, value in gather_settings(arguments).items() if name in ProbeOptions.__annotations__
    }
    own = {name: value for name in _OWN if (value := getattr(arguments, f"probed_{name}")) is not None}
    warnings.simplefilter("ignore", QstreamWarning)  # The log and the summary say the same.
    summary = qstream.probe(**own, **settings)
    console.output(json.dumps(summary) if arguments.log_format == "json" else text_table(probe_rows(summary)))
    return Exit.DONE
