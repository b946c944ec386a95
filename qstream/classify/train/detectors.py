"""The many detectors that the shipped model is trained on. None is a real one, and no public event is among them."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from qstream.classify.sensors import Floats
from qstream.events.batch import EventBatch
from qstream.events.geometry import Geometry, icecube_like
from qstream.events.sensors import merge_sensors
from qstream.events.simulator import Flux, Medium, Simulator
from qstream.events.simulator.optics import ICE, SOUTH_POLE
from qstream.events.simulator.volume import Cylinder

SEED = 1 << 40  # far from any that a user would choose, so that no run meets the events trained on
EVENTS_PER_CLASS = 200  # the events per class from each detector
SEA_NOISE_HZ, SEA_PMTS = 217_000, 31  # a module's noise rate and its number of PMTs
NO_LIGHT_NS = 1e9


class Family(NamedTuple):
    """Detectors of a kind. Each range is drawn from evenly in its logarithm."""

    name: str
    share: int
    medium: str = "ice"
    spacing_m: tuple[float, float] | None = None  # between strings; None for the default geometry
    strings: tuple[int, int] = (20, 120)
    sea_noise: bool = False
    pmt_chance: float = 0.0  # the chance that its modules' PMTs are told apart


FAMILIES = (
    Family("paper", 4),
    Family("default", 2),
    Family("sparse ice", 3),
    Family("dense core", 3),
    Family("other ice", 1, "ice", (20, 250), (5, 120)),
    Family("dense water", 3, "water", (11, 35), pmt_chance=0.15),
    Family("small water", 3, "water", (11, 35), (2, 14), pmt_chance=0.15),
    Family("sparse water", 4, "water", (50, 140), (6, 120), pmt_chance=0.15),
    Family("dense sea", 2, "water", (11, 30), (30, 115), sea_noise=True, pmt_chance=0.4),
    Family("small sea", 4, "water", (14, 30), (4, 20), sea_noise=True, pmt_chance=0.8),
    Family("sparse sea", 2, "water", (55, 110), (20, 115), sea_noise=True, pmt_chance=0.25),
)


class Sample(NamedTuple):
    family: Family
    events: EventBatch  # merged, with as many tracks as cascades, so that a detector's look says nothing of the label
    first_light: Floats  # for each sensor, the time of its first hit that is no noise, or `NO_LIGHT_NS`


def samples(seed: int = SEED) -> Iterator[Sample]:
    """One random detector after another, without end."""
    turns = sorted((turn / family.share, family.name, family) for family in FAMILIES for turn in range(family.share))
    for index, (_, _, family) in enumerate(cycle(turns)):
        rng = np.random.default_rng([seed, index])
        settings = _settings(rng, family)
        events, first_light = _both_classes(Simulator(seed + index, **settings))
        if "pmts" in settings and rng.random() < 0.8:  # a small PMT's electronics make one hit of photons this close
            events = replace(events, time=np.where(events.time - events.earliest < 15, events.earliest, events.time))
        if family.name not in ("paper", "default") and rng.random() < 0.35:  # a photon's charge is known to about 35%
            events = replace(events, charge=rng.gamma(events.charge / 0.35**2, 0.35**2))
        if rng.random() < 0.08:  # as under the paper's payload
            first_light = np.where(first_light < NO_LIGHT_NS, events.time, NO_LIGHT_NS)
            events = replace(events, first_time=events.time)
        time, first_time = np.round(2 * events.time) / 2, np.round(2 * events.earliest) / 2
        yield Sample(family, replace(events, time=time, first_time=first_time), first_light)


def one_class_each(simulator: Simulator) -> tuple[Simulator, Simulator]:
    """The same simulator for cascades alone, and for tracks alone."""
    cascades, tracks = copy(simulator), copy(simulator)
    cascades.flux = replace(simulator.flux, muon_share=0)
    tracks.flux = replace(simulator.flux, muon_share=1, neutral_share=0)
    return cascades, tracks


def _both_classes(simulator: Simulator) -> tuple[EventBatch, Floats]:
    batches, first_lights = [], []
    for one_class in one_class_each(simulator):
        wanted = EVENTS_PER_CLASS
        for hits, is_noise in one_class.events_with_noise_flags():
            hits = hits.slice(0, wanted)
            batches.append(lit := merge_sensors(hits))
            if (is_noise := is_noise[: len(hits.time)]).any():
                lit = merge_sensors(replace(hits, first_time=np.where(is_noise, NO_LIGHT_NS, hits.time)))
            first_lights.append(lit.earliest)
            if not (wanted := wanted - len(hits)):
                break
    return EventBatch.concat(batches), np.concatenate(first_lights)


def _settings(rng: np.random.Generator, family: Family) -> dict[str, Any]:
    if family.name == "paper":
        return {"selection": "paper", "noise_hz": rng.choice([0, rng.uniform(0, 150)], p=[0.8, 0.2])}
    if family.name == "default":
        return {"noise_hz": rng.choice([0, rng.uniform(0, 1000)], p=[0.65, 0.35])}
    if family.spacing_m:
        spacing = _between(rng, *family.spacing_m)
        geometry = _geometry(rng, spacing, round(_between(rng, *family.strings)), family.medium)
    else:
        spacing, geometry = 25.0 if family.name == "dense core" else 125.0, icecube_like()
    water = family.medium == "water"
    lowest = spacing * _between(rng, 0.2, 3 if family.strings[1] <= 20 else 1.5)  # denser arrays see lower energies
    highest = min(lowest * _between(rng, 8, 150), 3 * spacing**2) * (10 if rng.random() < 0.06 else 1)
    settings: dict[str, Any] = {
        "geometry": geometry,
        "flux": Flux(lowest, highest, index=rng.uniform(0.9, 1.5), neutral_share=rng.uniform(0.1, 0.6)),
        "medium": _water(rng) if water else _ice(rng, layered=not family.spacing_m),
        "efficiency": _between(rng, 1.3, 4.5) if water else _between(rng, 0.6, 2.5),
        "margin_m": min(60 + 1.5 * spacing, 300),
        "min_modules": int(rng.integers(5, 20 if spacing < 50 else 10) if family.sea_noise else rng.integers(2, 8)),
    }
    if family.name == "dense core":
        centre = geometry.positions[-480:].mean(axis=0) * [1, 1, 0] - [0, 0, 2280]
        settings |= {"vertex_volume": Cylinder(centre, rng.uniform(80, 200), rng.uniform(150, 220)), "margin_m": 100}
    elif rng.random() < (0.4 if family.name == "small sea" else 0.65):  # starting events; else muons also enter
        beside = rng.uniform(5, 50) if family.strings[1] <= 20 else rng.uniform(0, 0.6) * spacing
        settings["vertex_volume"] = Cylinder.around(geometry.positions, beside)
    if rng.random() < family.pmt_chance:
        settings |= {"pmts": SEA_PMTS, "efficiency": settings["efficiency"] / 2.5}
    if family.sea_noise:
        settings["noise_hz"] = SEA_NOISE_HZ * _between(rng, 0.6, 1.3) / settings.get("pmts", 1)
        settings["noise_window_ns"] = rng.uniform(400, 1500), rng.uniform(900, 1800) + 4 * spacing
    elif rng.random() < 0.2:
        settings["noise_hz"] = _between(rng, 1, 60) / (len(geometry) * settings.get("pmts", 1) * 1e-5)
    return settings


def _geometry(rng: np.random.Generator, spacing: float, count: int, medium: str) -> Geometry:
    """Strings on a sunflower's spiral, about `spacing` apart."""
    strings = np.arange(count)
    radii, angles = 0.57 * spacing * np.sqrt(strings + 0.5), strings * np.pi * (3 - np.sqrt(5))
    if medium == "water":
        heights = np.arange(rng.integers(16, 26)) * min(spacing * _between(rng, 0.3, 0.75), 45)
    else:
        heights = np.arange(rng.integers(20, 61)) * _between(rng, 0.7, 2) * np.sqrt(spacing)
    x, y = (np.repeat(radii * wave(angles), len(heights)) for wave in (np.cos, np.sin))
    return Geometry(np.column_stack([x, y, np.tile(heights, count)]), medium=medium)


def _water(rng: np.random.Generator) -> Medium:
    scatterers = "sea" if rng.random() < 0.5 else "dust"
    return Medium(
        _between(rng, 110, 320), _between(rng, 35, 75), scatterers=scatterers, group_index=rng.uniform(1.35, 1.39)
    )


def _ice(rng: np.random.Generator, layered: bool) -> Medium:
    medium = SOUTH_POLE if layered else ICE
    return replace(medium, scattering_m=_between(rng, 24, 48), absorption_m=_between(rng, 75, 140))


def _between(rng: np.random.Generator, lowest: float, highest: float) -> float:
    return float(lowest * (highest / lowest) ** rng.random())
