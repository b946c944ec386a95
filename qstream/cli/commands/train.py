"""`qstream train`."""

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from qstream.api.text import text_table
from qstream.atomic import write_whole, writing_to
from qstream.cli.config import gather_settings
from qstream.cli.console import Console
from qstream.cli.flags import PATHS, SECTIONS, AddCommand, Exit
from qstream.errors import InputError
from qstream.notices import Notices
from qstream.settings import Settings, flag_of

if TYPE_CHECKING:
    from qstream.classify.train.own import Training
    from qstream.events.batch import EventBatch
    from qstream.feeds.base import Feed

log = logging.getLogger("qstream")

SIMULATED_EVENTS = 40_000
CLEAR_GAIN = 2  # A model counts as better if it leads by this many standard errors.
SEED_OFFSET = 1 << 41  # so that `qstream run sim` with the same seed does not meet the events trained on
_FOR_THE_SIMULATOR = {
    "min_energy": (float, "GEV", "the lowest energy of the neutrinos (default: 100)"),
    "max_energy": (float, "GEV", "the highest energy of the neutrinos (default: 500000)"),
    "margin": (float, "METRES", "simulate light this far beyond the sensors (default: 300 in ice, 200 in water)"),
    "vertex_margin": (
        float,
        "METRES",
        "start all events within this distance of the array (default: muons also enter from outside)",
    ),
    "min_modules": (
        int,
        "N",
        "keep only events whose own light reaches this many modules, like a trigger (default: 1)",
    ),
    "pmts": (int, "N", "give each position of the geometry this many PMTs, each with --noise-hz (default: 1)"),
    "noise_window": (
        float,
        "NS",
        "how long the noise lasts; a fifth of it comes before the first light (default: 10000)",
    ),
}
_TITLES = {"trained": "This model", "shipped": "Shipped model", "sensor_count": "Sensor count"}


def register(command: AddCommand) -> None:
    text = "train a starting model on labelled files, or on simulated events if no file is named"
    parser = command(train, text, "[PATH...] --out FILE [flags]", {"events", "seed", *SECTIONS["input"]})
    parser.add_argument("paths", nargs="*", metavar="PATH", help=PATHS["help"])
    parser.add_argument(
        "--out",
        dest="target",
        type=Path,
        required=True,
        metavar="FILE",
        help="the model file to write, which --model takes",
    )
    section = parser.add_argument_group("simulator")
    for name, (kind, metavar, explanation) in _FOR_THE_SIMULATOR.items():
        section.add_argument(flag_of(name), type=kind, metavar=metavar, help=explanation)


def train(arguments: Namespace, console: Console) -> Exit:
    settings, target = Settings.of(gather_settings(arguments)), arguments.target
    settings.check_together()
    if settings.keep and not settings.select:
        raise InputError("--keep has no effect on training, unless --select uses its values: leave it out")
    _check_target(target)
    from qstream.classify.train.own import train_on
    from qstream.pipeline.inputs import open_input

    unreadable: list[str] = []
    if arguments.paths:
        if given := [name for name in (*_FOR_THE_SIMULATOR, "noise_hz") if getattr(arguments, name) is not None]:
            raise InputError(f"{flag_of(given[0])} is for the simulator, which is not used with files: leave it out")
        with closing(open_input(arguments.paths, settings, named=None)[0]) as feed:
            training, unreadable = train_on(_read(feed, settings), settings.seed), feed.unreadable
    elif settings.select:
        raise InputError("--select chooses among the events of files: leave it out, or name files to train on")
    else:
        training = train_on(_simulated(arguments, settings), settings.seed)
    with writing_to(target.parent):
        write_whole(target, training.model.to_bytes())
    console.output(training_text(training, target))
    for message in unreadable:
        log.error("%s", message)
    return Exit.BAD_INPUT if unreadable else Exit.DONE


def training_text(training: "Training", target: Path) -> str:
    events = f"{training.used:,}, of which {training.scores['trained']['events']:,} were held out for these figures"
    rows = [("Events", events + (f"; {training.skipped:,} more were unlabelled or not OK" if training.skipped else ""))]
    for name, score in training.scores.items():
        accuracy = f"balanced accuracy {score['balanced_accuracy']:.1%} ± {score['uncertainty']:.1%}"
        rows.append((_TITLES[name], f"AUC {score['auc']:.3f} ± {score['auc_uncertainty']:.3f}, {accuracy}"))
    gain, error = training.gain
    rows.append(("Difference", f"AUC {gain:+.3f} ± {error:.3f} against the shipped model, paired on the same events"))
    if gain > CLEAR_GAIN * error:
        return text_table([*rows, ("Verdict", "Better than the shipped model."), ("Use it with", f"--model {target}")])
    if not training.changed:
        reason = f"No training improved on it, so {target} holds the shipped network."
    elif gain < -CLEAR_GAIN * error:
        reason = "It is clearly worse."
    else:
        reason = f"The difference is within {CLEAR_GAIN} standard errors."
    advice = "Keep the shipped model, or train on more events."
    return text_table([*rows, ("Verdict", f"No better than the shipped model. {reason}"), ("Advice", advice)])


def _check_target(target: Path) -> None:
    """Refuse a bad --out before training. Only a model is ever replaced, so that a slip cannot cost an input file."""
    from qstream.classify.model import is_model_file

    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write in {target.parent}: choose another place with --out")
    if target.exists() and not is_model_file(target):
        raise InputError(f"{target} exists and is no model file: remove it, or choose another name with --out")


def _read(feed: "Feed", settings: Settings) -> Iterator["EventBatch"]:
    from qstream.events.selection import Cuts

    left, cuts = settings.events, Cuts(settings.selection, settings.select)
    for chunk in filter(None, feed.read(None)):
        events = chunk.events if left is None else chunk.events.slice(0, left)
        yield cuts.apply(events)
        if left is not None and not (left := left - len(events)):
            return


def _simulated(arguments: Namespace, settings: Settings) -> Iterator["EventBatch"]:
    from qstream.classify.train.own import simulated_events
    from qstream.events.geometry import icecube_like
    from qstream.events.simulator import Flux, Simulator
    from qstream.events.simulator.interactions import require_between
    from qstream.events.simulator.volume import Cylinder
    from qstream.feeds.opening import geometry_of

    geometry = geometry_of(settings, Notices()) or icecube_like()
    geometry = replace(geometry, medium=settings.medium or geometry.medium)
    energies = {"min_energy_gev": arguments.min_energy, "max_energy_gev": arguments.max_energy}
    flux = Flux(**{name: value for name, value in energies.items() if value is not None})
    options = {"margin_m": arguments.margin, "min_modules": arguments.min_modules, "pmts": arguments.pmts}
    if arguments.vertex_margin is not None:
        require_between("--vertex-margin", arguments.vertex_margin, 0, 5000)
        options["vertex_volume"] = Cylinder.around(geometry.positions, arguments.vertex_margin)
    if arguments.noise_window is not None:
        options["noise_window_ns"] = 0.2 * arguments.noise_window, 0.8 * arguments.noise_window
    simulator = Simulator(
        SEED_OFFSET + settings.seed, geometry, settings.selection, settings.noise_hz, flux=flux,
        **{name: value for name, value in options.items() if value is not None},
    )  # fmt: skip
    count = SIMULATED_EVENTS if settings.events is None else settings.events
    span = f"{flux.min_energy_gev:,g} to {flux.max_energy_gev:,g} GeV"
    log.info(
        "Simulating %s events of %s on %s positions in %s", f"{count:,}", span, f"{len(geometry):,}", geometry.medium
    )
    return simulated_events(simulator, count)
