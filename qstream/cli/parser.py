"""The command line, put together from the commands' modules."""

import argparse
import pkgutil
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any

from qstream.cli import commands
from qstream.cli.flags import add_settings
from qstream.version import __version__

_EXIT_CODES = (
    "Exit codes: 0 done; 1 failed; 2 bad call or unreadable input; 3 done, with rejected or corrupt events; "
    "130 interrupted."
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qstream",
        description="Stream neutrino-telescope events through quantum states, and read every bit back.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"qstream {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(
        action: Callable[..., Any], text: str, usage: str, settings: Iterable[str] = ()
    ) -> argparse.ArgumentParser:
        name = action.__name__
        sub = subparsers.add_parser(
            name, help=text, description=text, usage=f"qstream {name} {usage}", epilog=_EXIT_CODES, allow_abbrev=False
        )
        sub.prog = f"qstream {name}"
        sub.set_defaults(action=action)
        add_settings(sub, set(settings))
        sub.add_argument("--log-format", choices=("text", "json"), default="text", help="the format of messages")
        return sub

    for module in sorted((found.name for found in pkgutil.iter_modules(commands.__path__)), key="stream".__ne__):
        import_module(f"{commands.__name__}.{module}").register(command)
    return parser
