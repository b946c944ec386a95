"""No value is dropped or bent in silence, and positions are plausible, in every layout."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qstream.errors import InputError
from qstream.events.geometry import Geometry
from qstream.events.sensors import check_events
from qstream.feeds import open_files
from qstream.formats import BatchChecker, MessageReader, ReadOptions
from tests.events.samples import random_events, save, statuses
from tests.formats.reading import LAYOUTS, WHOLE, csv_bytes, hits, read, shape, write, write_sqlite

ZERO, ROW = np.zeros(18), np.arange(18)
NO_POSITIONS = dict.fromkeys("xyz")
GRID = np.column_stack([125.0 * (ROW // 6), ZERO, -17.0 * (ROW % 6) - 5])


@pytest.fixture(params=LAYOUTS)
def file(request, tmp_path):
    return lambda **columns: write(tmp_path / f"a.{request.param}", hits(**columns))


def test_a_clean_file_has_no_warning(file):
    harmless = {"string_id": ROW, "id_idx": ROW, "dir_x": ZERO, "photon_zenith": ZERO}
    assert read(file(charge=None, **harmless))[1] == []


def test_unused_numbers_while_the_charge_is_one(file):
    path = file(charge=None, amplitude=ROW + 1.0)
    batch, (warning,) = read(path)
    assert warning.startswith(f"{path.name}: 18 hit(s) count 1 photoelectron each, and the numbers in 'amplitude'")
    assert (batch.charge.sum(), read(path, columns={"charge": ""})[1]) == (18, [])
    assert read(path, columns={"charge": "amplitude"})[0].charge.sum() == 171
    with pytest.raises(InputError, match="'pulse_charge' may be the hits' charge"):
        read(file(charge=None, pulse_charge=ROW + 1.0))


def test_times_that_a_float_cannot_resolve(file):
    with pytest.raises(InputError, match="cannot resolve a nanosecond"):
        open_files([file(time=1_676_250_000 * 10**9 + 100 * ROW)])
    assert statuses(read(file(time=np.where(ROW == 8, 2**60, 2**52 + ROW)))[0]) == ["ok", "rejected", "ok"]


@pytest.mark.parametrize("kind", ["parquet", "h5", "nested"])
def test_times_that_have_lost_their_nanoseconds(tmp_path, kind):
    (warning,) = read(write(tmp_path / f"a.{kind}", hits(time=np.float32(7e7) + ROW.astype("f4"))))[1]
    assert "18 hit(s) have times stored as float32" in warning


def test_unknown_labels_cost_only_the_label(file):
    batch, (warning,) = read(file(label=["track", "double cascade", "noise"]))
    assert (shape(batch), batch.label.tolist()) == (WHOLE, [1, -1, -1])
    assert "2 event(s)" in warning
    assert "'double cascade'" in warning


@pytest.mark.parametrize("flags", [[1, 1, 0], [True, True, False], [2, 2, 3]])
def test_truth_under_km3nets_names(file, flags):
    assert read(file(true_pdgid=[-14, 12, 14], is_cc_flag=flags))[0].label.tolist() == [1, 0, 0]
    assert read(file(true_pdgid=[13, 0, 16], is_cc_flag=flags[::-1]))[0].label.tolist() == [-1] * 3


def test_a_truth_table_of_km3net_and_a_current_of_unknown_code(tmp_path):
    truth = pa.table({"event_no": [1, 2, 3], "run_id": [9] * 3, "true_pdgid": [14, 12, 14], "is_cc_flag": [1, 1, 0]})
    write_sqlite(tmp_path / "a", pulses=hits(event_id=None, event_no=[1, 2, 3]), truth=truth)
    assert read(tmp_path / "a")[0].label.tolist() == [1, 0, 0]
    assert read(write(tmp_path / "a.csv", hits(type=[14, 12, 14], is_cc=[1, 1, 0])))[0].label.tolist() == [1, 0, 0]
    path = write(tmp_path / "a.csv", hits(pdgid=[14, 12, 14], interaction=[2, 2, 3]))
    assert "--column is_cc=NAME" in read(path)[1][0]
    assert read(path, columns={"is_cc": "interaction"})[0].label.tolist() == [1, 0, 0]


def test_slightly_negative_and_saturated_charges(file):
    charge = np.ones(18)
    charge[[0, 1, 7, 15]] = -0.27, -0.01, np.finfo(float).max, -1
    batch, warnings = read(file(charge=charge))
    assert statuses(batch := check_events(batch)) == ["ok", "ok", "rejected"]
    assert batch.charge.tolist() == [0, 0, 1, 1, 1, 1, 1, 100, 1, 1, 1, 1]
    assert ["2 hit(s) have a slightly negative" in warnings[0], "1 hit(s) have the saturation" in warnings[1]] == [1, 1]


def test_messages_and_batches_follow_the_same_rules():
    options = ReadOptions()
    reader = MessageReader(options)
    for offset in range(300):
        message = b'{"x":[1],"y":[1],"z":[1],"t":[1],"q":[-0.1],"label":"noise"}'
        record = reader.read(message, "topic/0", offset, f"offset {offset}")
    assert (record.fault, record.label, record.hits[3, 0]) == (None, -1, 0)
    assert [sentence[:39] for sentence in options.notices.sentences()] == [
        "topic/0, from offset 0 on: 300 event(s)",
        "topic/0, from offset 0 on: 300 hit(s) h",
    ]
    events = random_events(3)
    events.label[1], events.charge[0] = 7, -0.2
    checked = BatchChecker(options).check(events)
    assert (checked.label[1], checked.charge[0], events.charge[0], len(options.notices.sentences())) == (-1, 0, -0.2, 4)


def test_only_triggered_hits(file):
    batch, warnings = read(file(triggered=ROW % 8 < 2), hits="triggered")
    assert (batch.sizes.tolist(), batch.charge.tolist(), warnings) == ([2, 2, 2], [1, 2, 3, 4, 5, 6], [])
    assert "all 18 are kept" in read(file(), hits="triggered")[1][0]


def test_hits_at_the_origin_need_a_geometry(file):
    path = file(x=ZERO, y=ZERO, z=ZERO, dom_id=ROW)
    with pytest.raises(InputError, match=r"\(0, 0, 0\).*--geometry"):
        open_files([path])
    for geometry in (Geometry(GRID, dom_id=ROW), Geometry(GRID - GRID[0], sensor_id=ROW)):
        batch, warnings = read(path, geometry=geometry)
        assert (batch.z.tolist(), warnings) == (geometry.positions[:, 2].tolist(), [])


def test_one_event_at_the_origin_is_rejected(file):
    batch, _ = read(file(**dict.fromkeys("xyz", np.where(ROW // 6 == 1, 0, ROW + 1.0))))
    assert statuses(batch) == ["ok", "rejected", "ok"]


@pytest.mark.parametrize(
    ("numbers", "geometry", "message"),
    [
        ({"string_id": ROW // 6, "sensor_id": ROW % 6}, {"sensor_id": ROW}, "other strings than they say"),
        ({"string_id": ROW // 6, "sensor_id": ROW % 6}, {}, "other strings than they say"),
        ({"string": ROW // 6, "sensor_id": ROW % 6}, {"sensor_id": ROW, "string": ROW // 6}, "other strings"),
        ({"sensor_id": ROW + 1}, {}, "counts from 0 and the other from 1"),
        ({"string": ROW // 6, "om": ROW % 6}, {"string": ROW // 6, "module": ROW % 6 + 1}, "counts from 0"),
        ({"dom_id": ROW, "channel_id": ROW}, {"sensor_id": ROW}, "has no such numbers"),
    ],
)
def test_sensor_ids_that_count_differently_are_refused(file, numbers, geometry, message):
    with pytest.raises(InputError, match=message):
        read(file(**NO_POSITIONS, **numbers), geometry=Geometry(GRID, **geometry))


@pytest.mark.parametrize(
    ("numbers", "geometry"),
    [
        ({"string_id": ROW // 6, "sensor_id": ROW}, {"sensor_id": ROW}),
        ({"string_id": ROW // 6, "sensor_id": ROW % 6}, {"string": ROW // 6, "sensor_id": ROW % 6}),
        ({"string": ROW // 6, "om": ZERO, "pmt": ROW % 6}, {"string": ROW // 6, "module": ZERO, "channel": ROW % 6}),
    ],
)
def test_sensor_ids_that_count_alike(file, numbers, geometry):
    assert read(file(**NO_POSITIONS, **numbers), geometry=Geometry(GRID, **geometry))[0].z.tolist() == list(GRID[:, 2])


def test_sensors_that_the_geometry_lacks(file, tmp_path):
    geometry = Geometry(GRID, sensor_id=ROW)
    batch, (warning,) = read(file(**NO_POSITIONS, sensor_id=np.where(ROW == 8, 99, ROW)), geometry=geometry)
    assert statuses(batch) == ["ok", "rejected", "ok"]
    assert "1 hit(s) are on sensors that the geometry does not have" in warning
    with pytest.raises(InputError, match="17 of the first 18 hits"):
        read(write(tmp_path / "b.csv", hits(**NO_POSITIONS, sensor_id=ROW * 100)), geometry=geometry)


def test_a_last_line_that_may_be_cut(tmp_path):
    batch, (warning,) = read(save(tmp_path / "cut.csv", csv_bytes(hits())[:-1]))
    assert shape(batch) == WHOLE
    assert warning.startswith("cut.csv: 1 line, the last, has no line end")


def test_truth_without_hits(tmp_path):
    pq.write_table(pa.table({"mc_truth": [{"initial_state_type": 14, "interaction": 1}] * 3}), tmp_path / "a")
    assert "none of its 3 event(s) has a hit, since the file has no field for photons" in read(tmp_path / "a")[1][0]
    write_sqlite(tmp_path / "b", pulses=hits()[:0], truth=pa.table({"event_id": [1, 2], "pid": [14, 14]}))
    assert "none of its 2 event(s) has a hit" in read(tmp_path / "b")[1][-1]
