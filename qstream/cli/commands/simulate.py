"""`qstream simulate`."""

import logging
from argparse import Namespace
from pathlib import Path

from qstream.cli.config import gather_settings
from qstream.cli.console import Console
from qstream.cli.flags import AddCommand, Exit
from qstream.errors import InputError
from qstream.settings import Settings

log = logging.getLogger("qstream")


def register(command: AddCommand) -> None:
    simulated = ("events", "rate", "seed", "geometry", "medium", "selection", "noise_hz")
    parser = command(simulate, "write or publish simulated events", "--events N --out TARGET [flags]", simulated)
    targets = "a .parquet, .csv or .jsonl file, a folder, - or kafka://host:port/topic"
    parser.add_argument("--out", dest="target", required=True, metavar="TARGET", help=targets)
    parser.add_argument(
        "--layout",
        choices=("prometheus", "flat"),
        default="prometheus",
        help="whether Parquet files have a row per event (prometheus, the default) or per hit (flat)",
    )
    parser.add_argument(
        "--message-format", choices=("json", "arrow"), default="json", help="the format of Kafka messages"
    )


def simulate(arguments: Namespace, console: Console) -> Exit:
    settings = Settings.of(gather_settings(arguments))
    from qstream import feeds
    from qstream.events.simulator import Simulator
    from qstream.feeds.opening import geometry_of

    simulator = Simulator(settings.seed, geometry_of(settings), settings.selection, settings.noise_hz)
    if settings.events is None and Path(arguments.target).suffix and "://" not in arguments.target:
        raise InputError(f"{arguments.target} is a file, so the simulation needs an end: add --events N")
    count = feeds.publish(
        simulator.events_with_truth(),
        arguments.target,
        layout=arguments.layout,
        rate=settings.rate,
        kafka=settings.kafka,
        message_format=arguments.message_format,
        events=settings.events,
        geometry=simulator.geometry,
    )
    log.info("Simulated %s events", f"{count:,}")
    return Exit.DONE
