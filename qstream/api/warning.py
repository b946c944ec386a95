"""Python warnings for what is easy to miss in a returned dict."""

import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from qstream.errors import QstreamWarning
from qstream.wording import printable

_SHOWN_FILES = 3


def warner() -> Callable[[str], None]:
    """A function that warns at the caller's line, from any thread, and also when a cell is run again."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("qstream.api."):
        frame = frame.f_back
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
    return lambda sentence: warnings.warn_explicit(printable(sentence), QstreamWarning, *place)


def warn_of_losses(result: Mapping[str, Any], warn: Callable[[str], None]) -> None:
    """Tell `warn` of the unreadable files, the lost events and the warnings in a summary or an estimate."""
    if unreadable := result["unreadable"]:
        shown = "; ".join(unreadable[:_SHOWN_FILES])
        warn(f'{len(unreadable):,} input(s) could not be read, as listed under "unreadable": {shown}')
    if "out" in result and (lost := [status for status in ("rejected", "corrupt") if result["events"][status]]):
        counts = " and ".join(f"{result['events'][status]:,} {status}" for status in lost)
        warn(
            f"{counts} event(s) of {sum(result['events'].values()):,}. For the reasons: "
            f"qstream.open_run({result['out']!r}).events(['event_id', 'reason'], {{'status': {lost}}})"
        )
    if result.get("state") == "finished" and not any([*result["events"].values(), unreadable, result["warnings"]]):
        warn("The input held no events. A generator or a reader can be read only once")
    for sentence in result.get("warnings", []):
        warn(sentence)
