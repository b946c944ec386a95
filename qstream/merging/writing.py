"""Writing the rows of several runs into one."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from qstream.atomic import write_whole
from qstream.errors import InputError
from qstream.events.rows import number_array, text_array
from qstream.merging import members
from qstream.merging.accounts import joined
from qstream.merging.members import TABLES, Stretch
from qstream.merging.overlaps import ambiguous_sources
from qstream.snapshot import summary_of
from qstream.storage.commits import Commits
from qstream.storage.files import GEOMETRY
from qstream.storage.folder import RunFolder
from qstream.storage.reading import StoredFolder
from qstream.storage.tables import schemas
from qstream.storage.widening import common_schema, conformed


def merge_runs(paths: Sequence[Path], out: Path) -> dict[str, Any]:
    """Join the runs at these `paths` into a new one at `out`, and return its summary. The same call resumes."""
    if not paths:
        raise InputError("there is nothing to merge: name the folders of some runs")
    for path in paths:
        if out.resolve().is_relative_to(path.resolve()):
            raise InputError(f"--out {out} lies in {path}, which is to be merged: name a new folder")
    folders = members.folders_in_order([members.open_member(path) for path in paths])
    settings = members.shared_settings(folders)
    read = members.in_order([stretch for folder in folders for stretch in members.stretches_of(folder)])
    ambiguous = ambiguous_sources(read)
    written = _as_written(members.with_distinct_names(read), ambiguous)
    listed = [{name: value for name, value in vars(each).items() if name != "folder"} for each in written]
    inputs = {"feed": "merged", "runs": [[_id_of(each.folder), *each.rows["events"]] for each in read]}
    snapshot, state = joined(folders)
    assert snapshot is not None
    snapshot["warnings"] = list(dict.fromkeys([*_warnings(folders, ambiguous), *snapshot["warnings"]]))
    snapshot["state"] = "finished"
    with closing(RunFolder(out)) as folder:
        folder.refuse_changes(settings, inputs.__eq__)
        if summary := folder.finished_summary():
            return summary
        earlier = [each.selections()[:-1] for each in folders]
        common = earlier[0] if earlier.count(earlier[0]) == len(earlier) else []
        layout = partial(_keep_layout, folders)
        folder.begin(settings, inputs, merged=listed, recorded=False, layout=layout, earlier_selections=common)
        with closing(Commits(folder, schemas())) as commits:
            facts = {"totals": snapshot["totals"]}
            for table in TABLES:
                for rows in _rows(table, read, written, commits.tables[table].extent.rows):
                    commits.add({table: rows})
                    commits.record(facts)
            commits.pack()
            commits.record(facts, state)
            commits.finish(summary := commits.describe(summary_of(snapshot), snapshot))
    return summary


def _id_of(folder: StoredFolder) -> Any:
    return folder.id or folder.description["inputs"]


def _as_written(stretches: Sequence[Stretch], ambiguous: set[str]) -> list[Stretch]:
    """Where the `stretches` will lie in the merged run. Each `ambiguous` source gets the name of its run."""
    starts, first_runs, written = dict.fromkeys(TABLES, 0), dict[tuple[str, int], str](), []
    for place, stretch in enumerate(stretches):
        run = first_runs.setdefault((stretch.input_key, -1 if stretch.shard[1] > 1 else place), stretch.run)
        rows = {name: (starts[name], stretch.rows[name][1]) for name in TABLES}
        written.append(replace(stretch, rows=rows, renamed={f"{name} ({run})": name for name in sorted(ambiguous)}))
        starts = {name: sum(rows[name]) for name in TABLES}
    return written


def _warnings(folders: Sequence[StoredFolder], ambiguous: set[str]) -> Iterator[str]:
    if ambiguous:
        yield (
            f"{len(ambiguous):,} source(s), such as {min(ambiguous)}, have the same name in runs of different events. "
            "To keep those distinct, each now has the name of its run after it, in brackets"
        )
    if stopped := [folder.path for folder in folders if (folder.summary() or {})["state"] != "finished"]:
        yield f"{len(stopped):,} run(s) of a live feed, such as {stopped[0]}, are merged as far as they have got"
    if any(folder.description.get("recorded") for folder in folders):
        yield "The record of shots is not merged. It stays in the runs themselves, so keep those"


def _keep_layout(folders: Sequence[StoredFolder], out: Path) -> dict[str, Any]:
    """Copy the runs' sensors if all have the same. Otherwise the merged run, which decodes nothing, lists none."""
    first = folders[0]
    same = all(folder.description.get("layout") == first.description.get("layout") for folder in folders)
    if same and GEOMETRY in first.description.get("files", {}):
        write_whole(out / GEOMETRY, (first.path / GEOMETRY).read_bytes())
        return dict(first.description["layout"])
    return {"payload": first.description["settings"]["payload"], "sensors": None, "given": False}


def _rows(table: str, read: Sequence[Stretch], written: Sequence[Stretch], stored: int) -> Iterator[pa.Table]:
    """The merged run's rows of this `table`, after those that are `stored`."""
    for before, after in zip(read, written):
        start = after.rows[table][0]
        number = max(stored, start)
        for rows in before.read(table, number - start):
            rows = conformed(rows, common_schema([schemas()[table], rows.schema]))
            if table == "states":
                shift = after.rows["events"][0] - before.rows["events"][0]
                rows = _with(rows, "frame", number_array(number + np.arange(len(rows), dtype=np.int64)))
                rows = _with(rows, "group", number_array(rows["group"].to_numpy() + shift))
            elif before.renamed or after.renamed:
                new_names = {first: new for new, first in after.renamed.items()}
                names = (before.renamed.get(name, name) for name in rows["source"].to_pylist())
                rows = _with(
                    rows, "source", text_array(np.array([new_names.get(name, name) for name in names], object))
                )
            yield rows
            number += len(rows)


def _with(rows: pa.Table, name: str, column: pa.Array) -> pa.Table:
    return rows.set_column(rows.schema.get_field_index(name), name, column)
