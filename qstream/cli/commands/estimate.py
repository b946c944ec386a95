"""`qstream estimate`."""

import json
import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from qstream.api.options import EstimateOptions
from qstream.api.text import text_table
from qstream.cli.config import gather_settings
from qstream.cli.console import Console
from qstream.cli.flags import PATHS, AddCommand, Exit
from qstream.settings import Settings
from qstream.wording import hold_text

log = logging.getLogger("qstream")


def register(command: AddCommand) -> None:
    parser = command(
        estimate,
        "estimate a replay's states, jobs, QPU seconds and price, without submitting anything",
        "PATH... [flags]",
        EstimateOptions.__annotations__,
    )
    parser.add_argument("paths", **PATHS)
    parser.add_argument(
        "--price-per-minute", type=float, metavar="DOLLARS", help="the price of a minute of QPU time (default: 96)"
    )
    parser.add_argument(
        "--bills", type=Path, metavar="RUN", help="take the prices from the bills of this earlier run on an IBM chip"
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def estimate(arguments: Namespace, console: Console) -> Exit:
    named = gather_settings(arguments)
    settings = Settings.of(named)
    from qstream.pipeline.estimate import estimate_run
    from qstream.pipeline.inputs import open_input

    given = {name: value for name in ("price_per_minute", "bills") if (value := getattr(arguments, name)) is not None}
    figures = estimate_run(*open_input(arguments.paths, settings, named=named), settings, **given)
    console.output(json.dumps(figures, indent=2) if arguments.json else estimate_text(figures))
    for message in figures["unreadable"]:
        log.error("%s", message)
    return Exit.BAD_INPUT if figures["unreadable"] else Exit.DONE


def estimate_text(figures: dict[str, Any]) -> str:
    chip = f"on {figures['device']} as calibrated" if figures["tariff"] else "for the error rates that qstream expects"
    rows = [
        ("Events", f"{figures['encoded_events']:,} to encode, of {figures['events']:,}"),
        ("Payload", f"{figures['payload_bits']:,} bits in {figures['frames']:,} frames"),
        ("States", f"{figures['states']:,}, judged from {figures['sampled_frames']:,} encoded frames"),
        *[("Hold", f"{hold}, between preparing and measuring") for hold in [hold_text(figures)] if hold],
        ("Shots", f"{figures['shots']:,} with --readout {figures['readout']}, parity and retries included"),
        ("Jobs", f"{figures['jobs']:,}, with {figures['circuits']:,} circuits in all, {chip}"),
    ]
    unknown = [
        ("Price", "not known: ask the provider what these circuits and shots cost. --max-copies bounds the shots")
    ]
    rows += _price_rows(figures) if figures["tariff"] else unknown
    for place, (effort, cost) in enumerate(figures["efforts"].items()):
        text = f"{effort:9}{cost['states']:>11,} states"
        if figures["tariff"]:
            text += f"{cost['qpu_seconds']:>9,.1f} QPU s{'$' + format(cost['price'], ',.2f'):>11}"
        text += f"{cost['cpu_seconds']:>10,.1f} CPU s to encode" + " (chosen)" * (effort == figures["effort"])
        rows.append(("" if place else "Efforts", text))
    return text_table(rows + [("Warning", sentence) for sentence in figures["warnings"]])


def _price_rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    tariff, source = figures["tariff"], f"by {figures['bills']} earlier bill(s)" if figures["bills"] else "modelled"
    rows = [
        (
            "QPU seconds",
            f"{figures['qpu_seconds']:,.1f}, {source}: {tariff['job_s']:.1f} s per job, "
            f"{1e3 * tariff['row_s']:.2f} ms per circuit and {1e3 * tariff['shot_s']:.2f} ms per shot",
        ),
        ("Price", f"${figures['price']:,.2f} at ${figures['price_per_minute']:g} per minute"),
        (
            "Budget",
            f"--max-qpu-seconds {figures['budget_seconds']} leaves room for more expensive jobs and for retries",
        ),
    ]
    if worse := figures["dear_rows"]:
        remedy = "These bills are of small jobs." if figures["bills"] else "--bills RUN uses a real run's bills."
        rows += [
            ("Uncertain", f"IBM does not publish what loading a circuit costs. {remedy}"),
            (
                "",
                f"At {1e3 * worse['row_s']:g} ms per circuit: {worse['qpu_seconds']:,.1f} s, ${worse['price']:,.2f}, "
                f"and a budget of {worse['budget_seconds']}",
            ),
        ]
    return rows
