"""The slow part of opening a chip, which needs Qiskit and Stim: tile it, and compile the template for each patch."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit, transpile

from qstream.quantum.angles import experiment_turns
from qstream.quantum.clifford_runner import CliffordProgram, fault_distribution
from qstream.quantum.clifford_translation import translate
from qstream.quantum.ibm import limits
from qstream.quantum.layout import Experiment, Patch
from qstream.quantum.model import ChipModel
from qstream.quantum.schedule import circuit_seconds, hold_circuit, placed_instructions
from qstream.quantum.shots import first_round_shots
from qstream.quantum.targets import target_of
from qstream.quantum.template import Readout, build_basis_template, build_template
from qstream.quantum.tiles import Noise, Tile, Tiles

AVERAGED_CONTEXTS = 24


@dataclass(frozen=True)
class CompiledPatch:
    part: ChipModel  # the patch's part of the chip
    circuit: QuantumCircuit  # the template in that part's gates
    noise: Noise

    def program(self) -> CliffordProgram:
        """The circuit and its noise, for the fast simulator."""
        return translate(self.circuit, None if self.noise == "none" else self.part, idle_decay=self.noise == "all")


def compile_patch(
    model: ChipModel, patch: Patch, experiment: Experiment, noise: Noise, readout: Readout = "tree"
) -> CompiledPatch:
    """The template of an `experiment` in the gates that the `model` has on this `patch`. No qubit moves."""
    part = model.part(patch)
    hold = hold_circuit(part, experiment) if experiment.hold_us else None
    if experiment.kind == "basis":
        template = build_basis_template(patch.size, hold)
    else:
        backwards = {(parent, child) for _, (child, parent) in part.entanglers.values()}
        template = build_template(patch, readout, backwards, hold)
    options = {"routing_method": "none", "optimization_level": 1, "seed_transpiler": 0}
    circuit = transpile(template, target=target_of(part), initial_layout=list(range(patch.size)), **options)
    return CompiledPatch(part, circuit, noise)


def compile_tiles(model: ChipModel, patches: Sequence[Patch], experiment: Experiment, noise: Noise) -> Tiles:
    """Compile the template for each of the `patches`, of which there must be at least one."""
    known: dict[str, Tile] = {}  # On a machine without a calibration, all patches are alike.
    tiles = {}
    for patch in patches:
        if (key := repr((patch.parents, model.part(patch)))) not in known:
            known[key] = _tile(compile_patch(model, patch, experiment, noise), experiment)
        tiles[patch] = known[key]
    return Tiles(tiles, first_round_shots([tile.faults for tile in tiles.values()], patches[0].size))


def _tile(compiled: CompiledPatch, experiment: Experiment) -> Tile:
    program, size = compiled.program(), compiled.circuit.num_qubits
    contexts = np.random.default_rng(0).integers(2 * 3**size, size=AVERAGED_CONTEXTS)
    faults = fault_distribution(program, experiment_turns(experiment.kind, size, contexts, np.zeros_like(contexts)))
    gates, instructions = Counter[str](), [limits.INSTRUCTIONS_PER_START] * size
    for name, qubits in placed_instructions(compiled.circuit):
        kind, weight = limits.GATE_KINDS.get(name, ("", 0))
        gates[kind] += 1
        for qubit in qubits:
            instructions[qubit] += weight
    counted = {kind: gates[kind] for kind in limits.GATES_PER_JOB}
    return Tile(program, faults, circuit_seconds(compiled.part, compiled.circuit), counted, max(instructions))
