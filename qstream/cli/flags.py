"""What the commands share: exit codes, and the flags that come from the settings."""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import fields
from enum import IntEnum
from pathlib import Path
from typing import Any, Protocol

from qstream.cli.console import Console
from qstream.settings import SECTIONS, Settings, flag_of

PATHS: dict[str, Any] = {"nargs": "+", "metavar": "PATH", "help": "files, folders or globs; the format is detected"}


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    DONE_WITH_LOSSES = 3
    INTERRUPTED = 130


class AddCommand(Protocol):
    def __call__(
        self, action: Callable[[argparse.Namespace, Console], Exit], text: str, usage: str, settings: Iterable[str] = ()
    ) -> argparse.ArgumentParser:
        """Declare the command that has the name of `action`, with the flags of these settings."""


def add_settings(parser: argparse.ArgumentParser, names: set[str]) -> None:
    known = {setting.name: setting for setting in fields(Settings)}
    for title, members in SECTIONS.items():
        section = parser.add_argument_group(title)
        for name in filter(names.__contains__, members):
            default, facts = known[name].default, known[name].metadata
            # Flags default to None, so that they override the config file only when given.
            if facts["kind"] is bool and not default:
                section.add_argument(flag_of(name), action="store_true", default=None, help=facts["help"])
            elif facts["kind"] is bool:
                text = f"do not {facts['help']}"
                section.add_argument(f"--no-{name}", dest=name, action="store_false", default=None, help=text)
            elif facts["kind"] is dict:
                section.add_argument(
                    flag_of(name), dest=name, action="append", metavar="FIELD=NAME", help=facts["help"]
                )
            elif facts["kind"] is tuple:
                section.add_argument(
                    flag_of(name), action="append", metavar=facts.get("metavar", "NAME"), help=facts["help"]
                )
            else:
                usual = None if "choices" in facts else {int: "N", Path: "FILE"}.get(facts["kind"], "NAME")
                section.add_argument(
                    flag_of(name),
                    type=str if facts["kind"] is Path else facts["kind"],
                    choices=facts.get("choices"),
                    metavar=facts.get("metavar", usual),
                    help=facts["help"] + ("" if default is None else f" (default: {default})"),
                )
    if names:
        parser.add_argument("--config", type=Path, metavar="FILE.toml", help="a file of settings; flags override them")
