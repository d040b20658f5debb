import contextlib
import dataclasses
import json
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.recfunctions import repack_fields
from stored_iq import BEAMS, DESCRIPTION, OTHER, START_NS, make_frames

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, deserialize, serialize_table
from fmcw_lidar_ros.formats.iq.decoder import IqDecoder, UnknownDescription
from fmcw_lidar_ros.formats.iq.metadata import decode_metadata, encode_metadata
from fmcw_lidar_ros.formats.iq.stream import IqStream
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES, split_frame, to_table
from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns
from fmcw_lidar_ros.sensor.frame import Description, pattern_frame
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

FROZEN = Path(__file__).parents[1] / "stored"
TABLES = Description(
    Sensor([(0, 0), (1e-6 / 3, 1e8), (2e-6, 5e8), (4e-6, 0)]),
    ScanPattern(directions=[(0.1, 2), (-3, 4)]),
)
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["", "5e8", "nan", "Triangular", "\ud800"]),
    lambda inner: st.lists(inner, max_size=4) | st.fixed_dictionaries({"a": inner}),
    max_leaves=8,
)


def decode(decoder, message):
    return decoder.decode(read_table(message), stamp_ns(message.header))


def message_of(table):
    return deserialize(bytes(serialize_table(table, START_NS, "lidar")), POINT_CLOUD)


def decoder_of(*descriptions):
    decoder = IqDecoder()
    for description in descriptions or [DESCRIPTION]:
        decoder.describe(encode_metadata(description))
    return decoder


def test_the_frozen_messages_open():
    decoder = IqDecoder()
    description = decoder.describe((FROZEN / "metadata_v1.json").read_text().strip())
    frame = decode(decoder, deserialize((FROZEN / "iq_v1.cdr").read_bytes(), POINT_CLOUD))
    assert description == Description(
        Sensor(chirp_duration=8e-8), ScanPattern(10, 2, 1, (-1, 1), (0, 0))
    )
    assert (frame.scan, frame.stamp_ns, frame.beam.tolist()) == (7, START_NS, [0, 1])
    assert np.array_equal(frame.samples, np.arange(128).reshape(2, 32, 2))


@pytest.mark.parametrize("description", [DESCRIPTION, TABLES])
def test_metadata_reads_back_exactly(description):
    assert decode_metadata(encode_metadata(description)) == description


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ('"version":3', '"version":4', "version 4.*upgrade"),
        ('"bandwidth":500000000.0,', "", "lacks sensor.bandwidth"),
        ('"linewidth"', '"line_width"', "did you mean 'linewidth'"),
        ('"triangular"', '"/tmp/sweep.csv"', "not one of triangular"),
        ('"columns":6', '"columns":1000000', "the limit is"),
        ('"periods":1.0', '"periods":NaN', "finite number"),
        ('"scan"', '"scans"', "no 'scan' object"),
        ("}}", "}", "not JSON"),
        ("{", "[" * 100_000, "not JSON"),
        ("{", "[]," * 200_000, "more than two tables"),
        ("{", " " * 12_000_000, "the limit is"),
    ],
    ids=range(11),
)
def test_malformed_metadata_is_named(clean, typed, message):
    with pytest.raises(InputError, match=message):
        decode_metadata(encode_metadata(DESCRIPTION).replace(clean, typed))


@settings(max_examples=100)
@given(st.data(), JSON)
def test_any_value_in_metadata_is_taken_or_refused(data, value):
    content = json.loads(encode_metadata(TABLES))
    group = data.draw(st.sampled_from([content, content["sensor"], content["scan"]]))
    group[data.draw(st.sampled_from(sorted(group)))] = value
    with contextlib.suppress(InputError):
        description = decode_metadata(json.dumps(content))
        assert decode_metadata(encode_metadata(description)) == description


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize("shape", [(3, 801, 2), (3, 801)])
def test_a_frame_reads_back_with_no_copy_of_its_samples(rng, dtype, shape):
    sensor = Sensor(sample_rate=200.2e6, real_valued=len(shape) == 2)
    description = Description(sensor, DESCRIPTION.scan)
    samples = rng.integers(-999, 999, shape).astype(dtype)
    sent = pattern_frame(description, 2**32 + 5, START_NS, [4, 9, 2], samples)
    message = message_of(to_table(sent))
    frame = decode(decoder_of(description), message)
    assert (frame.scan, frame.stamp_ns, frame.description) == (5, START_NS, description)
    for name in ("beam", "azimuth", "elevation", "time", "samples"):
        assert np.array_equal(getattr(frame, name), getattr(sent, name))
    assert np.shares_memory(frame.samples, message.data)


def test_a_long_frame_is_split_into_messages_of_about_a_megabyte():
    frame = pattern_frame(DESCRIPTION, 0, 0, [0] * 700, np.zeros((700, 800, 2), np.int16))
    tables = [to_table(part) for part in split_frame(frame)]
    assert [len(table) for table in tables] == [324, 324, 52] and tables[0].nbytes <= MESSAGE_BYTES


def test_a_frame_meets_only_its_own_description():
    table = to_table(make_frames(1)[0])
    assert table["metadata_crc"][0] == zlib.crc32(encode_metadata(DESCRIPTION).encode())
    with pytest.raises(UnknownDescription):
        decode(decoder_of(OTHER), message_of(table))
    assert decode(decoder_of(DESCRIPTION, OTHER), message_of(table)).description == DESCRIPTION


def test_another_program_may_reorder_the_columns_and_swap_the_bytes():
    sent = make_frames(1)[1]
    table = to_table(sent)[["samples", "time", "elevation", "azimuth", "beam", "scan"]]
    table = repack_fields(table)
    message = dataclasses.replace(message_of(table), is_bigendian=True)
    message.data = table.astype(table.dtype.newbyteorder(">")).view(np.uint8)
    frame = decode(decoder_of(), message)
    assert np.array_equal(frame.samples, sent.samples) and np.array_equal(frame.beam, sent.beam)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("version", 3, "version 3"),
        ("beam", BEAMS, "beam 24, but a scan has 24"),
        ("scan", 9, "'scan' must be the same"),
        ("azimuth", np.nan, "not finite"),
        ("time", np.uint32(0x7F800001).view("f4"), "not finite"),  # A signalling NaN.
    ],
)
def test_a_bad_value_is_named(column, value, message):
    table = to_table(make_frames(1)[0])
    table[column][0] = value
    with pytest.raises(InputError, match=message):
        decode(decoder_of(), message_of(table))


@pytest.mark.parametrize("limit", ["bytes", "messages"])
def test_iq_waits_for_its_metadata_within_a_limit(limit):
    faults, frames = [], make_frames(2)
    messages = [memoryview(serialize_table(to_table(f), f.stamp_ns, "lidar")) for f in frames]
    limits = (sum(map(len, messages[-2:])), 99) if limit == "bytes" else (1 << 30, 2)
    stream = IqStream(faults.append, *limits)
    assert [found for message in messages for found in stream.add_iq(message)] == []
    assert list(stream.add_metadata(encode_metadata(OTHER))) == []
    assert len(faults) == len(frames) - 2
    late = list(stream.add_metadata(encode_metadata(DESCRIPTION)))
    assert [(f.scan, f.beam[0], name) for f, name in late] == [
        (f.scan, f.beam[0], "lidar") for f in frames[-2:]
    ]
    stream.end()
    assert len(faults) == len(frames) - 2


def test_a_cloud_of_points_or_beams_of_another_length_are_named():
    with pytest.raises(InputError, match="columns 'x, y'; it needs scan, beam"):
        decode(decoder_of(), message_of(np.zeros(3, [("x", "f4"), ("y", "f4")])))
    short = pattern_frame(DESCRIPTION, 0, 0, [0], np.zeros((1, 400, 2), np.int16))
    with pytest.raises(InputError, match="400 samples a beam, but its metadata says 800"):
        decode(decoder_of(), message_of(to_table(short)))


@settings(max_examples=100)
@given(st.data(), st.integers(0, 12) | st.sampled_from([3231, 3233, 2**31 - 1, 2**31, 2**32 - 1]))
def test_a_lying_size_is_refused_or_stays_inside_the_message(data, number):
    message = message_of(to_table(make_frames(1)[0]))
    part = data.draw(st.sampled_from([message, message, *message.fields]))
    names = ["height", "width", "point_step", "row_step"]
    names = names if part is message else ["offset", "datatype", "count"]
    setattr(part, data.draw(st.sampled_from(names)), number)
    with contextlib.suppress(InputError):
        frame = decode(decoder_of(), message)
        assert frame.samples.nbytes <= len(message.data) and frame.beam.max() < BEAMS


def test_sensor_msgs_py_decodes_the_table():
    point_cloud2 = pytest.importorskip("sensor_msgs_py.point_cloud2", reason="needs a ROS install")
    from fmcw_lidar_ros.ros.transport.clouds import to_message

    frame = make_frames(1)[1]
    rows = point_cloud2.read_points(to_message(to_table(frame), START_NS, "lidar"))
    assert np.array_equal(rows["beam"], frame.beam)
    assert np.array_equal(rows["samples_3"], frame.samples[:, 1, 1])
