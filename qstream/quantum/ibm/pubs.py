"""Turn the result of an IBM job, which is one array PUB on the whole chip, into outcomes."""

import numpy as np
from qiskit.primitives import PrimitiveResult

from qstream.quantum.backend import Job, Outcomes
from qstream.quantum.layout import count_rows, entries_by_patch, outcomes_of


def read_outcomes(result: PrimitiveResult | None, job: Job) -> Outcomes | None:
    """The outcomes of a `job`, or None if the `result` lacks any shot. It needs no current calibration."""
    if not isinstance(result, PrimitiveResult) or len(result) != 1:
        return None
    readings = np.empty((len(job.context), job.shots), dtype=np.uint16)
    expected = (count_rows(job),), job.shots
    for number, patch, entries in entries_by_patch(job):
        bits = getattr(result[0].data, f"patch{number}", None)
        if bits is None or (bits.shape, bits.num_shots) != expected or bits.num_bits != patch.size:
            return None
        readings[entries] = bits.array[: len(entries)] @ 256 ** np.arange(bits.array.shape[-1])[::-1]
    return outcomes_of(job, readings)
