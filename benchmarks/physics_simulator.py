"""The simulator's speed, and its events beside those of Prometheus and PPC.

python benchmarks/physics_simulator.py [--plot docs/images/simulator_and_ppc.png]
"""

import argparse
import time

import numpy as np
import pyarrow.parquet as pq
from shared_folder import DATA

from qstream.events.batch import LABEL_NAMES, EventBatch
from qstream.events.geometry import Geometry, read_geometry
from qstream.events.sensors import merge_sensors
from qstream.events.simulator import Flux, Medium, Simulator
from qstream.events.simulator.interactions import TRUTH
from qstream.events.simulator.optics import GROUP_INDEX, LIGHT_M_PER_NS
from qstream.events.simulator.volume import Cylinder
from qstream.formats import read_events

MEASURES = ("photons", "sensors", "median delay (ns)", "spread of delays, 16% to 84% (ns)")
PPC_GEV = {
    "icecube": (100, 3000),
    "deepcore": (10, 100),
    "orca": (10, 100),
    "six_strings": (50, 500),
    "arca": (100, 1e4),
}
PPC_MEASURES = ("sensors", "hits a sensor", "radius (m)", "duration (ns)", "mean less first time (ns)")


def prometheus_truth(path):
    """Each event's interaction, with the direction in which its electron travels."""
    rows = []
    for row in pq.read_table(path, columns=["mc_truth"])["mc_truth"].to_pylist():
        zenith, azimuth = row["final_state_zenith"][0], row["final_state_azimuth"][0]
        direction = np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)
        vertex = [row[f"initial_state_{axis}"] for axis in "xyz"]
        kind = row["initial_state_type"], row["interaction"]
        rows.append((*kind, row["initial_state_energy"], row["bjorken_y"], vertex, direction))
    return np.array(rows, TRUTH)


def measure(batch, vertex, copies=1):
    """`MEASURES` for an average copy of one event. Delays are counted from a straight way from the vertex."""
    distances = np.linalg.norm(np.column_stack([batch.x, batch.y, batch.z]) - vertex, axis=1)
    low, median, high = np.percentile(batch.time - distances * GROUP_INDEX / LIGHT_M_PER_NS, [16, 50, 84])
    return len(batch.time) / copies, len(merge_sensors(batch).time) / copies, median, high - low


def beside_prometheus(data, copies):
    """Prometheus' measures and ours, with a row per event."""
    path = data / "prometheus/example_photons.parquet"
    events = EventBatch.concat(list(read_events(path)))
    simulator = Simulator(geometry=read_geometry(data / "prometheus/icecube.geo"))
    theirs, ours = [], []
    for index, truth in enumerate(prometheus_truth(path)):
        theirs.append(measure(events.slice(index, index + 1), truth["vertex"]))
        simulated = EventBatch.concat(list(simulator.observe(np.repeat(truth, copies))))
        ours.append(measure(simulated, truth["vertex"], copies))
    return np.array(theirs), np.array(ours)


def like_ppc(data, name, seed=0):
    """The simulator on a PPC sample's geometry and energies, with its mix of events that start in the detector."""
    if name in ("icecube", "deepcore"):
        geometry = read_geometry(data / "prometheus/icecube.geo")
    else:
        geometry = Geometry(read_geometry(data / f"ppc/{name}_geometry.csv").positions, medium="water")
    volume = Cylinder.around(geometry.positions, 0)
    if name == "deepcore":
        volume = Cylinder(np.array([46.0, -35.0, -2290.0]), 125.0, 170.0)
    if name == "six_strings":  # its events also start beside the strings
        volume = Cylinder.around(geometry.positions, 30)
    flux = Flux(*PPC_GEV[name], muon_share=2 / 3, neutral_share=0.25)
    # The samples' notes give the water, and say that only the hits in ice were thinned to a third.
    water = {"medium": Medium(175, 50), "efficiency": 3} if geometry.medium == "water" else {}
    return Simulator(seed, geometry, flux=flux, vertex_volume=volume, min_modules=4, **water)


def ppc_measures(hits):
    """`PPC_MEASURES` by event. The last is over sensors with several hits, and NaN where there is none."""
    sensors = merge_sensors(hits)

    def mean(values, weights):
        with np.errstate(invalid="ignore"):
            return np.bincount(sensors.owner, values * weights) / np.bincount(sensors.owner, weights)

    alike, starts = np.ones(len(sensors.x)), hits.offsets[:-1]
    variance = sum(mean(axis**2, alike) - mean(axis, alike) ** 2 for axis in (sensors.x, sensors.y, sensors.z))
    duration = np.maximum.reduceat(hits.time, starts) - np.minimum.reduceat(hits.time, starts)
    lag = mean(sensors.time - sensors.first_time, 1.0 * (sensors.charge > 1))
    return np.column_stack([sensors.sizes, hits.sizes / sensors.sizes, np.sqrt(variance), duration, lag])


def beside_ppc(data, name, events):
    """PPC's measures and ours, first for cascades and then for tracks."""
    both = (
        EventBatch.concat(list(read_events(data / f"ppc/{name}.parquet"))),
        like_ppc(data, name).sample(events, merged=False),
    )
    return [[ppc_measures(batch.take(batch.label == label)) for batch in both] for label in (0, 1)]


def report_ppc(plot):
    print(f"\n| sample | class | {' | '.join(PPC_MEASURES)} |\n{'|---' * (2 + len(PPC_MEASURES))}|")
    results = {name: beside_ppc(DATA, name, 2000) for name in PPC_GEV}
    for name, classes in results.items():
        for kind, pair in zip(LABEL_NAMES, classes):
            cells = (
                f"{our:,.{int(our < 10)}f} / {their:,.{int(their < 10)}f}"
                for their, our in zip(*(np.nanmedian(m, axis=0) for m in pair))
            )
            print(f"| {name} | {kind} | {' | '.join(cells)} |")
    if plot:
        plot_ppc(results, plot)


def plot_ppc(results, path):
    from matplotlib.figure import Figure
    from matplotlib.ticker import FixedLocator

    figure = Figure(figsize=(12, 9), layout="constrained")
    grid = figure.subplots(len(results), len(PPC_MEASURES))
    for row, (name, classes) in zip(grid, results.items()):
        row[0].set_ylabel(name)
        for column, axes in enumerate(row):
            for kind, colour, (theirs, ours) in zip(LABEL_NAMES, ("#d55e00", "#0072b2"), classes):
                for who, line, values in (("PPC", "-", theirs[:, column]), ("qstream", "--", ours[:, column])):
                    axes.ecdf(values[values > 0], color=colour, linestyle=line, linewidth=1.2, label=f"{kind}s, {who}")
            axes.set(xscale="log", xlim=np.nanpercentile(theirs[:, column], [2, 99]) * [0.7, 1.4], yticks=[0, 0.5, 1])
            axes.xaxis.set_minor_formatter("")
            axes.xaxis.set_major_locator(
                FixedLocator([20, 50, 100, 200] if column == 2 else [1, 3, 10, 30, 100, 300, 1000, 3000])
            )
            axes.xaxis.set_major_formatter("{x:g}")
    for axes, measure_name in zip(grid[-1], PPC_MEASURES):
        axes.set_xlabel(measure_name)
    figure.supylabel("share of events below")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=80)


def report_speed(seconds=3.0):
    print("| selection | noise | events a CPU second | tracks | photons an event, mean |\n|---|---|---|---|---|")
    for selection, noise_hz in (("paper", 0), ("paper", 100), ("none", 0), ("none", 500)):
        stream = Simulator(selection=selection, noise_hz=noise_hz).events()
        next(stream)
        started, totals = time.process_time(), np.zeros(3)
        while (spent := time.process_time() - started) < seconds:
            batch = next(stream)
            totals += len(batch), batch.label.sum(), len(batch.time)
        events, tracks, photons = totals
        print(
            f"| {selection} | {noise_hz} Hz | {events / spent:,.0f} | {tracks / events:.0%} | {photons / events:,.0f} |"
        )


def report_prometheus():
    theirs, ours = beside_prometheus(DATA, copies=20)
    print("\n| measure | ours over theirs, median | lowest | highest |\n|---|---|---|---|")
    for name, their, our in zip(MEASURES, theirs.T, ours.T):
        ratios = our[their > 0] / their[their > 0]  # a single photon has no spread
        print(f"| {name} | {np.median(ratios):.2f} | {ratios.min():.2f} | {ratios.max():.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="where to draw the comparison with PPC; needs matplotlib")
    plot = parser.parse_args().plot
    report_speed()
    report_prometheus()
    report_ppc(plot)
