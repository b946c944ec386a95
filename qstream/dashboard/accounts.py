"""What a run costs: in qubits, in classical bits and in QPUs."""

from typing import NamedTuple

from qstream.snapshot import Snapshot, run_seconds


class Account(NamedTuple):
    title: str
    kind: str
    amount: int
    unit: str


def accounts(snapshot: Snapshot) -> list[Account]:
    """The payload, everything that it took to hold and read it, and an ordinary file for scale."""
    totals, qubits_per_state = snapshot["totals"], snapshot["qubits_per_state"]
    contexts = "the contexts, which are fixed" if snapshot["contexts"] == "fixed" else "the states’ contexts"
    told = {contexts: totals["context_bits"], "the events’ lengths": totals["length_bits"]}
    if totals["count_bits"] or not totals["frames"]:  # Format 1 did not count these, and 0 would be untrue.
        told |= {"the numbers of states": totals["count_bits"], "the sensors": totals["geometry_bits"]}
    return [
        Account("Payload", "payload", totals["payload_bits"], "bits"),
        Account("One copy of each state", "quantum", totals["qubits"], "qubits"),
        Account("All copies, with parity and retries", "quantum", totals["shots"] * qubits_per_state, "qubits"),
        *(Account(f"Classical: {what}", "classical", bits, "bits") for what, bits in told.items()),
        Account("Same events as zstd Parquet", "file", totals["parquet_bits"], "bits"),
    ]


def busy_qpus(snapshot: Snapshot, flowing: bool) -> float | None:
    """The QPU seconds that the run uses per second. None until there is QPU time.

    A flowing simulation gives its present rate. Bills come late and are corrected, so of those it is the mean.
    """
    qpu_seconds, run_s = snapshot["totals"]["qpu_seconds"], run_seconds(snapshot)
    if not (qpu_seconds and run_s):
        return None
    return snapshot.get("qpu_rate") if flowing and not snapshot["billed"] else qpu_seconds / run_s


def qpu_seconds_per_event(snapshot: Snapshot, flowing: bool) -> float | None:
    """The QPU seconds per ok event. While the run flows, the copies that are not stored yet are left out."""
    totals, measured = snapshot["totals"], snapshot["progress"]["measured_copies"]
    stored_share = totals["shots"] / measured if flowing and measured > totals["shots"] else 1.0
    return stored_share * totals["qpu_seconds"] / ok if (ok := totals["events"].get("ok")) else None
