"""The methods of `Run` that read its record."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

    from qstream.quantum.calibration import Calibration
    from qstream.record.reading import Record


class RecordMethods(ABC):
    """Each method raises `InputError` if the run keeps no record. docs/reference/record.md explains the columns."""

    def shots(
        self,
        columns: str | Sequence[str] | None = None,
        filters: Any = None,
        *,
        limit: int | None = None,
        library: Literal["arrow", "pandas", "awkward", "dask"] = "arrow",
    ) -> Any:
        """Every shot that has come back, a row each, with its job, row, patch, raw bits and state.

        Args:
            columns, filters, limit, library: As for `events`.

        Returns:
            A `pyarrow.Table`, or that library's table.
        """
        self._record()
        return self._table("shots", columns, filters, limit, library)

    def patches(self) -> pa.Table:
        """A row per patch, with its shots, its right shots, their share's 95% interval, and the predicted share."""
        from qstream.record.tables import PATCHES

        return pa.Table.from_pylist(self._record().patches(), PATCHES)

    def jobs(self) -> pa.Table:
        """A row per job that has returned shots, with its id, times, size and bill."""
        return self._record().jobs()

    def calibration(self, job: int | str) -> "Calibration":
        """A job's calibration. Its `save(path)` writes a file for `--backend sim:PATH`, and `to_json()` gives a dict.

        Args:
            job: The job's number, tag or id.
        """
        return self._record().calibration(job)

    def circuits(self, job: int | str) -> Sequence["QuantumCircuit"]:
        """A job's Qiskit circuits, on the chip's qubits and with their angles in place. Each is made on demand.

        Args:
            job: The job's number, tag or id.
        """
        return self._record().circuits(job)

    @abstractmethod
    def _record(self) -> "Record": ...

    @abstractmethod
    def _table(self, name: str, columns: Any, filters: Any, limit: int | None, library: str) -> Any: ...
