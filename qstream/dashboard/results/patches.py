"""Each patch's measured share of right shots, beside the calibration's prediction."""

from typing import Any, NamedTuple

import numpy as np

from qstream.dashboard.results.performance import Counts, Estimate, Floats, share_of
from qstream.snapshot import Chip
from qstream.storage.reading import StoredFolder


class Patches(NamedTuple):
    """Each list and array has an entry for each patch."""

    recorded: bool  # whether the counts are those of the record, which holds the shots of undecoded frames too
    numbers: Counts
    qubits: list[list[int]]
    retired: list[bool]
    shots: Counts  # those whose right outcome is known
    measured: Estimate
    expected: Floats  # NaN where the machine tells no error rates
    all_measured: float
    all_expected: float | None


def patches_of(folder: StoredFolder, chip: Chip | None) -> Patches | None:
    """From the record in the `folder` if it keeps one, and else from its last `chip`. None if no shot is counted."""
    shown: list[Any] = chip["patches"] if chip else []
    retired = [patch["qubits"] for patch in shown if patch["retired"]]
    if recorded := bool(folder.description.get("recorded")):
        from qstream.record.reading import Record

        rows = [row | {"qubits": list(row["chip_qubits"]), "shots": row["checked"]} for row in Record(folder).patches()]
    else:
        rows = [{"patch": number, "shots": 0, "right": 0} | patch for number, patch in enumerate(shown)]
    numbers, shots, right = (np.array([row[name] for row in rows]) for name in ("patch", "shots", "right"))
    if not shots.any():
        return None
    qubits, expected = [row["qubits"] for row in rows], np.array([row["expected"] for row in rows], float)
    all_expected = float(expected[shots > 0] @ shots[shots > 0] / shots.sum())
    return Patches(
        recorded,
        numbers,
        qubits,
        [each in retired for each in qubits],
        shots,
        share_of(np.column_stack([shots - right, right])),
        expected,
        right.sum() / shots.sum(),
        None if np.isnan(all_expected) else all_expected,
    )
