import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.formats.bags.messages import (
    POINT_CLOUD,
    deserialize,
    serialize_table,
    typestore,
)
from fmcw_lidar_ros.formats.cdr import TableReader, set_stamp

TABLE = np.array([(1, [2, 3]), (4, [5, 6])], [("a", "u1"), ("longer", "f4", 2)])


def outcome(reader, message):
    try:
        table, *header = reader.read(message)
    except InputError as error:
        return str(error)
    assert table.nbytes < len(message)
    return table.dtype, table.tobytes(), header


@pytest.mark.parametrize("little_endian", [True, False])
@pytest.mark.parametrize("frame_id", ["", "abc", "lidar"])
def test_it_reads_what_rosbags_writes(frame_id, little_endian):
    message = deserialize(bytes(serialize_table(TABLE, -1_500_000_000, frame_id)), POINT_CLOUD)
    data = typestore().serialize_cdr(message, POINT_CLOUD, little_endian=little_endian)
    data, reader = bytearray(data), TableReader()
    for stamp_ns in (-1_500_000_000, 7_000_000_008):  # The second time, the layout is known.
        table, *header = reader.read(memoryview(data))
        assert header == [stamp_ns, frame_id]
        np.testing.assert_array_equal(table, TABLE)
        set_stamp(data, 7_000_000_008)


def test_the_size_limit_counts_the_padding_between_rows(monkeypatch):
    message = deserialize(bytes(serialize_table(TABLE, 0, "lidar")), POINT_CLOUD)
    message.height, message.width, message.row_step = 2, 1, 50
    message.data = np.zeros(100, np.uint8)
    monkeypatch.setattr("fmcw_lidar_ros.formats.cdr.MAX_TABLE_BYTES", 99)
    with pytest.raises(InputError, match="100 bytes; the limit is 99"):
        TableReader().read(memoryview(typestore().serialize_cdr(message, POINT_CLOUD)))


def test_a_known_layout_is_never_taken_for_another():
    reader, other = TableReader(), TABLE.view([("b", "u1"), ("longer", "i4", 2)])
    for table, frame_id in 2 * [(TABLE, "a"), (TABLE, "b"), (TABLE[:1], "b"), (other, "longer")]:
        found, _, name = reader.read(memoryview(serialize_table(table, 0, frame_id)))
        assert (found.dtype, found.tobytes(), name) == (table.dtype, table.tobytes(), frame_id)


@settings(max_examples=300)
@given(st.integers(0, 120), st.binary(max_size=6), st.integers(0, 130) | st.none())
def test_damage_is_refused_or_stays_inside_whatever_came_before(at, damage, length):
    data = bytes(serialize_table(TABLE, 0, "lidar"))
    damaged = memoryview((data[:at] + damage + data[at + len(damage) :])[:length])
    primed = TableReader()
    primed.read(memoryview(data))
    assert outcome(primed, damaged) == outcome(TableReader(), damaged)
