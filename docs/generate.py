"""Writes the reference pages that come from the code: python docs/generate.py"""

import argparse
import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import qstream
from qstream.cli.parser import build_parser
from qstream.settings import SECTIONS, Settings, flag_of

REFERENCE = Path(__file__).parent / "reference"
_NOTE = "This page is generated from the code by `make docs`."
_SETTINGS = {setting.name: setting for setting in dataclasses.fields(Settings)}


def pages() -> dict[str, str]:
    """The text of each page, by its file name."""
    made = {"commands.md": _commands(), "settings.md": _settings(), "python-api.md": _api()}
    return {name: re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).rstrip() + "\n" for name, lines in made.items()}


def _subparsers() -> dict[str, argparse.ArgumentParser]:
    return next(action for action in build_parser()._actions if action.dest == "command").choices


def _cell(text: Any) -> str:
    """Flags and placeholders become code, so that Markdown leaves them alone."""
    text = re.sub(r"(?<![`\w-])(--[a-z][a-z-]*)", r"`\1`", str(text))
    return text.replace("|", "\\|").replace("<", "&lt;")


def _help(action: argparse.Action) -> str:
    return _cell(action.help % vars(action))


def _commands() -> Iterator[str]:
    yield from ("# Commands", "", f"{_NOTE} `qstream COMMAND --help` prints the same.", "")
    yield from ("Every command takes `--log-format json`. One that takes settings also takes `--config FILE.toml`.", "")
    for name, parser in _subparsers().items():
        yield from (f"## {name}", "", f"    {parser.usage}", "", f"Use it to {_cell(parser.description)}.", "")
        shared = [action for action in parser._actions if _is_setting(action)]
        own = [a for a in parser._actions if a not in shared and a.dest not in ("help", "config", "log_format")]
        if own:
            yield from ("| argument | meaning |", "|---|---|")
            yield from (f"| `{_spelt(action)}` | {_help(action)} |" for action in own)
            yield ""
        if shared:
            yield from (f"Its [settings](settings.md): {_listed({action.dest for action in shared})}.", "")


def _is_setting(action: argparse.Action) -> bool:
    return action.dest in _SETTINGS and _SETTINGS[action.dest].metadata["help"] in (action.help or "")


def _listed(names: set[str]) -> str:
    """A section of which at most two settings are missing stands for its members."""
    parts = []
    for title, members in SECTIONS.items():
        taken, lacking = ([f"`{flag_of(n)}`" for n in members if (n in names) == wanted] for wanted in (True, False))
        if len(taken) > 2 >= len(lacking):
            parts.append(f'those of "{title}"' + (f" but {' and '.join(lacking)}" if lacking else ""))
        elif taken:
            parts.append(", ".join(taken))
    return "; ".join(parts)


def _spelt(action: argparse.Action) -> str:
    value = action.metavar or "\\|".join(action.choices or ()) or (action.dest.upper() if action.nargs != 0 else "")
    return " ".join([*action.option_strings, value]).strip()


def _settings() -> Iterator[str]:
    yield from ("# Settings", "", _NOTE, "")
    yield "Each setting is a flag, a key of the [config file](running.md#the-config-file), and a Python keyword with"
    yield "underscores. A setting that is marked with * decides the results, so it cannot change when a run resumes."
    yield "Nor can `--readout`, `--model` or `--classifier`."
    actions = {
        action.dest: action for parser in _subparsers().values() for action in parser._actions if _is_setting(action)
    }
    for title, members in SECTIONS.items():
        yield from ("", f"## {title.capitalize()}", "", "| flag | meaning |", "|---|---|")
        for name in members:
            mark = " \\*" if _SETTINGS[name].metadata.get("fixed") else ""
            yield f"| `{_spelt(actions[name])}`{mark} | {_help(actions[name])} |"
    yield from ("", "## Without a flag", "", "| keyword | meaning |", "|---|---|")
    for name in (name for name in _SETTINGS if name not in actions):
        yield f"| `{name}` | {_cell(_SETTINGS[name].metadata['help'])} |"


def _api() -> Iterator[str]:
    yield from ("# The Python API", "", f"{_NOTE} [From Python](python.md) explains how the calls fit together.", "")
    for name in qstream.__all__:
        if inspect.isfunction(thing := getattr(qstream, name)):
            yield from _entry("##", name, thing)
        elif inspect.isclass(thing):
            yield from (f"## {name}", "", *_docstring(inspect.getdoc(thing), ()), "")
            for member, method in inspect.getmembers(thing, inspect.isfunction) if thing is qstream.Run else ():
                yield from () if member.startswith("_") else _entry("###", f"{name}.{member}", method)


def _entry(level: str, name: str, function: Any) -> Iterator[str]:
    """The settings have a page of their own, so they are left out."""
    signature, text = inspect.signature(function), inspect.getdoc(function)
    taken = getattr(function, "settings", ())
    own = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name not in (*taken, "self")]
    own += [inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD)] * bool(taken)
    yield from (f"{level} {name}", "", f"    {name}{inspect.Signature(own)}", "", *_docstring(text, taken), "")


def _docstring(text: str, left_out: Any) -> Iterator[str]:
    """Google's style of docstring, as Markdown."""
    for block in re.split(r"\n\n(?=\S)", text):
        title, _, rest = block.partition("\n")
        if block.startswith(">>>"):
            yield from ("```pycon", block, "```", "")
        elif title in ("Args:", "Attributes:"):
            items = (" ".join(item.split()).split(": ", 1) for item in re.split(r"\n(?=    \S)", rest))
            yield from (f"- `{names}`: {meaning}" for names, meaning in items if names not in left_out)
            yield from ["- `settings`: [Settings](settings.md), as for the command.", ""][not left_out :]
        else:
            yield from (" ".join(block.split()), "")


if __name__ == "__main__":
    for file_name, page in pages().items():
        (REFERENCE / file_name).write_text(page)
