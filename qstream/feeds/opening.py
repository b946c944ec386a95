"""From what a user names to a feed, and to the geometry that its events lie on."""

import os
from collections.abc import Iterable
from typing import Any

from qstream import feeds
from qstream.errors import InputError
from qstream.events.geometry import Geometry, icecube_like
from qstream.feeds.base import NO_SHARDS, Feed
from qstream.formats import ReadOptions, read_geometry
from qstream.notices import Notices
from qstream.settings import Settings

PathName = str | os.PathLike[str]


def open_stream(
    feed: PathName | Iterable[Any], settings: Settings, notices: Notices | None = None
) -> tuple[Feed, Geometry | None]:
    """Open a live feed.

    Args:
        feed: "sim", a folder to watch, "-", a Kafka address, or an iterable of events.
        settings: The run's settings.
        notices: Receives the warnings of the feed and its readers.

    Returns:
        The feed, and its geometry if one is known.
    """
    if settings.shard and isinstance(feed, str | os.PathLike) and "://" not in os.fspath(feed):
        raise InputError(NO_SHARDS)
    options = _read_options(settings, notices)
    geometry = options.geometry
    opened: Feed
    if isinstance(feed, str) and feed == "sim":
        options.warn_unheeded("the simulator")
        geometry = geometry or icecube_like()
        opened = feeds.SimulatorFeed(
            settings.seed, geometry, settings.selection, settings.keep, noise_hz=settings.noise_hz
        )
    elif isinstance(feed, str | os.PathLike):
        opened = feeds.open_live(os.fspath(feed), options, settings.kafka, settings.shard_of)
    else:
        opened = feeds.IterableFeed(feed, options, settings.shard_of)
    if not isinstance(opened, feeds.SimulatorFeed):
        _warn_of_noise(settings, options)
    opened.notices = options.notices
    return opened, geometry


def open_replay(
    paths: PathName | Iterable[PathName], settings: Settings, notices: Notices | None = None
) -> tuple[Feed, Geometry | None]:
    """Open files for a replay.

    Args:
        paths: Files, folders and globs.
        settings: The run's settings.
        notices: Receives the readers' warnings.

    Returns:
        The feed, and the geometry that the settings name, if they name one.
    """
    names = [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not names:
        raise InputError("there is nothing to replay: name a file, a folder or a glob")
    options = _read_options(settings, notices)
    _warn_of_noise(settings, options)
    return feeds.open_files(names, options, settings.shard_of), options.geometry


open_archive = open_replay


def geometry_of(settings: Settings, notices: Notices | None = None) -> Geometry | None:
    """Read the geometry that the settings name.

    Args:
        settings: The run's settings.
        notices: Receives a warning if the file may be cut short.

    Returns:
        The geometry in the settings' medium, or None if they name none.
    """
    if not settings.geometry:
        if settings.medium:
            raise InputError(f"--medium {settings.medium} says what surrounds a geometry: add --geometry FILE")
        return None
    return read_geometry(
        settings.geometry, settings.encoding, settings.decimal, medium=settings.medium, notices=notices
    )


def _warn_of_noise(settings: Settings, options: ReadOptions) -> None:
    if settings.noise_hz:
        options.notices.add(
            "unheeded noise", "--noise-hz has no effect, since only the simulator adds noise: leave it out"
        )


def _read_options(settings: Settings, notices: Notices | None) -> ReadOptions:
    notices = notices or Notices()
    return ReadOptions(
        geometry=geometry_of(settings, notices),
        table=settings.table,
        columns=settings.columns or {},
        encoding=settings.encoding,
        decimal=settings.decimal,
        hits=settings.hits,
        same_id=settings.same_id,
        notices=notices,
        keep=settings.keep,
        padding=settings.padding,
        sensor_ids=settings.payload == "pulses",
    )
