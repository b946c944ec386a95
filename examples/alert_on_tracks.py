"""Print an alert for each confident track, as soon as it is stored.

    python examples/alert_on_tracks.py FEED RUN [EVENTS]

FEED is sim, a folder to watch or kafka://host:port/topic. Ctrl-C ends it, and the same command resumes. After a kill
an alert may come twice, but none is lost.
"""

import sys

import pyarrow as pa
import pyarrow.compute as pc
from streamz import Stream

import qstream

CONFIDENT = 0.9


def confident_tracks(rows: pa.Table) -> list[dict]:
    return rows.filter(pc.field("track_score") >= CONFIDENT).to_pylist()


def alert(event: dict) -> None:
    """A real alert would call a pager or a broker here. It may be slow, or `async`: the stream waits for it."""
    print(f"Track: event {event['event_id']}, {len(event['x'])} sensors, score {event['track_score']:.2f}", flush=True)


def alerts(commits: Stream) -> None:
    commits.map(confident_tracks).flatten().sink(alert)


feed, run, *count = sys.argv[1:]
try:
    qstream.run(feed, out=run, events=int(count[0]) if count else None, effort="fast", branch=alerts)
except KeyboardInterrupt:
    sys.exit(130)
