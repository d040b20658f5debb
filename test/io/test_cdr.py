import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.io._bag_messages import POINT_CLOUD, deserialize, serialize_table, typestore
from fmcw_lidar_ros.io._cdr import view_point_cloud
from fmcw_lidar_ros.io._point_cloud import read_table, stamp_ns

TABLE = np.array([(1, [2, 3]), (4, [5, 6])], [("a", "u1"), ("longer", "f4", 2)])


@pytest.mark.parametrize("little_endian", [True, False])
@pytest.mark.parametrize("frame_id", ["", "abc", "lidar"])
def test_it_reads_what_rosbags_writes(frame_id, little_endian):
    message = deserialize(bytes(serialize_table(TABLE, -1_500_000_000, frame_id)), POINT_CLOUD)
    data = typestore().serialize_cdr(message, POINT_CLOUD, little_endian=little_endian)
    view = view_point_cloud(bytes(data))
    assert (stamp_ns(view.header), view.header.frame_id) == (-1_500_000_000, frame_id)
    np.testing.assert_array_equal(read_table(view), TABLE)


@given(st.integers(0, 120), st.binary(max_size=6), st.integers(0, 130))
def test_damage_gives_an_input_error_or_a_view_within_the_message(at, damage, length):
    data = bytes(serialize_table(TABLE, 0, "lidar"))
    data = (data[:at] + damage + data[at + len(damage) :])[:length]
    with contextlib.suppress(InputError):
        assert read_table(view_point_cloud(data)).nbytes < len(data)
