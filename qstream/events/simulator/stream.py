"""The simulator as an endless, repeatable stream of events."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, pairwise

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import EventBatch, offsets_of
from qstream.events.geometry import Geometry, icecube_like
from qstream.events.selection import PAPER_MAX_SENSORS, PAPER_MIN_PHOTONS, check_selection, select
from qstream.events.sensors import merge_sensors
from qstream.events.simulator import counting
from qstream.events.simulator.detector import build_detector
from qstream.events.simulator.emission import particles_of
from qstream.events.simulator.interactions import Flux, Truth, labels_of, require_between
from qstream.events.simulator.modules import find_modules
from qstream.events.simulator.optics import SENSOR_AREA_M2, Medium, medium_of
from qstream.events.simulator.photons import draw_photons
from qstream.events.simulator.transport import build_transport
from qstream.events.simulator.volume import Cylinder

SOURCE = "sim"
BLOCK_EVENTS = 256  # each block has its own seed, so any event is at most one block's work away
BATCH_HITS = 100_000  # a batch ends with the event that reaches this
EVENT_HITS = 1_000_000  # brighter events are dimmed to about this, evenly
DRAWN_AT_ONCE = 8192
MAX_FAILURES = 1_000_000  # the most neutrinos in a row that may fail the selection
MARGINS_M = {"ice": 300.0, "water": 200.0}
NOISE_WINDOW_NS = (2_000.0, 8_000.0)
PAIRS_PER_SINGLE = {"ice": 0.0, "water": 700 / 217_000}  # the rates in Hz of a KM3NeT module


class Simulator:
    """Photon hits of neutrino events that pass `selection`. Event k depends only on these settings and k.

    Args:
        seed: A whole number, 0 or more.
        geometry: By default an array like IceCube. Sensors within 0.5 m of each other are the PMTs of one module.
        selection: "none", or "paper" for at least 20 photons in at most 20 sensors, noise included.
        noise_hz: Each sensor's rate of random hits. In water, modules also see pairs of hits, as from ⁴⁰K.
        flux: The neutrinos' energies and kinds.
        neutral_current: False leaves charged currents only, as in the paper.
        medium: By default the geometry's.
        efficiency: A factor on each sensor's area.
        margin_m: Light is made in a cylinder that reaches this far beyond the sensors. By default the medium decides.
        vertex_volume: If given, neutrinos interact only in this cylinder, as for a sample of starting events.
        pmts: Above 1, each of the geometry's modules gets this many small PMTs, and each of those is a sensor.
        min_modules: How many modules an event's own light must reach.
        noise_window_ns: How long before and after an event's first light there is noise, however long it lasts.
    """

    def __init__(
        self,
        seed: int = 0,
        geometry: Geometry | None = None,
        selection: str = "none",
        noise_hz: float = 0.0,
        *,
        flux: Flux | None = None,
        neutral_current: bool = True,
        medium: Medium | None = None,
        efficiency: float = 1.0,
        margin_m: float | None = None,
        vertex_volume: Cylinder | None = None,
        pmts: int = 1,
        min_modules: int = 1,
        noise_window_ns: tuple[float, float] = NOISE_WINDOW_NS,
    ) -> None:
        check_selection(selection)
        self.seed, self.selection, self.noise_hz = _whole("seed", seed), selection, noise_hz
        self.geometry = icecube_like() if geometry is None else geometry
        self.flux, self.medium = flux or Flux(), medium or medium_of(self.geometry)
        if not neutral_current:  # as in the paper
            self.flux = replace(self.flux, neutral_share=0)
        if vertex_volume is not None:
            self.flux = replace(self.flux, entering_muons=False)
        margin_m = MARGINS_M[self.geometry.medium] if margin_m is None else margin_m
        require_between("noise_hz", noise_hz, 0, 1e6)
        require_between("efficiency", efficiency, 0.01, 10)
        require_between("margin_m", margin_m, 1, 5000)
        require_between("pmts", _whole("pmts", pmts), 1, 64)
        require_between("largest sensor coordinate", np.abs(self.geometry.positions).max(), 0, 1e9)
        before_ns, after_ns = map(float, noise_window_ns)
        for side in (before_ns, after_ns):
            require_between("noise_window_ns", side, 0, 1e5)

        self.volume = Cylinder.around(self.geometry.positions, margin_m)
        self._vertex_volume = self.volume if vertex_volume is None else vertex_volume
        self._transport = build_transport(self.medium.scatterers, self.medium.absorption_ratio)
        self._detector, self._modules = build_detector(
            find_modules(self.geometry.positions, pmts),
            self.medium, self._transport, self.volume, efficiency * SENSOR_AREA_M2,
        )  # fmt: skip
        modules = len(self._modules.centres)
        require_between("min_modules", _whole("min_modules", min_modules), 1, modules)
        fewest, most = (PAPER_MIN_PHOTONS, PAPER_MAX_SENSORS) if selection == "paper" else (1, modules)
        singles = noise_hz * 1e-9 * (before_ns + after_ns) * len(self._modules.pmts)
        pairs = singles * PAIRS_PER_SINGLE[self.geometry.medium]
        self._trigger = counting.Trigger(fewest, int(min_modules), most, singles, pairs, before_ns, after_ns)

    def events(self, start: int = 0) -> Iterator[EventBatch]:
        """Events without end. Hits are in order of time, and each event's first is at 0.

        Args:
            start: The number of the first event.

        Returns:
            Batches with an entry for each photon.
        """
        return (batch for batch, _ in self.events_with_truth(start))

    def events_with_truth(self, start: int = 0) -> Iterator[tuple[EventBatch, Truth]]:
        """The batches of `events`, with what caused them.

        Args:
            start: The number of the first event.

        Returns:
            Pairs of a batch and a row of `interactions.TRUTH` for each of its events.
        """
        for block in count(_whole("start", start) // BLOCK_EVENTS):
            for batch, truth, _ in self._block(block):
                skipped = max(0, start - int(batch.event_id[0]))
                if skipped < len(batch):
                    yield batch.slice(skipped, len(batch)), truth[skipped:]

    def events_with_noise_flags(self) -> Iterator[tuple[EventBatch, NDArray[np.bool_]]]:
        """The batches of `events`, with the truth about which hits are noise.

        Returns:
            Pairs of a batch and, for each of its hits, whether it is noise.
        """
        return ((batch, is_noise) for block in count() for batch, _, is_noise in self._block(block))

    def sample(self, size: int, start: int = 0, merged: bool = True) -> EventBatch:
        """Some events at once.

        Args:
            size: The number of events.
            start: The number of the first event.
            merged: False gives an entry for each photon, at far more memory.

        Returns:
            One batch with an entry for each sensor.
        """
        batches, stream, found = [], self.events(start), 0
        while found < max(_whole("size", size), 1):
            batch = next(stream)
            batches.append(merge_sensors(batch) if merged else batch)
            found += len(batch)
        return EventBatch.concat(batches).slice(0, size)

    def observe(self, truth: Truth) -> Iterator[EventBatch]:
        """The light of given interactions.

        Args:
            truth: Rows of `interactions.TRUTH`.

        Returns:
            Batches of the events that pass, numbered by row, with times in ns from the interaction.
        """
        return (batch for batch, _ in self._observe(np.random.default_rng(self.seed), truth, len(truth)))

    def _block(self, block: int) -> Iterator[tuple[EventBatch, Truth, NDArray[np.bool_]]]:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(block,)))
        next_id, stop, failures = block * BLOCK_EVENTS, (block + 1) * BLOCK_EVENTS, 0
        while next_id < stop:
            if failures >= MAX_FAILURES:
                raise InputError(
                    f"none of {failures:,} simulated neutrinos gave hits that pass the selection {self.selection!r}, "
                    f"with {len(self.geometry):,} sensors in a volume {2 * self.volume.radius:,.0f} m wide and noise "
                    f"of {self.noise_hz:g} Hz. Check that the geometry is in metres, or loosen the selection"
                )
            truth = self.flux.draw(rng, DRAWN_AT_ONCE, self._vertex_volume)
            failures += DRAWN_AT_ONCE
            for batch, is_noise in self._observe(rng, truth, stop - next_id):
                # The time of the interaction is truth: it would tell how far a muon had come.
                time = batch.time - np.repeat(batch.time[batch.offsets[:-1]], batch.sizes)
                numbered = replace(batch, event_id=next_id + np.arange(len(batch)), time=time)
                yield numbered, truth[batch.event_id], is_noise
                next_id, failures = next_id + len(batch), 0

    def _observe(
        self, rng: np.random.Generator, truth: Truth, wanted: int
    ) -> Iterator[tuple[EventBatch, NDArray[np.bool_]]]:
        particles = particles_of(truth, self.volume)
        path_counts = np.empty(len(truth), np.int64)
        paths = np.empty((2 * BATCH_HITS, counting.PATH_COLUMNS))
        first = 0
        while first < len(truth) and wanted:
            before = rng.bit_generator.state
            tried, kept = counting.count_photons(
                rng, self._detector, self._trigger, particles[first:],
                wanted, BATCH_HITS, path_counts, paths,
            )  # fmt: skip
            if tried < 0:  # the same draws again, so that bright events are not lost
                rng.bit_generator.state, paths = before, np.empty((4 * len(paths), counting.PATH_COLUMNS))
                continue
            passed = np.flatnonzero(path_counts[:tried])
            if len(passed):
                rows = first + passed
                batch, is_noise = self._hits(rng, rows, labels_of(truth[rows]), path_counts[passed], paths[:kept])
                wanted -= len(batch)
                if len(batch):
                    yield batch, is_noise
            first += tried

    def _hits(
        self,
        rng: np.random.Generator,
        ids: NDArray[np.int64],
        labels: NDArray[np.int8],
        path_counts: NDArray[np.int64],
        paths: NDArray[np.float64],
    ) -> tuple[EventBatch, NDArray[np.bool_]]:
        totals = np.add.reduceat(paths[:, counting.PHOTONS], offsets_of(path_counts)[:-1])
        dimming = np.repeat(np.minimum(EVENT_HITS / totals, 1), path_counts)
        photons = np.ceil(paths[:, counting.PHOTONS] * dimming).astype(np.int64)
        offsets = offsets_of(photons)[offsets_of(path_counts)]
        time, sensors = np.empty(offsets[-1]), np.empty(offsets[-1], np.int64)
        draw_photons(
            rng, paths, photons, self._transport.detours, self._detector.group_index, self._modules, time, sensors
        )
        # Paths come in the order of a muon's steps, which hits must not show.
        order = np.concatenate([start + time[start:stop].argsort() for start, stop in pairwise(offsets)])
        x, y, z = self._modules.pmts[sensors[order]].T
        batch = EventBatch.build(SOURCE, ids, np.diff(offsets), x, y, z, None, time[order], labels)
        is_noise = np.repeat(paths[:, counting.EMITTER] == counting.NOISE, photons)[order]
        if self.selection != "none" and len(self._modules.pmts) > len(self._modules.centres):
            passed = select(merge_sensors(batch), self.selection).ok  # the kernel counted modules, not sensors
            return batch.take(passed), is_noise[passed[batch.owner]]
        return batch, is_noise


def _whole(name: str, value: int) -> int:
    if not isinstance(value, int | np.integer) or value < 0:
        raise InputError(f"the simulator's {name} is {value!r}: expected a whole number, 0 or more")
    return int(value)
