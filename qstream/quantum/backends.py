"""Open a backend by the name, or from the object, that the user gave."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qstream.codec.sizes import MEASURED_QUBITS, check_qubits
from qstream.errors import InputError, import_extra
from qstream.quantum.backend import Hardware, SimulatedBackend
from qstream.quantum.calibration import Calibration
from qstream.quantum.device import Device, snapshot_calibration
from qstream.quantum.layout import Experiment
from qstream.quantum.simulators import AerSimulator, StimSimulator
from qstream.quantum.tiles import Noise, load_qiskit
from qstream.settings import Settings, backend_name

if TYPE_CHECKING:
    from qiskit.providers import BackendV2

DEFAULT_SNAPSHOT = "fake_fez"
NO_IDLE = ":no-idle"  # After a simulator's name, it leaves out the decay of qubits that wait for other qubits' gates.
CHOICES = (
    f"sim, sim:ideal, sim:fake_NAME, sim:FILE.json or aer:fake_NAME (each also with {NO_IDLE}), ibm:NAME, "
    "ibm:least-busy or files:DIR"
)


def open_backend(
    spec: "str | BackendV2",
    qubits: int,
    shots: int | None = None,
    rep_delay: float | None = None,
    *,
    hold: float = 0.0,
    decoupling: str = "none",
    side_by_side: int = 1,
    sampler: Any = None,
) -> SimulatedBackend | Hardware:
    """Open a simulator, log in to an IBM device, or get ready to use another machine.

    Args:
        spec: A name as `--backend` takes it, such as `sim`, `sim:chip.json` or `ibm:ibm_fez`, or a Qiskit `BackendV2`.
        qubits: The size of each state: an even number from 4 to 16.
        shots: The shots per state in a vote. With None, the calibration decides.
        rep_delay: The pause between shots in microseconds, or None for the device's default. On a simulator it
            changes only the modelled QPU time.
        hold: The wait between preparing and measuring, in microseconds.
        decoupling: The pulses that fill that wait: "none", "xx" or "xy4".
        side_by_side: How many states share a circuit of `files:DIR` or of a `BackendV2`.
        sampler: A `SamplerV2` that runs the circuits of a `BackendV2`, in the place of its `run` method.

    Returns:
        The backend. Its `device` has the calibration and the patches.

    Raises:
        InputError: An argument is unknown or outside the device's range, or IBM refuses the account.
    """
    name = backend_name(spec)
    kind, _, rest = name.partition(":")
    simulator = kind in ("sim", "aer")
    known = (name == "sim" or rest) and (simulator or kind in ("ibm", "files") or not isinstance(spec, str))
    if not known:
        raise InputError(f"Unknown --backend {spec!r}. Choose {CHOICES}. From Python it also takes a Qiskit BackendV2.")
    check_qubits(qubits, MEASURED_QUBITS)
    tile = partial(Device, qubits=qubits, experiment=Experiment("ghz", float(hold), decoupling), rep_delay=rep_delay)
    if kind == "files":
        from qstream.quantum.files import FolderBackend, unknown_chip

        return FolderBackend(name, Path(rest).expanduser(), tile(unknown_chip(qubits, side_by_side)), shots)
    if kind != "sim":
        load_qiskit()
    if simulator:
        return _open_simulator(name, tile, shots)
    if kind == "ibm":
        from qstream.quantum.ibm.hardware import IbmHardware

        return IbmHardware(rest, qubits, shots, tile)
    from qstream.quantum.qiskit_backend import QiskitBackend
    from qstream.quantum.targets import calibration_of

    if rep_delay is not None:
        raise InputError(
            "rep_delay has no effect on a Qiskit backend. Set it in the backend's or sampler's own options."
        )
    return QiskitBackend(name, (spec, sampler), tile(calibration_of(spec, qubits, side_by_side)), shots, side_by_side)


def backend_for(settings: Settings, warn: Callable[[str, str], None]) -> SimulatedBackend | Hardware:
    """Open the backend that a run's `settings` name. `warn` gets a key and a sentence for each assumption."""
    chosen = {name: getattr(settings, name) for name in ("hold", "decoupling", "side_by_side", "sampler")}
    backend = open_backend(settings.backend, settings.qubits, settings.shots, settings.rep_delay, **chosen)
    model = backend.device.model
    # On an outside machine, assumed error rates are only the readout's first guess. In a simulator they decide the
    # outcomes.
    if settings.own_simulator and model.assumed:
        warn(
            "assumed errors", f"{backend.name} gives no errors for {' or '.join(model.assumed)}, so typical ones apply"
        )
    if settings.own_simulator and settings.max_qpu_seconds:
        warn("budget", "--max-qpu-seconds has no effect on a simulator. --max-copies bounds any backend")
    if settings.own_simulator and settings.hold and not backend.device.decays:
        warn("no decay", f"--hold changes only the modelled time, since the qubits of {backend.name} do not decay")
    if settings.own_simulator and settings.decoupling != "none":
        warn(
            "decoupling",
            "A simulator cannot show what --decoupling gains, since its noise has no memory. It shows only the errors "
            "of the added pulses",
        )
    return backend


def calibration_file(spec: "str | BackendV2") -> Path | None:
    """The file that a backend such as `sim:chip.json` simulates, or None for any other `spec`."""
    kind, _, name = backend_name(spec).removesuffix(NO_IDLE).partition(":")
    return Path(name) if kind in ("sim", "aer") and name.lower().endswith(".json") else None


def _open_simulator(spec: str, tile: Callable[..., Device], shots: int | None) -> SimulatedBackend:
    kind, _, name = spec.removesuffix(NO_IDLE).partition(":")
    if kind == "aer":
        import_extra("qiskit_aer", "aer", f"--backend {spec}")
    noise: Noise = "none" if (kind, name) == ("sim", "ideal") else "no-idle" if spec.endswith(NO_IDLE) else "all"
    if path := calibration_file(spec):
        calibration = Calibration.load(path)
    else:
        calibration = snapshot_calibration(name if name and noise != "none" else DEFAULT_SNAPSHOT)
    return (StimSimulator if kind == "sim" else AerSimulator)(spec, tile(calibration, noise=noise), shots)
