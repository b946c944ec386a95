"""What the commands that read to an end take: files, an archive, or events that the caller holds."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from qstream.archive.feed import ArchiveFeed, archive_among
from qstream.errors import InputError
from qstream.events.geometry import Geometry
from qstream.feeds.base import Feed
from qstream.feeds.objects.tables import is_table
from qstream.feeds.opening import open_replay, open_stream
from qstream.notices import Notices
from qstream.settings import Settings
from qstream.storage.reading import check_inputs


def open_input(
    given: Any, settings: Settings, notices: Notices | None = None, *, named: Mapping[str, Any] | None
) -> tuple[Feed, Geometry | None]:
    """Open an input that ends by itself.

    Args:
        given: Paths, a table, an `EventBatch` or an iterable.
        settings: The call's checked settings.
        notices: The run's warnings.
        named: The settings as the user gave them, which an archive must agree with. None refuses an archive.

    Returns:
        The feed, and the geometry that the settings name, if they name one.
    """
    notices, paths = notices or Notices(), [given]
    if isinstance(given, Iterable) and not (isinstance(given, str) or is_table(given) or hasattr(given, "columns")):
        paths = given = list(given)
    are_paths = all(isinstance(path, str | os.PathLike) for path in paths)
    if are_paths and (archive := archive_among(paths, None if named is None else notices)):
        if named is None:
            why = "is an archive, which holds states and no hits"
            raise InputError(f"{archive.path} {why}. `qstream replay` it, and name that run")
        return ArchiveFeed(archive, settings, [name for name in named if named[name] is not None], notices), None
    if settings.event:
        raise InputError("--event reads single events of an archive, and this input is none: `qstream encode` it first")
    feed, geometry = open_replay(paths, settings, notices) if are_paths else open_stream(given, settings, notices)
    check_inputs(getattr(feed, "paths", ()))
    return feed, geometry
