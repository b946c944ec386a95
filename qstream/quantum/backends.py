"""Open a backend by the name that the user gave."""

from typing import TYPE_CHECKING

from qstream.codec import check_qubits
from qstream.errors import InputError, import_extra
from qstream.quantum.backend import Hardware, SimulatedBackend

if TYPE_CHECKING:
    from qiskit.providers import BackendV2

DEFAULT_SNAPSHOT = "fake_fez"
NO_IDLE = ":no-idle"  # after a simulator's name, it leaves out the decay of waiting qubits
CHOICES = f"sim, sim:ideal, sim:fake_NAME or aer:fake_NAME (each also with {NO_IDLE}), ibm:NAME or ibm:least-busy"


def open_backend(
    spec: str, qubits: int, shots: int | None = None, rep_delay: float | None = None
) -> SimulatedBackend | Hardware:
    """Open a simulator, or log in to an IBM device.

    Args:
        spec: As `--backend` takes it, such as `sim`, `sim:fake_torino:no-idle` or `ibm:ibm_fez`.
        qubits: Of each state.
        shots: Of each state in a vote. None lets the calibration decide.
        rep_delay: The pause between shots in microseconds, or None for the device's default. On a simulator it
            changes only the modelled QPU time.

    Returns:
        The backend. Its `device` has the calibration and the patches.

    Raises:
        InputError: An argument is unknown or outside the device's range, or IBM refuses the account.
    """
    idle_decay = spec.startswith("ibm") or not spec.endswith(NO_IDLE)
    plain = spec if idle_decay else spec.removesuffix(NO_IDLE)
    kind, _, name = plain.partition(":")
    if plain != "sim" and not (name and kind in ("sim", "aer", "ibm")):
        raise InputError(f"Unknown --backend {spec!r}. Choose {CHOICES}.")
    check_qubits(qubits)
    if kind == "aer":
        import_extra("qiskit_aer", "aer", f"--backend {spec}")

    # Imported late: Qiskit takes a second to load, and a mistyped name should not wait for it.
    from qstream.quantum.device import Device
    from qstream.quantum.simulators import AerSimulator, StimSimulator

    if kind == "ibm":
        from qstream.quantum.ibm.hardware import IbmHardware

        return IbmHardware(name, qubits, shots, rep_delay)
    noisy = plain != "sim:ideal"
    snapshot = load_snapshot(name if name and noisy else DEFAULT_SNAPSHOT)
    device = Device(snapshot, qubits, noisy=noisy, idle_decay=idle_decay, rep_delay=rep_delay)
    return (StimSimulator if kind == "sim" else AerSimulator)(spec, device, shots)


def load_snapshot(name: str) -> "BackendV2":
    """A device's calibration as bundled with qiskit-ibm-runtime, by a name such as fake_fez."""
    from qiskit_ibm_runtime import fake_provider

    snapshots = {item.backend_name: item for item in vars(fake_provider).values() if hasattr(item, "backend_name")}
    snapshots.pop(None, None)
    if name not in snapshots:
        raise InputError(
            f"--backend names the unknown snapshot {name!r}. Choose {CHOICES}; "
            f"the snapshots are {', '.join(sorted(snapshots))}."
        )
    return snapshots[name]()
