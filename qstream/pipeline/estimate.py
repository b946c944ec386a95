"""What a replay would cost on hardware. Nothing is submitted or stored."""

import math
import threading
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qstream.archive.feed import ArchiveFeed
from qstream.codec import EFFORTS, check_qubits, frame_bits, typical_frame
from qstream.errors import InputError
from qstream.events.geometry import Geometry
from qstream.feeds.base import Feed
from qstream.groups import Contents, Position
from qstream.jobs.earlier_bills import read_bills, starting_bills
from qstream.jobs.tariff import DOLLARS_PER_MINUTE, EXPENSIVE_ROW_S, Prices
from qstream.payload import Layout
from qstream.pricing.cost import estimate_cost
from qstream.quantum.backend import Backend
from qstream.quantum.backends import backend_for
from qstream.readout.base import Readout
from qstream.readout.choice import open_readout
from qstream.readout.scheme import Scheme
from qstream.record.learnt import start_from
from qstream.settings import Settings
from qstream.snapshot import FORMAT_VERSION
from qstream.write.detector import choose_layout
from qstream.write.intake import Intake, Limits
from qstream.write.packing import GROUPS_PER_ARRIVAL, GroupSizes, pack_events, read_parts

_SAMPLE_CPU_S, _MOST_SAMPLED_FRAMES = 5.0, 100
_TRUSTED_GROWTH = 4  # A bill shows the price of a row for jobs up to this many times its size.


@dataclass
class _Survey:
    """What reading and packing the whole input has shown."""

    events: int = 0
    encoded_events: int = 0
    payload_bits: int = 0
    frames: int = 0
    framed_bits: int = 0  # the payload bits and their checksums
    groups: int = 0  # only those that hold any bits
    sampled_frames: int = 0
    states: int = 0

    def add(self, group: Contents, scheme: Scheme, bits: int) -> None:
        """The group's frames hold so many payload `bits`, of which some may be those of unwanted events."""
        self.events += len(group.events)
        self.encoded_events += int(group.events.ok.sum())
        self.payload_bits += int(group.lengths.sum())
        self.frames += scheme.frames_in(bits)
        self.framed_bits += scheme.framed_bits(bits)
        self.groups += bits > 0


def estimate_run(
    feed: Feed,
    geometry: Geometry | None,
    settings: Settings,
    price_per_minute: float = DOLLARS_PER_MINUTE,
    bills: Path | None = None,
) -> dict[str, Any]:
    """Price a replay. Files are read and packed, and their first frames encoded. An archive's states are counted.

    Args:
        feed: The input, which is open, unread and not live. It is closed here.
        geometry: The sensors that the user has named, if any.
        settings: The replay's settings.
        price_per_minute: The price of a minute of QPU time, in dollars.
        bills: The folder of an earlier run on hardware, whose bills then take the place of the modelled prices.

    Returns:
        The figures that `qstream estimate --json` prints. docs/reference/hardware.md lists them.
    """
    settings = feed.settings if isinstance(feed, ArchiveFeed) else settings
    with closing(feed):
        if not 0 <= price_per_minute < math.inf:
            raise InputError(f"--price-per-minute must be 0 or more, not {price_per_minute}")
        check_qubits(settings.qubits)
        settings.check_input()
        settings.check_backend()
        backend = backend_for(settings, feed.notices.add)
        readout = open_readout(settings.readout or settings.usual_readout, backend, settings.shots)
        timed = settings.paid or settings.own_simulator  # qstream knows no other provider's prices.
        if bills and not timed:
            raise InputError(f"--bills prices IBM's chips, and has no effect on {backend.name}: leave it out")
        billed = read_bills(bills, backend) if bills else starting_bills(settings)
        if settings.start_from and (warning := start_from(settings.start_from, backend, readout)):
            feed.notices.add("start from", warning)
        if isinstance(feed, ArchiveFeed):
            layout, survey = feed.layout(), _count(feed, Scheme.of(settings, FORMAT_VERSION))
        else:
            layout = choose_layout(settings, geometry, feed)
            survey = _survey(_groups(feed, layout, settings, readout, backend), settings)

    tariff, group_states = Prices(backend.tariff, billed).tariff, survey.states // max(survey.groups, 1)
    cost_of = partial(estimate_cost, readout, backend, group_states=group_states, job_entries=settings.batch_states)
    cost = cost_of(survey.states, tariff=tariff)

    def priced(seconds: float) -> dict[str, float | None]:
        figures = {"qpu_seconds": seconds, "price": seconds / 60 * price_per_minute}
        return {name: figure if timed else None for name, figure in figures.items()}

    def at_effort(effort: str) -> dict[str, float | None]:
        states_per_frame, cpu_s = typical_frame(settings.qubits, effort, settings.contexts)
        states = round(
            survey.states * states_per_frame / typical_frame(settings.qubits, settings.effort, settings.contexts)[0]
        )
        full_frames = survey.framed_bits / frame_bits(settings.qubits)
        seconds = cost.qpu_seconds if effort == settings.effort else cost_of(states, tariff=tariff).qpu_seconds
        return {"states": states, **priced(seconds), "cpu_seconds": full_frames * cpu_s}

    expensive_rows, job_rows = None, cost.rows / max(cost.jobs, 1)
    if timed and tariff.row_s < EXPENSIVE_ROW_S and not any(_TRUSTED_GROWTH * bill.rows >= job_rows for bill in billed):
        worse = cost_of(survey.states, tariff=replace(tariff, row_s=EXPENSIVE_ROW_S))
        expensive_rows = {"row_s": EXPENSIVE_ROW_S, **priced(worse.qpu_seconds), "budget_seconds": worse.budget_seconds}
    return {
        "device": backend.chip()["name"],
        "readout": readout.name,
        "hold_us": settings.hold,
        "decoupling": settings.decoupling,
        "effort": settings.effort,
        **{name: count for name, count in asdict(survey).items() if name not in ("groups", "framed_bits")},
        "geometry_bits": layout.geometry_bits,
        **asdict(cost),
        **priced(cost.qpu_seconds),
        "budget_seconds": cost.budget_seconds if timed else None,
        "price_per_minute": price_per_minute,
        "tariff": asdict(tariff) if timed else None,
        "bills": len(billed),
        "dear_rows": expensive_rows,
        "efforts": {effort: at_effort(effort) for effort in EFFORTS},
        "warnings": feed.notices.sentences(),
        "unreadable": feed.unreadable,
    }


def _count(archive: ArchiveFeed, scheme: Scheme) -> _Survey:
    survey = _Survey()
    for group in archive.groups():
        survey.add(group.contents, scheme, group.bits)
        survey.states += len(group.states.value)
    return replace(survey, sampled_frames=survey.frames)


def _groups(feed: Feed, layout: Layout, settings: Settings, readout: Readout, backend: Backend) -> Iterator[Contents]:
    """The groups of the input, cut as a replay would cut them."""
    entries = Prices(backend.tariff).first_rows(readout.shots) * backend.entries_per_row() if settings.paid else 0
    first_entries = min(entries, settings.batch_states or entries)
    sizes = GroupSizes.of(Scheme.of(settings, FORMAT_VERSION), readout.entries_per_state, first_entries)
    limits = Limits.of(replace(settings, rate=None), GROUPS_PER_ARRIVAL * sizes.full, math.inf)
    for arrival in Intake(feed, limits, Position(), threading.Event()).arrivals():
        hits, findings = read_parts(arrival.parts)
        feed.note(findings)
        yield from pack_events(hits, layout, settings, sizes)
        sizes = GroupSizes(sizes.full)


def _survey(groups: Iterator[Contents], settings: Settings) -> _Survey:
    """Count the `groups`, and encode a sample. If one frame takes long at this effort, `fast` is used and scaled."""
    typical, survey = partial(typical_frame, settings.qubits, contexts=settings.contexts), _Survey()
    effort = settings.effort if typical(settings.effort)[1] <= _SAMPLE_CPU_S else "fast"
    scheme = Scheme.of(replace(settings, effort=effort), FORMAT_VERSION)
    most_frames = min(max(int(_SAMPLE_CPU_S / typical(effort)[1]), 1), _MOST_SAMPLED_FRAMES * scheme.span_frames)
    sampled_bits = sampled_states = 0
    for group in groups:
        bits = int(group.lengths.sum())
        spans = math.ceil((most_frames - survey.sampled_frames) / scheme.span_frames)
        if (taken := min(bits, spans * scheme.capacity)) > 0:
            states = scheme.encode(np.unpackbits(group.payload, count=taken), survey.frames)
            survey.sampled_frames += len(states.counts)
            sampled_bits += scheme.framed_bits(taken)
            sampled_states += len(states.value)
        survey.add(group, scheme, bits)
    states_per_bit = sampled_states / max(sampled_bits, 1)
    states_per_bit *= typical(settings.effort)[0] / typical(effort)[0]
    survey.states = round(states_per_bit * survey.framed_bits)
    return survey
