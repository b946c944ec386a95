"""Opening a run's backend and its readout, with what earlier attempts or a probe have learnt about the chip."""

import logging

from qstream.concurrency import in_thread
from qstream.jobs.earlier_bills import starting_bills
from qstream.jobs.tariff import Prices
from qstream.notices import Notices
from qstream.pipeline.attempt import Attempt
from qstream.quantum.backend import Backend, Hardware
from qstream.quantum.backends import backend_for
from qstream.readout.base import Readout
from qstream.readout.choice import open_readout
from qstream.record.learnt import load_learnt, recall, start_from
from qstream.settings import Settings
from qstream.storage.damage import Damaged


async def open_machine(attempt: Attempt, settings: Settings, notices: Notices) -> tuple[Backend, Readout]:
    """The backend that the `settings` name, which the `attempt` closes, and its readout. Warnings go to `notices`."""
    backend = await in_thread(backend_for, settings, notices.add)
    if isinstance(backend, Hardware):
        attempt.push_async_callback(in_thread, backend.close)
    readout = await in_thread(_readout_for, backend, attempt, settings, notices)
    if isinstance(backend, Hardware) and backend.billed:
        logging.getLogger("qstream").info(
            "Billing %s, for at most %g QPU seconds", backend.instance, settings.max_qpu_seconds
        )
    return backend, readout


def _readout_for(backend: Backend, attempt: Attempt, settings: Settings, notices: Notices) -> Readout:
    if not backend.billed and (bills := starting_bills(settings)):  # A paid run adds its own bills to these.
        backend.tariff = Prices(backend.tariff, bills).tariff
    readout = open_readout(attempt.call.settings["readout"], backend, settings.shots)
    if settings.start_from and (warning := start_from(settings.start_from, backend, readout)):
        notices.add("start from", warning)
    try:
        recall(load_learnt(attempt.folder.path) if attempt.folder.in_use() else [], backend, readout)
    except Damaged as damage:  # No event depends on it.
        logging.getLogger("qstream").warning("%s. The error rates are learnt anew", damage.finding)
    return readout
