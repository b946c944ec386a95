"""Watched folders of format 1, whose logs hold digests of sensors and not of hits as read."""

from dataclasses import replace

from qstream.errors import InputError
from qstream.events.sensors import checked_sensors
from qstream.feeds.watch_log import Reading
from qstream.formats.interface import EventFile


class RecutFile(InputError):
    """A file whose events are now cut differently. Unlike other faults of a file, it stops the run."""


def with_digests_of_hits(reading: Reading, file: EventFile) -> Reading:
    """The same `reading`, with today's digests in the place of those that still match the `file`."""
    if not reading.merged:
        return reading
    then, now = reading.repeated(map(checked_sensors, file.batches())), reading.repeated(file.batches())
    if then and now and then[0].digest == reading.digest:
        return now[0]
    if file.recut() and not reading.stamp:
        raise RecutFile(
            f"{reading.name}: an earlier qstream, which began this run, merged some of this file's events, "
            "so the run cannot resume. Start it anew with another --out"
        )
    if then and now and then[0].digest_before == reading.digest_before and not file.recut():
        return replace(reading, digest_before=now[0].digest_before)
    return replace(reading, digest="", digest_before="")
