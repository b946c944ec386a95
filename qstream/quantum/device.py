"""A chip as calibrated: its patches, the template compiled for each, and what running it costs."""

import json
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.quantum.angles import row_length
from qstream.quantum.calibration import Calibration
from qstream.quantum.clifford_runner import CliffordProgram
from qstream.quantum.ibm import limits
from qstream.quantum.layout import Experiment, Patch
from qstream.quantum.model import ChipModel
from qstream.quantum.tiles import Noise, Tiles, cached, load_qiskit

if TYPE_CHECKING:
    from qiskit.transpiler import Target

    from qstream.quantum.compiling import CompiledPatch

JOB_OVERHEAD_S = 2.0  # IBM's rule of thumb for what every job is billed


def snapshot_calibration(name: str) -> Calibration:
    """The calibration that qiskit-ibm-runtime ships under a `name` such as fake_fez."""

    def read() -> bytes:
        from qstream.quantum.targets import calibration_of, load_snapshot

        return calibration_of(load_snapshot(name)).text.encode()

    return Calibration.from_json(json.loads(cached(name, "snapshot", read)))


class Device:
    """A chip, tiled with patches for states of one size. Once it is in the cache, opening it needs no Qiskit.

    Args:
        calibration: What the chip reports.
        qubits: The size of each state.
        experiment: The kind of the states, and how they are held.
        noise: What simulations of it include.
        rep_delay: The pause between shots in microseconds, or None for the device's default.
        patches: The patches to use, if not the best ones for this experiment.

    Attributes:
        machine: The name of the backend whose outcomes come from outside qstream, if this is its chip.
    """

    def __init__(
        self,
        calibration: Calibration,
        qubits: int,
        experiment: Experiment = Experiment(),  # noqa: B008
        *,
        noise: Noise = "all",
        rep_delay: float | None = None,
        patches: Sequence[Patch] | None = None,
    ) -> None:
        self.calibration, self.name, self.model = calibration, calibration.name, ChipModel.of(calibration)
        self.qubits, self.experiment, self.noise, self.rep_delay = qubits, experiment, noise, rep_delay
        self.machine: str | None = None
        self.chosen_rep_delay_s = _checked_rep_delay(calibration, rep_delay)
        facts = calibration.digest, qubits, experiment, noise, patches and list(patches)
        tiles = Tiles.from_bytes(cached(f"{self.name}_{qubits}", facts, lambda: self._compile(patches).to_bytes()))
        self._tiles, self.vote_shots = tiles.by_patch, tiles.vote_shots
        self.patches = list(self._tiles)
        self._loads = np.array([[*tile.gates.values(), tile.instructions] for tile in self._tiles.values()])
        self._compiled: dict[tuple[Patch, Experiment], CompiledPatch] = {}
        usual = calibration.rep_delay_s or limits.USUAL_REP_DELAY_S
        self.rep_delay_s: float = usual if self.chosen_rep_delay_s is None else self.chosen_rep_delay_s
        self.shot_seconds = self.rep_delay_s + max(tile.seconds for tile in self._tiles.values())

    @property
    def decays(self) -> bool:
        """Whether a hold harms its states, as far as the calibration tells."""
        return self.noise != "none" and any(qubit.t1_s or qubit.t2_s for qubit in self.model.qubits)

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The pairs of qubits that a gate couples."""
        return sorted(self.model.entanglers)

    @property
    def positions(self) -> list[list[float]]:
        """The column and row of each qubit in a picture. A chip that does not give them is drawn in rows."""
        given = [list(qubit.position) for qubit in self.calibration.qubits if qubit.position]
        count = len(self.calibration.qubits)
        width = self.qubits * math.ceil(math.sqrt(count) / self.qubits)
        return given if len(given) == count else [[float(q % width), float(q // width)] for q in range(count)]

    @cached_property
    def target(self) -> "Target":
        """The chip as a Qiskit target, in the gates of its model."""
        load_qiskit()
        from qstream.quantum.targets import target_of

        return target_of(self.model)

    def compiled(self, patch: Patch, experiment: Experiment | None = None) -> "CompiledPatch":
        """The circuit on any `patch`, also one that an earlier calibration chose, for this or another `experiment`."""
        if (key := (patch, experiment or self.experiment)) not in self._compiled:
            load_qiskit()
            from qstream.quantum.compiling import compile_patch

            self._compiled[key] = compile_patch(self.model, *key, self.noise)
        return self._compiled[key]

    def program(self, patch: Patch, experiment: Experiment | None = None) -> CliffordProgram:
        """What the fast simulator runs on a `patch`, for this or another `experiment`."""
        tiled = patch in self._tiles and experiment in (None, self.experiment)
        return self._tiles[patch].program if tiled else self.compiled(patch, experiment).program()

    def faults(self, patch: Patch) -> NDArray[np.float64]:
        """The chance of each pattern of wrong bits on one of its patches, for a state that is read in its own context.

        Contexts differ a little, as the axes of a waiting qubit decay at different rates. This is their average.

        Returns:
            Shape (2**qubits,). Bit `i` of the index is qubit `i`, so the first is the chance of a right shot.
        """
        return self._tiles[patch].faults

    def job_entries(self, shots: int, retired: NDArray[np.bool_] | None = None) -> int:
        """The most entries, at `shots` shots each, that IBM's limits allow in a job without the `retired` patches."""
        loads = self._loads if retired is None else self._loads[~retired]
        gates = np.array(list(limits.GATES_PER_JOB.values())) // np.maximum(loads[:, :-1].sum(axis=0), 1)
        rows = int(min(gates.min(), limits.INSTRUCTIONS_PER_QUBIT // loads[:, -1].max()))
        # Entries that avoid one patch crowd the others, and not quite evenly.
        entries = int(0.99 * rows) * max(len(loads) - 1, 1)
        return max(
            min(entries, limits.ANGLES_PER_JOB // row_length(self.qubits), limits.EXECUTIONS_PER_JOB // shots), 1
        )

    def _compile(self, patches: Sequence[Patch] | None) -> Tiles:
        from qstream.quantum.compiling import compile_tiles
        from qstream.quantum.tiling import choose_patches

        hold_s = 0.0 if self.noise == "none" else self.experiment.hold_us * 1e-6
        if not (patches := patches or choose_patches(self.model, self.qubits, hold_s)):
            raise InputError(
                f"{self.name} has no {self.qubits} connected, working qubits (it has {len(self.model.qubits)} in all). "
                "Choose a larger device or fewer --qubits."
            )
        return compile_tiles(self.model, patches, self.experiment, self.noise)


def _checked_rep_delay(calibration: Calibration, microseconds: float | None) -> float | None:
    """Check the pause between shots against the device's range, and convert it to seconds."""
    if microseconds is None:
        return None
    name, bounds = calibration.name, calibration.rep_delay_range_s
    if not bounds:
        raise InputError(f"--rep-delay is given, but {name} has a fixed pause between shots. Leave the flag out.")
    least, most = (round(seconds * 1e6, 6) for seconds in bounds)
    if not least <= microseconds <= most:
        raise InputError(f"--rep-delay is {microseconds:g}, but {name} takes from {least:g} to {most:g} microseconds.")
    return float(min(max(microseconds / 1e6, bounds[0]), bounds[1]))  # Rounding must not carry it out of range.
