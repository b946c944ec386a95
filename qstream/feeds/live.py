"""Which live feed a name on the command line stands for."""

from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from qstream.errors import InputError
from qstream.feeds.base import Feed
from qstream.feeds.kafka.feed import KafkaFeed
from qstream.feeds.streams import StdinFeed
from qstream.feeds.watched import WatchedFolder
from qstream.formats import ReadOptions


def open_live(
    spec: str | PathLike[str],
    options: ReadOptions | None = None,
    kafka: Mapping[str, Any] | None = None,
    shard: tuple[int, int] = (1, 1),
) -> Feed:
    """Open a feed whose events arrive at their own pace.

    Args:
        spec: A folder to watch, `-` for JSON Lines on standard input, or kafka://host:port/topic.
        options: How its files or messages are read.
        kafka: librdkafka's settings.
        shard: K and N, for a Kafka topic.

    Returns:
        The feed, which the caller closes.
    """
    spec, options = fspath(spec), options or ReadOptions()
    if spec == "-":
        return StdinFeed(options)
    if "://" in spec:
        return KafkaFeed(spec, options, kafka or {}, shard)
    folder = Path(spec).expanduser()
    if spec and folder.is_dir():
        return WatchedFolder(folder, options)
    if folder.is_file():
        raise InputError(f"{spec} is a file, and a live feed is a folder: use `qstream replay` for files")
    raise InputError(f"{spec}: no such folder. A feed is sim, a folder to watch, - or kafka://host:port/topic")
