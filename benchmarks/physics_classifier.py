"""The classifiers on public and simulated events, after the payload's rounding, and their speed.

python benchmarks/physics_classifier.py [--events 8000] [--model FILE]
"""

import argparse
import time
from functools import cache

import numpy as np
from shared_folder import DATA

from qstream.classify import RollingClassifier
from qstream.classify.model import read_model
from qstream.classify.scoring import exact_score
from qstream.events.batch import EventBatch
from qstream.events.geometry import read_geometry
from qstream.events.sensors import checked_sensors
from qstream.events.simulator import Flux, Simulator
from qstream.formats import read_events
from qstream.notices import Notices
from qstream.payload import open_layout

PPC = ("icecube", "deepcore", "orca", "six_strings", "arca", "orca_noise", "arca_noise")
ONE_CLASS = (
    "km3net/orca6_numu_cc.root",
    "km3net/orca115_nue_cc.root",
    "prometheus/example_photons.parquet",
    "graphnet/22980001_photons.parquet",
    "graphnet/icecube_merged",
)
HEADER = "| events | frozen AUC | rolling AUC | KS test | sensor count | balanced accuracy (%) | calibration error |"


def decoded(batch, geometry=None):
    layout = open_layout("compact", geometry)
    batch, bits, lengths = layout.pack(batch)
    return layout.unpack(batch.without_entries(), bits, lengths)


@cache
def read_decoded(path):
    return decoded(EventBatch.concat([checked_sensors(batch) for batch in read_events(path)]))


def calibration_error(scores, labels):
    """The mean gap between a score and the share of tracks in its tenth of the range, both classes weighing alike."""
    weights, tenths = 0.5 / np.bincount(labels)[labels], np.minimum(10 * scores, 9).astype(int)
    return np.abs(np.bincount(tenths, weights * (scores - labels))).sum()


def report_row(name, batch, model):
    notices = Notices()
    frozen, rolling = RollingClassifier(False, model), RollingClassifier(True, model, notices)
    rows = frozen.describe(batch)
    scores = frozen.process(batch, rows)
    start, learnt = (exact_score(batch.label, values - 0.5) for values in (scores, rolling.process(batch, rows)))
    baselines = rolling.scores()["overall"]
    print(
        f"| {name} | {start['auc']:.3f} ± {start['auc_uncertainty']:.3f} | {learnt['auc']:.3f} "
        f"| {baselines['ks']['auc']:.2f} | {baselines['sensor_count']['auc']:.2f} "
        f"| {100 * start['balanced_accuracy']:.1f} ± {100 * start['uncertainty']:.1f} "
        f"| {calibration_error(scores, batch.label):.3f} |",
        *notices.sentences(),
        flush=True,
    )


def streams():
    orca, arca = (read_geometry(DATA / f"prometheus/{name}.geo") for name in ("orca", "arca"))
    yield "paper", Simulator(selection="paper")
    yield "no selection", Simulator()
    yield "paper, no entering muons", Simulator(selection="paper", flux=Flux(entering_muons=False))
    yield "paper, noise of 100 Hz", Simulator(selection="paper", noise_hz=100)
    yield "no selection, noise of 500 Hz", Simulator(noise_hz=500)
    yield "no selection, arca.geo", Simulator(geometry=arca)
    yield "no selection, orca.geo, 10 GeV to 1 TeV", Simulator(geometry=orca, flux=Flux(10, 1000))


def report_one_class(model):
    print("\n| input | events | called right |\n|---|---|---|")
    for name in ONE_CLASS:
        notices = Notices()
        classifier = RollingClassifier(False, model, notices)
        classifier.process(read_decoded(DATA / name))
        score = classifier.scores()["overall"]["model"]
        print(f"| {name} | {score['events']} | {np.trace(score['confusion'])} |", *notices.sentences())


def microseconds(work, events):
    """The CPU time per event in microseconds, from the quickest of three tries."""
    times = []
    for _ in range(3):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return 1e6 * min(times) / events


def report_speed(model):
    classifier, paper = RollingClassifier(model=model), Simulator(selection="paper").sample(1000)
    print("\n| work | sensors per event | µs per event |\n|---|---|---|")
    noisy = {name: read_decoded(DATA / name).slice(0, 100) for name in ("ppc/orca_noise.parquet", ONE_CLASS[1])}
    for name, batch in ({"paper-selected": paper} | noisy).items():
        spent = microseconds(lambda batch=batch: classifier.describe(batch), len(batch))
        print(f"| worker: {name} | {batch.sizes.mean():,.0f} | {spent:,.0f} |")
    rows = classifier.describe(paper)
    for _ in range(4):  # fills the baselines' window
        classifier.process(paper, rows)
    spent = microseconds(lambda: (classifier.process(paper, rows), classifier.scores(), classifier.state()), 1000)
    print(f"| client: score, learn, and save {len(classifier.state()):,} bytes, 1,000 at once | | {spent:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=8000, help="of each simulated stream")
    parser.add_argument("--model", type=read_model, help="in the place of the shipped one")
    options = parser.parse_args()
    print(HEADER, "|---" * 7 + "|", sep="\n")
    for name in PPC:
        report_row(name, read_decoded(DATA / f"ppc/{name}.parquet"), options.model)
    for name, simulator in streams():
        report_row(name, decoded(simulator.sample(options.events), simulator.geometry), options.model)
    report_one_class(options.model)
    report_speed(options.model)


if __name__ == "__main__":
    main()
