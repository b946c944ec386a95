"""Execute a submitted job with plain Stim, one whole-chip circuit a row. It shares no code with qstream."""

import numpy as np
import stim
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import ParamsModel

RZ = np.array(["I", "S", "Z", "S_DAG"])


def quarter_turns(angles):
    turns = np.asarray(angles, dtype=float) / (np.pi / 2)
    assert np.allclose(turns, turns.round()), "an angle is no multiple of a quarter turn"
    return turns.round().astype(int) % 4


def stim_text(circuit, target, noise, scrambled):
    """Text with a {column} for each parameter, and the classical bits in the order of their measurements."""
    columns = {parameter: column for column, parameter in enumerate(circuit.parameters)}
    lines, measured = [], []
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        on = " ".join(map(str, qubits))
        if item.name == "barrier":
            continue
        if item.name == "delay":
            assert item.operation.unit == "dt" and item.params[0] % target.pulse_alignment == 0, (
                "a delay is off the grid"
            )
            times = target.qubit_properties[qubits[0]]
            relaxed, dephased = 1 - np.exp(-noise * item.params[0] * target.dt / np.array([times.t1, times.t2]))
            lines.append(f"PAULI_CHANNEL_1({relaxed / 4}, {relaxed / 4}, {max(dephased / 2 - relaxed / 4, 0)}) {on}")
            continue
        error = noise * (target[item.name][tuple(qubits)].error or 0)  # raises for a gate that the chip lacks
        if item.name == "measure":
            lines.append(f"M({0.5 if qubits[0] in scrambled else min(error, 0.5)}) {on}")
            measured.append(item.clbits[0])
            continue
        if item.is_parameterized():
            assert item.name == "rz"
            lines.append(f"{{{columns[item.params[0]]}}} {on}")
        elif item.name == "rz":
            lines.append(f"{RZ[quarter_turns(item.params[0])]} {on}")
        else:
            for gate in stim.Tableau.from_unitary_matrix(item.matrix, endian="little").to_circuit():
                lines.append(" ".join([gate.name, *(str(qubits[t.value]) for t in gate.targets_copy())]))
        if error:
            lines.append(f"DEPOLARIZE{len(qubits)}({min(error * (1 + 0.5 ** len(qubits)), 0.75)}) {on}")
    return "\n".join(lines), measured


def execute(params, target, *, noise, scrambled, seed):
    """The body of GET /jobs/ID/results, and the number of rows."""
    program = ParamsModel.model_validate(params).quantum_program
    data, all_rows = [], 0
    for circuit, item in zip(program.circuits.to_python(), program.items):
        text, measured = stim_text(circuit, target, noise, scrambled)
        rows = RZ[quarter_turns(item.circuit_arguments.to_numpy())].tolist()
        circuits = (stim.Circuit(text.format(*row)) for row in rows)
        bits = np.array([c.compile_sampler(seed=seed << 32 | n).sample(program.shots) for n, c in enumerate(circuits)])
        registers = {register.name: bits[..., [measured.index(bit) for bit in register]] for register in circuit.cregs}
        results = {name: CompressedTensorModel.from_numpy(array).model_dump() for name, array in registers.items()}
        data.append({"results": results, "metadata": {}})
        all_rows += len(rows)
    echoed = {key: params["quantum_program"][key] for key in ("passthrough_data", "semantic_role")}
    return {"schema_version": "v2.0", "data": data, "metadata": {"chunk_timing": []}, **echoed}, all_rows
