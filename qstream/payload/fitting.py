"""Fits the models' starting weights to simulated detectors: `python -m qstream.payload.fitting FOLDER`.

The shipped `priors.npz` and `pulse_priors.npz` are part of the stored formats. Other weights make other bits, and so
need a new format.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from qstream.events.batch import EventBatch
from qstream.events.geometry import Geometry, icecube_like
from qstream.events.sensors import merge_sensors
from qstream.events.simulator import Simulator
from qstream.events.simulator.interactions import Flux
from qstream.events.simulator.optics import medium_of
from qstream.payload.coder import PRIOR_SHAPE
from qstream.payload.compact import CompactLayout
from qstream.payload.event_records import PRIOR_UNIT, write_events
from qstream.payload.pulse_records import write_pulses
from qstream.payload.pulses import PulseLayout
from qstream.payload.sensor_list import SensorList

DETECTORS, SENSORS_EACH = 120, 9_000
RATES = (0.02, 0.008, 0.003)  # the learning rate of each pass of gradient descent
_PIECE_SENSORS = 600
_MOST_EVENTS = 600

Example = Callable[[NDArray[np.int32], float], object]  # Writes a few events, moving these weights at this rate.


def _detectors(rng: Generator, detectors: int) -> Iterator[tuple[EventBatch, NDArray[np.float64], Geometry]]:
    """Hits of many detectors: ice and water, sparse and dense, with and without noise and PMTs.

    Each comes with the positions of its sensors, and with its modules.
    """
    for number in range(detectors):
        usual, spacing = number % 3 == 0, _spread(rng, 18, 140)
        geometry = (icecube_like() if number % 2 else _array(rng, 125, "ice")) if usual else _array(rng, spacing)
        medium, lowest = medium_of(geometry), spacing * _spread(rng, 0.2, 4)
        simulator = Simulator(
            int(rng.integers(2**31)),
            geometry,
            "paper" if rng.random() < (0.6 if usual else 0.1) else "none",
            flux=None if usual else Flux(lowest, lowest * _spread(rng, 10, 300), index=rng.uniform(1, 1.6)),
            medium=replace(medium, scattering_m=medium.scattering_m * _spread(rng, 0.7, 1.4 if usual else 3)),
            efficiency=_spread(rng, 0.5, 2.5),
            margin_m=None if usual else spacing * rng.uniform(0.3, 2),
        )
        hits, positions = _sample(simulator), geometry.positions
        if not usual:
            hits, positions = _as_measured(rng, hits, positions)
        yield hits, positions, geometry


def sum_examples(seed: int = 2024, detectors: int = DETECTORS) -> Iterator[Example]:
    """Summed events, with and without a known geometry."""
    rng = np.random.default_rng(seed)
    for number, (hits, positions, _) in enumerate(_detectors(rng, detectors)):
        events = merge_sensors(hits)
        events = events.slice(0, int(np.searchsorted(events.offsets, SENSORS_EACH)))
        if number % 7 == 6:
            positions = positions[rng.random(len(positions)) < 0.97]
        few = events.slice(0, max(1, len(events) // 4))
        for layout, chosen in ((CompactLayout(found=Geometry(positions)), events), (CompactLayout(), few)):
            for piece in _pieces(chosen):
                yield partial(write_events, layout.tabulate(piece)[0], layout.tree.nodes)


def pulse_examples(seed: int = 2025, detectors: int = DETECTORS) -> Iterator[Example]:
    """Events with their pulses: with and without ids and known sensors, and with positions in 64 and 32 bits."""
    for number, (hits, positions, modules) in enumerate(_detectors(np.random.default_rng(seed), detectors)):
        if number % 4 == 1:
            positions = positions.astype(np.float32).astype(np.float64)
            hits = replace(hits, **{axis: getattr(hits, axis).astype(np.float32).astype(float) for axis in "xyz"})
        pmts, strings = len(positions) // len(modules), np.unique(modules.positions[:, :2], axis=0, return_inverse=True)
        module, pmt = np.divmod(np.arange(len(positions)), pmts)
        ids: dict[str, Any] = {
            "string": strings[1].ravel()[module],
            "module": module % 60,
            "channel": pmt if pmts > 1 else None,
        }
        known = PulseLayout(SensorList.of(Geometry(positions, **(ids if number % 5 else {}))))
        events = known.named(merge_sensors(hits, pulses=True))
        events = events.slice(0, int(np.searchsorted(events.offsets, SENSORS_EACH)))
        for layout, chosen in ((known, events), (PulseLayout(), events.slice(0, max(1, len(events) // 4)))):
            for piece in _pieces(chosen):
                yield partial(write_pulses, *layout.tabulate(piece), layout.known.codes)


def fit(examples: Sequence[Example], rates: Sequence[float] = RATES) -> NDArray[np.int8]:
    """Stochastic gradient descent on the code's length, over the examples in random order. Returns int8 weights."""
    priors, rng = np.zeros(PRIOR_SHAPE, np.int32), np.random.default_rng(0)
    for rate in rates:
        for index in rng.permutation(len(examples)):
            examples[index](priors, rate)
    return np.clip(np.rint(priors / PRIOR_UNIT), -127, 127).astype(np.int8)


def _pieces(events: EventBatch) -> Iterator[EventBatch]:
    cuts = np.unique([*np.searchsorted(events.offsets, np.arange(0, len(events.x), _PIECE_SENSORS)), len(events)])
    return (events.slice(*span) for span in pairwise(cuts))


def _sample(simulator: Simulator) -> EventBatch:
    batches, sensors, events = [], 0, 0
    for batch in simulator.events():
        batches.append(batch.take(batch.sizes < 30_000))
        sensors, events = sensors + len(merge_sensors(batches[-1]).x), events + len(batch)
        if sensors >= SENSORS_EACH or events >= _MOST_EVENTS:
            break
    return EventBatch.concat(batches)


def _array(rng: Generator, spacing: float, medium: str | None = None) -> Geometry:
    """Strings on an uneven spiral; in some arrays each hangs at its own height."""
    strings, floors = np.arange(int(_spread(rng, 6, 130)) if medium is None else 80), int(rng.integers(18, 61))
    angles = strings * np.pi * (3 - np.sqrt(5))
    feet = 0.53 * spacing * np.sqrt(strings + 0.5) * np.stack([np.cos(angles), np.sin(angles), 0 * angles])
    feet += rng.normal(size=feet.shape) * [[0.1 * spacing], [0.1 * spacing], [rng.choice([0, 3])]]
    positions = np.repeat(feet.T + rng.normal(0, 300, 3), floors, axis=0)
    positions[:, 2] += np.tile(np.arange(floors), len(strings)) * _spread(rng, 0.6, 1.8) * 1.8 * np.sqrt(spacing)
    return Geometry(positions.round(2), medium=medium or ("water" if rng.random() < 0.7 else "ice"))


def _as_measured(
    rng: Generator, hits: EventBatch, modules: NDArray[np.float64]
) -> tuple[EventBatch, NDArray[np.float64]]:
    """Add what real data has, each at random: noise, modules of 31 PMTs, measured charges, a clock's offset."""
    noise = rng.poisson(rng.choice([0, _spread(rng, 1, 60), _spread(rng, 60, 1000)], p=[0.5, 0.3, 0.2]), len(hits))
    owner = np.concatenate([hits.owner, np.repeat(np.arange(len(hits)), noise)])
    where = np.vstack([np.column_stack([hits.x, hits.y, hits.z]), rng.choice(modules, noise.sum())])
    time = np.concatenate([hits.time, (rng.random(noise.sum()) - 0.3) * _spread(rng, 2000, 15_000)])
    charge = np.ones(len(time))
    if rng.random() < 0.25:
        pmts = rng.normal(size=(31, 3))
        pmts = (0.2 * pmts / np.linalg.norm(pmts, axis=1)[:, None]).round(3)
        where, modules = where + rng.choice(pmts, len(where)), (modules[:, None] + pmts).reshape(-1, 3)
    if rng.random() < 0.4:
        step = rng.choice([1e-6, 0.05, 0.11])
        charge = (np.floor(rng.gamma(1 / 0.35**2, 0.35**2, len(time)) / step) + 0.5) * step
    if rng.random() < 0.5:
        time += rng.random(len(hits))[owner] * _spread(rng, 1e3, 1e9)
    order = np.argsort(owner, kind="stable")
    columns = (*where[order].T, charge[order], time[order])
    return hits.with_entries(np.bincount(owner, minlength=len(hits)), columns), modules


def _spread(rng: Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


if __name__ == "__main__":
    for name, examples in (("priors", sum_examples), ("pulse_priors", pulse_examples)):
        np.savez_compressed(Path(sys.argv[1], f"{name}.npz"), weights=fit(list(examples())))
