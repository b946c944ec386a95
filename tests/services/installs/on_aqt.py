"""Replays events.jsonl on the noisy offline simulator of Alpine Quantum Technologies, whose gates are r, rz and rxx."""

from qiskit_aqt_provider import AQTProvider

import qstream

qstream.replay("events.jsonl", backend=AQTProvider().offline.noisy(), workers=1, worker_timeout=600, out="run")
