"""The paper's layout: up to 20 sensors of five 32-bit floats, zero-padded to one 8-qubit frame per event.

The floats are r, polar angle, azimuth, charge and time, about the charge-weighted centre. The paper drops that centre.
Here it takes the frame's 48 spare bits, rounded to a quarter metre, so that events return in the input's coordinates.
"""

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import HIT_FIELDS, EventBatch, Status
from qstream.payload.records import Bits, Integers

MAX_SENSORS = 20
CENTRE_STEPS_PER_METRE = 4
_RECORD = np.dtype([("sensors", ">f4", (MAX_SENSORS, 5)), ("centre", ">i2", 3)])
EVENT_BITS = 8 * _RECORD.itemsize


class PaperLayout:
    """`pack` and `unpack` are as in `CompactLayout`, but `first_time` has no room and comes back as None."""

    name, sensors, given, geometry_bits = "paper", None, False, 0

    def pack(self, events: EventBatch) -> tuple[EventBatch, Bits, Integers]:
        """The merged events with those that do not fit rejected, their bits end to end, and the length of each."""
        events = _reject(
            events,
            events.sizes > MAX_SENSORS,
            f"more than {MAX_SENSORS} sensors do not fit the paper payload: use --selection paper or --payload compact",
        )
        with np.errstate(all="ignore"):  # what overflows fails the comparison, and is rejected
            original, (returned, present) = _values(events), _from_records(_to_records(events))
            returned = returned[:, np.arange(MAX_SENSORS) < events.sizes[:, None]]
            error = np.abs(returned - original)
            whole = original[3] == np.rint(original[3])
            precise = (np.linalg.norm(error[:3], axis=0) <= 0.01) & (error[4] <= 0.5)
            precise &= error[3] <= np.where(whole, 0, 0.005 * original[3])
        lossy = np.bincount(events.owner[~precise], minlength=len(events)) > 0
        events = _reject(
            events,
            lossy | (present.sum(axis=1) != events.sizes),
            "a position, time or charge is beyond the paper payload's 32-bit floats: use --payload compact",
        )
        return events, np.unpackbits(_to_records(events)[events.ok].view(np.uint8)), events.ok * np.int64(EVENT_BITS)

    def unpack(self, events: EventBatch, bits: Bits, lengths: Integers) -> EventBatch:
        """Give the `OK` `events` the sensors in `bits`, whatever floats those are. `lengths` has each event's bits."""
        records = np.zeros(len(events), _RECORD)
        records[lengths > 0] = np.packbits(bits).view(_RECORD)
        with np.errstate(all="ignore"):
            values, present = _from_records(records)
        present &= events.ok[:, None]
        return events.with_entries(present.sum(axis=1), values[:, present])


def stored_polar_angles(bits: Bits) -> NDArray[np.float64]:
    """The polar-angle floats in these `bits`, whatever they are: radians, shape (events, 20)."""
    with np.errstate(invalid="ignore"):
        return np.packbits(bits).view(_RECORD)["sensors"][:, :, 1].astype(np.float64)


def _reject(events: EventBatch, mask: NDArray[np.bool_], reason: str) -> EventBatch:
    places = zip(events.source[mask], events.event_id[mask])
    return events.mark(mask, Status.REJECTED, [f"{source}, event {number}: {reason}" for source, number in places])


def _values(events: EventBatch) -> NDArray[np.float64]:
    return np.stack([getattr(events, name) for name in HIT_FIELDS])


def _to_records(events: EventBatch) -> NDArray[np.void]:
    owner, position = events.owner, _values(events)[:3]
    total = np.bincount(owner, events.charge, len(events))
    moments = np.stack([np.bincount(owner, events.charge * axis, len(events)) for axis in position], axis=1)
    centre = np.nan_to_num(moments / np.where(total > 0, total, 1)[:, None])
    records = np.zeros(len(events), _RECORD)
    # Offsets are taken from the centre as stored, so rounding or limiting it loses nothing.
    records["centre"] = np.clip(np.rint(centre * CENTRE_STEPS_PER_METRE), -(2**15), 2**15 - 1)
    x, y, z = position - records["centre"][owner].T / CENTRE_STEPS_PER_METRE
    across = np.hypot(x, y)
    floats = [np.hypot(across, z), np.arctan2(across, z), np.arctan2(y, x), events.charge, events.time]
    records["sensors"][owner, np.arange(len(owner)) - events.offsets[owner]] = np.stack(floats, axis=1)
    return records


def _from_records(records: NDArray[np.void]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Values of shape (5, events, 20), and which places hold a sensor rather than padding."""
    floats = records["sensors"].astype(np.float64)
    r, polar, azimuth, charge, time = np.moveaxis(floats, 2, 0)
    offset = r * np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    position = offset + records["centre"].T[:, :, None] / CENTRE_STEPS_PER_METRE
    return np.stack([*position, charge, time]), (floats != 0).any(axis=2)
