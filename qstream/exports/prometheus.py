"""Prometheus' layout: one row per event, with the records `mc_truth` and `photons`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qstream.errors import InputError
from qstream.events.batch import offsets_of
from qstream.exports.run_events import RunEvents, interactions, numbers
from qstream.formats.writers import kind_of, write_tables

_PHOTON_NAMES = {axis: f"sensor_pos_{axis}" for axis in "xyz"}
_PHOTON_NAMES |= {"string": "string_id", "module": "sensor_id", "time": "t"}
_FURTHER_NAMES = {"pmt": "pmt_id", "charge": "charge", "first_time": "first_time"}
_OF_MC_TRUTH = re.compile(r"(initial_state|final_state|bjorken)_\w+|interaction|column_depth")


def write_prometheus(run: RunEvents, out: Path) -> None:
    """Write the events of a `run` to the new Parquet file `out`, those without hits included."""
    if kind_of(out) != "parquet":
        raise InputError(f"{out}: Prometheus' layout is a Parquet file, so its name must end in .parquet")
    write_tables(_tables(run), out, "parquet")


def _tables(run: RunEvents) -> Iterator[pa.Table]:
    charged = False
    for piece in run.pieces(("ok", "empty")):
        hits, offsets, photons = piece.hits, offsets_of(piece.sizes), {}
        for name, field in (_PHOTON_NAMES | _FURTHER_NAMES).items():
            if name in hits.column_names or name in _PHOTON_NAMES:
                values = hits[name].combine_chunks() if name in hits.column_names else pa.nulls(len(hits), pa.int64())
                values = values.fill_null(-1) if values.type == pa.int64() else values
                photons[field] = pa.LargeListArray.from_arrays(offsets, values)
        charged |= bool(pc.any(pc.not_equal(hits["charge"], 1)).as_py())
        facts = {name: piece.events[name].combine_chunks() for name in piece.events.column_names}
        truth = _mc_truth(piece.events) | {
            name: facts.pop(name) for name in list(facts) if _OF_MC_TRUTH.fullmatch(name)
        }
        yield pa.table({"mc_truth": _record(truth), "photons": _record(photons), **facts}, metadata=run.metadata)
    if charged:
        run.warnings.append(
            "Prometheus' layout has no charges, and other programs count each entry as one photon. "
            "The charges are in the further field photons.charge, which qstream reads"
        )


def _mc_truth(events: pa.Table) -> dict[str, Any]:
    """Prometheus' angles say where the neutrino goes, and qstream's say where it came from."""
    truth = {"interaction": interactions(events)}
    if "true_energy" in events.column_names:
        truth["initial_state_energy"] = numbers(events, "true_energy")
    if "true_pid" in events.column_names:
        truth["initial_state_type"] = events["true_pid"].combine_chunks().fill_null(-1)
    if "true_zenith" in events.column_names:
        truth["initial_state_zenith"] = np.maximum(np.pi - numbers(events, "true_zenith"), 0)
    if "true_azimuth" in events.column_names:
        truth["initial_state_azimuth"] = (numbers(events, "true_azimuth") + np.pi) % (2 * np.pi)
    return truth


def _record(fields: dict[str, Any]) -> pa.Array:
    return pa.StructArray.from_arrays(list(fields.values()), list(fields))
