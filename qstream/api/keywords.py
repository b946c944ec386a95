"""Gives a call the settings as keywords of its own, so that `help`, `inspect` and notebooks show and complete them."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import Field, fields
from typing import Any, TypeVar, get_args

from qstream.errors import InputError
from qstream.settings import Settings, nearest

Function = TypeVar("Function", bound=Callable[..., Any])
_WIDTH = 116


def takes_settings(**defaults: Any) -> Callable[[Function], Function]:
    """A decorator that spells out `**settings: Unpack[Options]`, in the signature and at the end of the `Args:`.

    Any other keyword is refused, with the nearest right one.

    Args:
        defaults: The default values that differ from those of the command.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        types = get_args(rest.annotation)[0].__annotations__
        taken = [setting for setting in fields(Settings) if setting.name in types]
        spelt_out = (_parameter(setting, types[setting.name], defaults) for setting in taken)
        signature = signature.replace(parameters=[*own, *spelt_out])

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in signature.parameters:
                    raise InputError(f"unknown setting {name!r}: {nearest(name, signature.parameters)}")
            given = {name: value for name, value in keywords.items() if value is not None or name not in defaults}
            return function(*args, **defaults | given)

        described = "".join(f"\n{_description(setting)}" for setting in taken)
        call.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("\n\nReturns:", f"{described}\n\nReturns:")
        call.__annotations__ = {name: each.annotation for name, each in signature.parameters.items()}
        call.__annotations__["return"] = signature.return_annotation
        vars(call).update(__signature__=signature, settings=[setting.name for setting in taken])
        del call.__wrapped__  # or notebooks complete from the source, which has only `**settings`
        return call

    return decorate


def _parameter(setting: Field[Any], kind: Any, defaults: Mapping[str, Any]) -> inspect.Parameter:
    default = defaults.get(setting.name, setting.default)
    return inspect.Parameter(setting.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def _description(setting: Field[Any]) -> str:
    """A setting's help text for a docstring, with keywords in the place of flags."""
    facts = setting.metadata
    text = re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", facts["help"])
    text = re.sub(r"as in (\w+)=(\w+); repeatable", r'as in {"\1": "\2"}', text).replace("repeatable", "or a list")
    unit = {"HZ": ". In Hz", "SECONDS": ". In seconds", "MICROSECONDS": ". In µs"}.get(facts.get("metavar", ""), "")
    return textwrap.fill(f"{setting.name}: {text}{unit}.", _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
