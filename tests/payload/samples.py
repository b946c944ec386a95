import hashlib

import numpy as np

from qstream.events.batch import EventBatch, Status
from qstream.events.geometry import icecube_like
from qstream.events.sensors import merge_sensors


def batch_of(events):
    """From a list of (x, y, z, charge, time) for each event."""
    columns = np.array([s for event in events for s in event], float).reshape(-1, 5).T
    batch = EventBatch.build("test", range(len(events)), [len(e) for e in events], *columns)
    return batch.mark(batch.sizes == 0, Status.EMPTY, None)


def fixed_events():
    return merge_sensors(fixed_hits())


def fixed_hits():
    """Events of every kind that owe nothing to a random generator, so that their bits can be pinned."""
    positions, events = icecube_like().positions, []
    for event in range(24):
        hits = []
        for hit in range(event * event // 3):
            x, y, z = positions[(event * 397 + hit * hit % 23 + 60 * (hit % 3)) % len(positions)]
            x += (hit % 7 == 3) * (event % 4 == 1) * (0.003 + event % 8 // 4)
            charge = 1 + (event % 3 == 2) * (hit % 5) / 8
            time = hit * hit % 997 * (1 if event % 2 else 1.25) + (event % 5 == 0) * 2.0 ** (2 * event + 5)
            hits.append((x, y, z, charge, time))
        events.append(hits)
    return batch_of([*events, [(1e12, 0, 0, 1, 5), (0, 0, 0, 2, 7)]])


def digest_of(bits, lengths):
    return hashlib.sha256(bits.tobytes() + lengths.astype("<i8").tobytes()).hexdigest()[:16]


def multi_pmt_noise(rng, modules, events, hits):
    """Unmerged single hits on modules of 31 PMTs, and all the PMTs' positions, to the millimetre."""
    pmts = rng.normal(size=(31, 3))
    pmts *= 0.2 / np.linalg.norm(pmts, axis=1)[:, None]
    strings = np.repeat(rng.uniform(-200, 200, (-(-modules // 18), 2)), 18, axis=0)[:modules]
    centres = np.column_stack([strings, 9.0 * (np.arange(modules) % 18)])
    positions = (centres[:, None] + pmts).reshape(-1, 3).round(3)
    where, time = rng.choice(positions, events * hits), rng.uniform(5e7, 5e7 + 4096, events * hits)
    return EventBatch.build("test", range(events), [hits] * events, *where.T, None, time), positions
