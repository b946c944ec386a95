"""A run compared with its input. Nothing here uses the payload's code, so a fault there cannot hide itself."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path

from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.events.rows import events_of
from qstream.feeds.base import Feed
from qstream.feeds.opening import open_replay
from qstream.settings import SECTIONS, Settings
from qstream.storage.reading import StoredFolder
from qstream.verification.comparison import Comparison

__all__ = ["Comparison", "compare_with_input"]

# These settings of the input describe a detector. All the others say how to read its files.
_OF_THE_DETECTOR = ("geometry", "medium", "noise_hz")
_READING = tuple(name for name in SECTIONS["input"] if name not in _OF_THE_DETECTOR)


def compare_with_input(run: Path, paths: Sequence[str], geometry: str | PathLike[str] | None = None) -> Comparison:
    """Read the input again, and compare each event with the one that is stored in its place.

    Args:
        run: A run folder of any format.
        paths: Files, folders or globs, in the order in which the run read them. They may have moved since.
        geometry: The run's geometry file, whose path the run does not keep.
    """
    folder = StoredFolder(run)
    described = folder.description["settings"]
    first, *later = steps = folder.selections()
    chosen = {"shard": first["shard"], "event": steps[-1]["event"], "geometry": geometry}
    settings = Settings.of({name: described.get(name) for name in ("payload", *_READING)} | chosen)
    places = range(2**62)[: first["events"]]
    for step in later:
        if step["shard"]:  # An archive is shared out by its number of events.
            (shard, shards), events = Settings(shard=step["shard"]).shard_of, step["inputs"]["events"]
            places = places[events * (shard - 1) // shards : events * shard // shards]
        places = places[: step["events"]]
    feed, _ = open_replay(paths, settings)
    table = folder.table("events")
    comparison = Comparison(settings, "source_id" in table.schema.names, bool(described.get("geometry")))
    with closing(feed):
        given, waiting = _input_events(feed, settings, places), None
        for rows, _ in table.parts():
            stored = events_of(rows)
            while len(stored) and (waiting := waiting or next(given, None)):
                count = min(len(stored), len(waiting))
                comparison.add(stored.slice(0, count), waiting.slice(0, count))
                stored, waiting = stored.slice(count, len(stored)), waiting.slice(count, len(waiting))
            comparison.only_in_run += len(stored)
        comparison.only_in_input = len(waiting or ()) + sum(map(len, given))
    comparison.unreadable = list(feed.unreadable)
    comparison.finished = (folder.summary() or {}).get("state") == "finished"
    return comparison


def _input_events(feed: Feed, settings: Settings, places: range) -> Iterator[EventBatch]:
    """The events at these `places` in the feed, and with `--event` only those that it names."""
    keys, start = set(settings.event), 0
    for chunk in filter(None, feed.read(None)):
        events, stop = chunk.events, start + len(chunk.events)
        if keys:
            names = zip(range(start, stop), events.event_id.tolist(), events.source_id)
            wanted = [at in places and bool(keys & {f"@{at}", str(own), text}) for at, own, text in names]
            yield from limits.bounded(events.take(wanted))
        elif stop > places.start:
            yield from limits.bounded(events.slice(max(places.start - start, 0), places.stop - start))
        if (start := stop) >= places.stop:
            return
