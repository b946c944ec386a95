"""Which events enter the stream."""

from dataclasses import dataclass

import numpy as np

from qstream.errors import InputError
from qstream.events.batch import EventBatch, Status
from qstream.events.sensors import checked_sensors

SELECTIONS = ("none", "paper")
PAPER_MIN_PHOTONS = 20
PAPER_MAX_SENSORS = 20


@dataclass(frozen=True)
class Cuts:
    """A run's `--selection`, and the expression of its `--select`."""

    selection: str = "none"
    expression: str | None = None

    def apply(self, hits: EventBatch, pulses: bool = False) -> EventBatch:
        """The `hits` as `checked_sensors` gives them, with or without `pulses`. Events that fail are filtered."""
        events = select(checked_sensors(hits, pulses), self.selection)
        if self.expression is None:
            return events
        from qstream.events.evaluation import select_by  # Arrow is slow to load.

        return select_by(self.expression, events, hits)


def check_selection(selection: str) -> None:
    """Raise InputError unless `selection` is one of `SELECTIONS`."""
    if selection not in SELECTIONS:
        raise InputError(f"unknown selection {selection!r}: choose {' or '.join(SELECTIONS)}")


def select(batch: EventBatch, selection: str) -> EventBatch:
    """The merged `batch`, with the events that fail `selection` ("none" or "paper") marked as filtered.

    Photons are counted as the total charge.
    """
    check_selection(selection)
    if selection == "none":
        return batch
    sensors = batch.sizes
    photons = np.bincount(batch.owner, batch.charge, len(batch))
    # Fractional charges that add up to the threshold must not miss it by rounding.
    failed = batch.ok & ((sensors > PAPER_MAX_SENSORS) | (photons < PAPER_MIN_PHOTONS - 1e-9))
    reasons = [
        f"{count} sensors, and the paper's selection takes at most {PAPER_MAX_SENSORS}"
        if count > PAPER_MAX_SENSORS
        else f"{light:g} photons, and the paper's selection takes at least {PAPER_MIN_PHOTONS}"
        for count, light in zip(sensors[failed].tolist(), photons[failed].tolist())
    ]
    return batch.mark(failed, Status.FILTERED, reasons)
