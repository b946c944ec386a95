"""Replay a file, then plot from the run folder. It needs Matplotlib: pip install matplotlib

python examples/replay_and_plot.py EVENTS.parquet RUN
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import qstream

archive, run = sys.argv[1], Path(sys.argv[2])
summary = qstream.replay(archive, out=run)
print(f"{summary['events']['ok']} events came back from {summary['states']:,} states")

events = qstream.open_run(run).events(filters={"status": "ok"}).to_pylist()
largest = max(events, key=lambda event: len(event["x"]))

figure = Figure(figsize=(10, 4.5), layout="constrained")
side_view, scores = figure.subplots(1, 2)
sizes = [4 * charge**0.5 for charge in largest["charge"]]
sensors = side_view.scatter(largest["x"], largest["z"], s=sizes, c=largest["time"], alpha=0.7)
side_view.set(title=f"Event {largest['event_id']}, decoded", xlabel="x (m)", ylabel="z (m)")
figure.colorbar(sensors, label="time (ns)")
scores.hist([event["track_score"] for event in events], bins=20, range=(0, 1))
scores.set(title="All events", xlabel="track score", ylabel="events")
figure.savefig(run / "plot.png")
print(f"Plotted in {run / 'plot.png'}")
