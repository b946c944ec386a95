"""What should come back for some hits, and how far the stored values lie from that. All of it is plain NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qstream.events.batch import ID_FIELDS, EventBatch

POSITION_M, TIME_NS, CHARGE_SHARE = 0.01, 0.5, 0.005  # the tolerances that qstream promises


@dataclass(frozen=True)
class Errors:
    """One quantity of each entry, which is a hit or a sensor's sum."""

    name: str
    stored: Any
    wanted: Any
    size: Any  # in m or ns, or as a share of the charge
    allowed: Any


def in_order(hits: EventBatch) -> EventBatch:
    """The `hits` of each event by position and then by time, which is the order that a run promises."""
    order = np.lexsort((hits.time, hits.z, hits.y, hits.x, hits.owner))
    columns = (hits.x, hits.y, hits.z, hits.charge, hits.time, hits.earliest, hits.string, hits.module, hits.pmt)
    return hits.with_entries(hits.sizes, (None if values is None else values[order] for values in columns))


def summed(hits: EventBatch) -> tuple[EventBatch, Any]:
    """The sums of `hits` that are `in_order`, and for each sum whether all of its charges are whole."""
    keys = np.column_stack([hits.owner, hits.x, hits.y, hits.z])
    starts = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)][: len(keys)])
    counts = np.diff(starts, append=len(keys))
    charge, start = np.add.reduceat(hits.charge, starts), hits.time[starts]
    total = np.repeat(charge, counts)
    shares = np.divide(hits.charge, total, out=1 / np.repeat(counts, counts), where=total > 0)
    time = start + np.add.reduceat(shares * (hits.time - np.repeat(start, counts)), starts)
    first = np.minimum(np.minimum.reduceat(hits.earliest, starts), time)
    columns = (hits.x[starts], hits.y[starts], hits.z[starts], charge, time, first)
    sums = hits.with_entries(np.bincount(hits.owner[starts], minlength=len(hits)), columns)
    return sums, np.logical_and.reduceat(hits.charge == np.floor(hits.charge), starts) & (charge < 2**53)


def errors(stored: EventBatch, wanted: EventBatch, whole: Any, exact_positions: bool) -> Iterator[Errors]:
    """The errors of the `stored` entries against as many `wanted` ones. Charges that are `whole` must be exact."""
    at, origin = (np.column_stack([events.x, events.y, events.z]) for events in (stored, wanted))
    yield Errors("position", at, origin, np.hypot.reduce(at - origin, axis=1), 0 if exact_positions else POSITION_M)
    # Beyond about 10^15 ns, a mean that is worked out in another order differs by more than the tolerance.
    allowed = np.maximum(TIME_NS, 4 * np.spacing(np.abs(wanted.time)))
    yield Errors("time", stored.time, wanted.time, np.abs(stored.time - wanted.time), allowed)
    if stored.first_time is not None:
        size = np.abs(stored.first_time - wanted.earliest)
        yield Errors("first_time", stored.first_time, wanted.earliest, size, allowed)
    size = np.abs(stored.charge - wanted.charge) / np.where(wanted.charge > 0, wanted.charge, 1)
    yield Errors("charge", stored.charge, wanted.charge, size, np.where(whole, 0, CHARGE_SHARE))


def id_errors(stored: EventBatch, wanted: EventBatch, may_add: bool) -> Iterator[Errors]:
    """Which `stored` hits have other ids than the `wanted` ones. With `may_add`, a geometry may have given more."""
    for name in ID_FIELDS:
        own, given = stored.ids(name), wanted.ids(name)
        yield Errors(name, own, given, np.where(np.isnan(given), ~np.isnan(own) & (not may_add), own != given), 0)
