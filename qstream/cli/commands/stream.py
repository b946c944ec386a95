"""The commands that run a stream: `run`, `replay`, `encode` and `decode`."""

import json
import logging
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import qstream
from qstream.api.options import DecodeOptions, EncodeOptions, ReplayOptions, RunOptions
from qstream.api.text import summary_text
from qstream.cli.config import gather_settings
from qstream.cli.console import Console
from qstream.cli.flags import PATHS, AddCommand, Exit
from qstream.cli.starting import quick_start, started
from qstream.errors import QstreamWarning
from qstream.settings import Settings
from qstream.snapshot import Snapshot, summary_of

log = logging.getLogger("qstream")
_TAKEN = {"encode": {*EncodeOptions.__annotations__}, "decode": {"classifier", *DecodeOptions.__annotations__}}


def register(command: AddCommand) -> None:
    parser = command(
        run,
        "stream the events of a live feed through quantum states",
        "[FEED] [flags]",
        {"classifier", *RunOptions.__annotations__},
    )
    feeds = "sim for simulated events (default), a folder to watch, - for JSON Lines, or kafka://host:port/topic"
    parser.add_argument("feed", nargs="?", default="sim", metavar="FEED", help=feeds)

    replayed = {"classifier", *ReplayOptions.__annotations__} - {"noise_hz"}
    parser = command(replay, "stream files of events, or measure the states of an archive", "PATH... [flags]", replayed)
    parser.add_argument("paths", **PATHS)

    usage = "PATH... --out DIR [flags]"
    parser = command(encode, "write events as an archive of states", usage, _TAKEN["encode"])
    parser.add_argument("paths", **PATHS)

    parser = command(decode, "decode a run's recorded shots again, without measuring", "RUN [flags]", _TAKEN["decode"])
    parser.add_argument("run", metavar="RUN", help="the folder of a run that keeps a record of its shots")
    text = "leave out the shots of this patch; repeatable"
    parser.add_argument("--without-patch", type=int, action="append", default=[], metavar="N", help=text)


def run(arguments: Namespace, console: Console) -> Exit:
    return _stream("run", arguments.feed, arguments, console)


def replay(arguments: Namespace, console: Console) -> Exit:
    return _stream("replay", arguments.paths, arguments, console)


def encode(arguments: Namespace, console: Console) -> Exit:
    return _stream("encode", arguments.paths, arguments, console)


def decode(arguments: Namespace, console: Console) -> Exit:
    return _stream("decode", arguments.run, arguments, console, without_patch=arguments.without_patch)


def _stream(call: str, source: Any, arguments: Namespace, console: Console, **own: Any) -> Exit:
    settings = {"dashboard": True} | gather_settings(arguments)
    if call in ("encode", "decode"):  # One config file may serve these and a replay.
        settings = {name: value for name, value in settings.items() if name in _TAKEN[call]}
    checked = Settings.of(settings)
    checked.check_together()
    warnings.simplefilter("ignore", QstreamWarning)  # the log and the summary say the same

    def show(snapshot: Snapshot) -> None:
        started()
        console.progress(snapshot)

    def print_summary(summary: dict[str, Any]) -> None:
        text = json.dumps(summary) if arguments.log_format == "json" else summary_text(summary)
        console.output(text, to_stderr=checked.publish == "-")  # Published rows have standard output to themselves.

    try:
        with quick_start(checked):
            summary = getattr(qstream, call)(source, on_snapshot=show, **own, **settings)
    except KeyboardInterrupt:
        if console.last:
            print_summary(summary_of(console.last))
        else:
            log.warning("Interrupted before anything was read")
        raise
    print_summary(summary)
    return exit_after(summary)


def exit_after(summary: dict[str, Any]) -> Exit:
    """Log what the run or archive with this `summary` has lost, and give its exit code."""
    for message in summary["unreadable"]:
        log.error("%s", message)
    if losses := summary["events"]["rejected"] + summary["events"]["corrupt"]:
        table = Path(summary["out"], "index" if summary["backend"] is None else "events")
        log.warning("%d event(s) are rejected or corrupt: see the reason column in %s", losses, table)
    return Exit.BAD_INPUT if summary["unreadable"] else Exit.DONE_WITH_LOSSES if losses else Exit.DONE
