import contextlib
import itertools
import os
import shutil
import sqlite3
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import zstandard
from mcap.reader import make_reader
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags.interfaces import QosDurability
from rosbags.rosbag2 import Reader
from stored_iq import (
    BEAMS,
    DESCRIPTION,
    OTHER,
    all_samples,
    bag_records,
    joined_samples,
    make_frames,
    serialize_text,
    write_bag,
)

from fmcw_lidar_ros import Estimator, InputError
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, STRING
from fmcw_lidar_ros.formats.bags.reader import BagReader
from fmcw_lidar_ros.formats.bags.writer import BagWriter
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.formats.captures.missing_scans import MissingScans
from fmcw_lidar_ros.formats.output_path import old_bag, replacing
from fmcw_lidar_ros.sensor.frame import move_frame

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FROZEN = Path(__file__).parents[1] / "stored"


def open_bag(path, namespace=None, **overrides):
    return open_capture(path, load_config(None, overrides), namespace)


def write_mcap(path, records, **options):
    """With the MCAP project's own writer."""
    with path.open("wb") as file:
        writer, channels = McapWriter(file, chunk_size=50_000, **options), {}
        writer.start("ros2")
        for topic, kind, time_ns, data in records:
            if topic not in channels:
                schema = writer.register_schema(kind, "ros2msg", b"")
                channels[topic] = writer.register_channel(topic, "cdr", schema)
            writer.add_message(channels[topic], time_ns, data, time_ns)
        writer.finish()
    return path


def test_the_frozen_bag_opens():
    (frame,) = open_bag(FROZEN / "bag_v1.mcap").frames()
    assert np.array_equal(frame.samples, np.arange(128).reshape(2, 32, 2))


@pytest.mark.parametrize("name", ["bag", "bag.mcap", "bag.db3"])
@pytest.mark.parametrize("namespace", ["", "/robot/front"])
def test_a_bag_explains_itself(tmp_path, name, namespace):
    capture = open_bag(write_bag(tmp_path / name, bag_records(make_frames(), namespace)))
    assert np.array_equal(joined_samples(capture), all_samples())
    assert (capture.description, capture.frame_id) == (DESCRIPTION, "front_lidar")
    assert capture.namespace == namespace and os.listdir(tmp_path) == [name]


def test_a_cut_of_what_ros2_bag_recorded_opens():
    capture = open_bag(FROZEN / "by_ros2_bag")
    (frame,) = capture.frames()
    assert (frame.scan, frame.samples.shape, capture.namespace) == (36, (32, 800, 2), "/fmcw_lidar")
    returns = Estimator(capture.description.sensor).estimate(frame.samples[:2])
    # The lowest rings meet the floor, 0.6 m below the sensor.
    assert returns.range * np.sin(frame.elevation[:2]) == pytest.approx(-0.6, abs=0.005)


def test_a_folders_file_is_numbered_as_ros2_bag_reindex_needs(tmp_path):
    folder = write_bag(tmp_path / "drive", bag_records(make_frames()))
    assert sorted(os.listdir(folder)) == ["drive_0.mcap", "metadata.yaml"]
    with Reader(folder) as reader:
        assert len(list(reader.messages())) == 12


@pytest.mark.parametrize("name", ["drive.mcap", "drive.db3"])
def test_a_lone_file_names_itself(tmp_path, name):
    content = write_bag(tmp_path / name, bag_records(make_frames())).read_bytes()
    assert f"path: {name}\n".encode() in content and b".partial" not in content


def test_ctrl_c_leaves_a_complete_bag_with_latched_metadata(tmp_path):
    with pytest.raises(KeyboardInterrupt), BagWriter(tmp_path / "bag") as bag:
        bag.add_topic("/metadata", STRING, latched=True)
        bag.write("/metadata", 5, serialize_text("{}"))
        raise KeyboardInterrupt
    with Reader(tmp_path / "bag") as reader:
        ((connection, time_ns, _),) = reader.messages()
    assert connection.ext.offered_qos_profiles[0].durability == QosDurability.TRANSIENT_LOCAL
    assert time_ns == 5


@pytest.mark.parametrize(
    "options",
    [
        {"compression": CompressionType.ZSTD},
        {"compression": CompressionType.LZ4},
        {"use_chunking": False, "repeat_channels": False, "repeat_schemas": False},
    ],
)
def test_mcap_from_another_writer_whole_and_cut(tmp_path, options):
    path = write_mcap(tmp_path / "a.mcap", bag_records(make_frames()), **options)
    assert np.array_equal(joined_samples(open_bag(path)), all_samples())
    os.truncate(path, path.stat().st_size * 7 // 8)
    with pytest.warns(UserWarning, match="cut short"):
        assert np.array_equal(joined_samples(open_bag(path))[: 2 * BEAMS], all_samples(2))


@pytest.mark.parametrize("mode", ["file", "message"])
def test_both_compression_modes_of_ros2_bag(tmp_path, mode):
    records = list(bag_records(make_frames()))
    if mode == "message":
        records = [(*record[:3], zstandard.compress(record[3])) for record in records]
    path = write_bag(tmp_path / "a_0.db3", records)
    if mode == "file":
        (tmp_path / "a_0.db3.zstd").write_bytes(zstandard.compress(path.read_bytes()))
        path.unlink()
    assert np.array_equal(joined_samples(open_bag(tmp_path)), all_samples())


@pytest.mark.parametrize("ending", [".mcap", ".db3"])
def test_splits_are_read_in_order_and_each_explains_itself(tmp_path, ending):
    records = list(bag_records(make_frames(4)))
    for number, part in {8: records[:2], 9: records[2:7], 10: records[7:]}.items():
        write_bag(tmp_path / f"bag_{number}{ending}", part)
    assert np.array_equal(joined_samples(open_bag(tmp_path)), all_samples(4))
    # This split starts in mid-scan, before any metadata.
    second = open_bag(tmp_path / f"bag_9{ending}")
    assert np.array_equal(joined_samples(second), all_samples(2)[8:40])


@pytest.mark.parametrize("ending", [".mcap", ".db3"])
@pytest.mark.parametrize("tail", [b"", bytes(200_000)], ids=["cut", "zero-filled"])
def test_a_cut_bag_gives_all_its_whole_scans(tmp_path, ending, tail):
    path = write_bag(tmp_path / f"a{ending}", bag_records(make_frames()))
    data = path.read_bytes()
    path.write_bytes(data[: data.index(all_samples()[2 * BEAMS + 4, :8].tobytes())] + tail)
    with pytest.warns(UserWarning, match="cut short|skipped 1 "):
        assert np.array_equal(joined_samples(open_bag(path)), all_samples(2))


def test_a_database_that_lacks_only_its_last_page_is_said_to_be_cut(tmp_path):
    path = write_bag(tmp_path / "a.db3", bag_records(make_frames(1)))
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE last_page (nothing_needs_it)")
    os.truncate(path, path.stat().st_size - 100)
    with pytest.warns(UserWarning, match="cut short"):
        assert np.array_equal(joined_samples(open_bag(path)), all_samples(1))


def test_a_split_that_is_being_compressed_is_read_once(tmp_path):
    path = write_bag(tmp_path / "a_0.mcap", bag_records(make_frames(1)))
    (tmp_path / "a_0.mcap.zstd").write_bytes(zstandard.compress(path.read_bytes()))
    assert np.array_equal(joined_samples(open_bag(tmp_path)), all_samples(1))


def alter(path, samples):
    data = bytearray(path.read_bytes())
    data[data.index(samples.tobytes()) if samples.tobytes() in data else len(data) // 2] ^= 0x40
    path.write_bytes(data)


@pytest.mark.parametrize("compression", CompressionType)
def test_an_altered_chunk_is_left_out_and_the_rest_is_read(tmp_path, compression):
    records = bag_records(make_frames(parts=1))
    path = write_mcap(tmp_path / "a.mcap", records, compression=compression)
    alter(path, all_samples()[BEAMS + 3, :8])
    with pytest.warns(UserWarning) as said:
        assert np.array_equal(
            joined_samples(open_bag(path)), np.delete(all_samples(), slice(BEAMS, 2 * BEAMS), 0)
        )
    assert "left out 1 chunk" in str(said[0].message) and "scan 1 is miss" in str(said[1].message)


def test_our_own_bags_have_checksums(tmp_path):
    path = write_bag(tmp_path / "A.MCAP", bag_records(make_frames(1)))
    with path.open("rb") as file:
        assert len(list(make_reader(file, validate_crcs=True).iter_messages())) == 4
    alter(path, all_samples()[3, :8])
    with pytest.raises(InputError, match=r"no usable I/Q: .* failed the checksum"):
        open_bag(path)


@pytest.mark.parametrize(
    "chunks", [{"use_chunking": False}, {"enable_crcs": False, "compression": CompressionType.NONE}]
)
def test_a_file_whose_one_checksum_fails_is_refused(tmp_path, chunks):
    options = {**chunks, "enable_data_crcs": True}
    path = write_mcap(tmp_path / "a.mcap", bag_records(make_frames()), **options)
    assert np.array_equal(joined_samples(open_bag(path)), all_samples())
    packed = bytearray(zstandard.ZstdCompressor(write_checksum=True).compress(path.read_bytes()))
    packed[-1] ^= 1
    (tmp_path / "b.mcap.zstd").write_bytes(packed)
    alter(path, all_samples()[-1, :8])
    for name in ("a.mcap", "b.mcap.zstd"):
        with pytest.raises(InputError, match=f"{name}: fails its checksum"):
            open_bag(tmp_path / name)


def test_a_chunk_past_the_limit_is_an_error_that_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("fmcw_lidar_ros.formats.bags.mcap_file.MAX_RECORD_BYTES", 70_000)
    records = bag_records(make_frames(1) + make_frames(3, parts=1)[1:])
    path = write_mcap(tmp_path / "a.mcap", records, compression=CompressionType.ZSTD)
    with pytest.raises(InputError, match=r"a.mcap: has a compressed chunk of .* the limit is"):
        joined_samples(open_bag(path))


def test_an_uncompressed_chunk_may_be_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("fmcw_lidar_ros.formats.bags.mcap_file.MAX_RECORD_BYTES", 30_000)
    records = bag_records(make_frames())
    path = write_mcap(tmp_path / "a.mcap", records, compression=CompressionType.NONE)
    assert np.array_equal(joined_samples(open_bag(path)), all_samples())


@pytest.mark.parametrize(
    ("scans", "message"),
    [
        ([0, 1, 3], "scan 2 is missing"),
        ([5, 9, 7, 1000], "992 scans are missing; the first is 6"),
        ([0, 2, 1, 2, 3], None),
        ([0, 2, (0, 3), (1, 4), (3, 6)], "2 scans are missing; the first is 1"),
        ([0, (10**6, 1), (10**6 + 1, 2)], None),
    ],
)
def test_missing_scans_are_told_from_late_ones_and_restarts(scans, message):
    missing, frame = MissingScans(), make_frames(1)[0]
    for scan, period in (each if isinstance(each, tuple) else (each, each) for each in scans):
        missing.add(move_frame(frame, scan, period * 10**8))
    assert missing.describe() == message


def test_a_split_that_is_gone_is_named_and_endings_may_be_in_upper_case(tmp_path):
    (split,) = write_bag(tmp_path / "bag", bag_records(make_frames())).glob("*.mcap")
    split.rename(split.with_name("OTHER.MCAP"))
    with pytest.warns(UserWarning, match=f"lacks 1 of the 1 files .* such as {split.name}"):
        assert np.array_equal(joined_samples(open_bag(tmp_path / "bag")), all_samples())


def test_a_killed_recorder_s_write_ahead_log_is_read(tmp_path):
    records = list(bag_records(make_frames()))
    database = sqlite3.connect(write_bag(tmp_path / "live" / "a.db3", records[:4]))
    database.execute("PRAGMA journal_mode=WAL")
    rows = [(1 if kind == STRING else 2, at, data) for _, kind, at, data in records[4:]]
    database.executemany("INSERT INTO messages (topic_id, timestamp, data) VALUES (?, ?, ?)", rows)
    database.commit()
    shutil.copytree(tmp_path / "live", tmp_path / "killed")
    database.close()
    assert np.array_equal(joined_samples(open_bag(tmp_path / "killed")), all_samples())


@pytest.mark.parametrize("name", ["a.mcap", "a.db3"])
def test_a_damaged_bag_is_read_or_refused(tmp_path, rng, name):
    path = write_bag(tmp_path / name, bag_records(make_frames(1, 24)[:2]))
    clean = np.fromfile(path, np.uint8)
    warnings.simplefilter("ignore")
    for _ in range(60):
        data = clean.copy()
        data[rng.choice(np.flatnonzero(clean), 10)] = rng.integers(256, size=10)
        data.tofile(path)
        try:
            assert joined_samples(open_bag(path)).shape[1:] == (800, 2)
        except InputError as error:
            assert name in str(error)


def test_a_database_whose_rows_lead_back_is_read_to_an_end(tmp_path):
    records = [(*record[:3], b"row %d" % n) for n, record in enumerate(bag_records(make_frames(1)))]
    path = write_bag(tmp_path / "a.db3", records)
    data = bytearray(path.read_bytes())
    cell = data.rindex(b"\x04\x05\x00\x01", 0, data.index(b"row 3"))  # Row 4's id and header.
    data[cell] = 1
    data[data.index(b"\x02\x05\x00\x01", data.index(b"row 2"))] = 9
    path.write_bytes(data)
    with pytest.warns(UserWarning, match="cut short or damaged"):
        assert len(list(itertools.islice(BagReader(path).messages(["/fmcw_lidar/iq"]), 9))) < 4


def test_frames_keep_their_own_description_when_metadata_is_early_or_late(tmp_path):
    one, two = (list(bag_records(make_frames(1, description=d))) for d in (DESCRIPTION, OTHER))
    for name, records in (
        ("early", [one[0], two[0], *one[1:], *two[1:]]),
        ("late", [*one, *two[1:], two[0]]),
    ):
        records = [(topic, kind, n, data) for n, (topic, kind, _, data) in enumerate(records)]
        frames = open_bag(write_bag(tmp_path / name, records)).frames()
        assert [frame.description for frame in frames] == [DESCRIPTION] * 3 + [OTHER] * 3


def test_malformed_messages_are_skipped_and_counted(tmp_path):
    records = list(bag_records(make_frames()))
    records[2:2] = [(*records[1][:3], records[1][3][:100])] * 2
    with pytest.warns(UserWarning, match="skipped 2 messages: a message is shorter"):
        found = joined_samples(open_bag(write_bag(tmp_path / "bag", records)))
    assert np.array_equal(found, all_samples())


def test_a_config_amends_a_bag_unless_it_contradicts_it(tmp_path):
    path = write_bag(tmp_path / "bag", bag_records(make_frames(1, description=OTHER)))
    changes = {"sensor.internal_path_length": 2, "scan.azimuth_deg": [0, 5]}
    with pytest.warns(
        UserWarning, match="replaces its recorded sensor.internal_path_length 0 by 2"
    ):
        frame = next(open_bag(path, **changes).frames())
    assert (frame.description.sensor.internal_path_length, frame.azimuth[0]) == (2, 0)
    assert frame.description.sensor.modulation == "sinusoidal"
    with pytest.raises(InputError, match=r"rate of 200000000, but .* is 100000000"):
        open_bag(path, **{"sensor.sample_rate": 1e8})
    with pytest.raises(InputError, match=r"scans of 24 beams .* config's have 12 beams"):
        open_bag(path, **{"scan.rings": 2})


def test_shards_are_joined_and_two_sensors_are_not(tmp_path):
    front = [
        (f"{topic}_{1 + count // 4 % 2}" if kind == POINT_CLOUD else topic, kind, *rest)
        for count, (topic, kind, *rest) in enumerate(bag_records(make_frames(), "/front"))
    ]
    path = write_bag(tmp_path / "bag", [*front, *bag_records(make_frames(1), "/rear")])
    with pytest.raises(InputError, match="I/Q in /front and /rear; choose with --namespace"):
        open_bag(path)
    assert np.array_equal(joined_samples(open_bag(path, "front")), all_samples())


@pytest.mark.parametrize(
    ("topics", "message"),
    [
        (["/chatter", "/points"], r"no I/Q: it holds /chatter \(std_msgs.*/points.*needs .*/iq"),
        (["/a/other", "/a/iq"], "no /a/metadata: it holds /a/iq"),
    ],
)
def test_a_bag_without_iq_says_what_it_holds_and_needs(tmp_path, topics, message):
    records = zip(topics, bag_records(make_frames(1)), strict=False)
    with pytest.raises(InputError, match=message):
        open_bag(write_bag(tmp_path / "bag", [(topic, *rest) for topic, (_, *rest) in records]))


def test_only_a_bag_is_overwritten_and_only_when_asked(tmp_path):
    path = write_bag(tmp_path / "bag", bag_records(make_frames(1)))
    with pytest.raises(InputError, match=r"exists.*--overwrite"):
        BagWriter(path)
    with replacing(path, [old_bag(path)], overwrite=True) as new:
        BagWriter(new).close()
    assert not BagReader(path).topics
    (path / "notes.txt").touch()
    with pytest.raises(InputError, match=r"is no bag: it holds notes.txt"):
        old_bag(path)
    assert len(os.listdir(path)) == 3


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.parametrize("name", ["a.mcap", "a.db3", "zstd", "unchunked"])
def test_messages_come_in_the_order_of_their_times(tmp_path, rng, name, is_cut):
    records = list(bag_records(make_frames()))
    records = [records[n] for n in rng.permutation(len(records))]
    records.append(("/other", STRING, 0, rng.bytes(100_000)))
    if "." in name:
        path = write_bag(tmp_path / name, records)
    else:
        records.append(records[-1])  # A cut takes the whole of a compressed chunk.
        path = write_mcap(tmp_path / "a.mcap", records, use_chunking=name == "zstd")
    os.truncate(path, path.stat().st_size - 50_000 * is_cut)
    with pytest.warns(UserWarning, match="cut short") if is_cut else contextlib.nullcontext():
        assert np.array_equal(joined_samples(open_bag(path)), all_samples())


@pytest.mark.parametrize("name", ["bag", "bag.mcap", "bag.db3"])
def test_what_a_kill_would_leave_is_readable_under_its_name(tmp_path, name):
    def count_in_a_copy():
        copy = shutil.copytree(
            tmp_path / "live", tempfile.mkdtemp(dir=tmp_path), dirs_exist_ok=True
        )
        return len(list(BagReader(Path(copy, name)).messages(["/metadata"])))

    warnings.simplefilter("ignore")
    with BagWriter(tmp_path / "live" / name) as bag:
        bag.add_topic("/metadata", STRING)
        for time_ns in range(3):
            bag.write("/metadata", time_ns, serialize_text("{}"))
        deadline = time.monotonic() + 30
        while count_in_a_copy() < 3:
            assert time.monotonic() < deadline
            time.sleep(0.1)


@pytest.mark.parametrize("name", ["bag", "bag.mcap", "bag.db3"])
def test_a_recording_stops_before_the_disk_is_full(tmp_path, monkeypatch, name):
    records, disk = list(bag_records(make_frames())), shutil.disk_usage(tmp_path)
    room = iter([10**9] * 8 + [10**7])
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk._replace(free=next(room)))
    with pytest.raises(InputError, match="the disk is nearly full"):
        write_bag(tmp_path / name, records)
    assert np.array_equal(joined_samples(open_bag(tmp_path / name)), all_samples(2))
    with Reader(tmp_path / name) as reader:
        assert reader.message_count == len(list(reader.messages())) == 8


@pytest.mark.parametrize("folder", ["take #2", "what?", "100%41"])
def test_a_database_is_written_where_its_name_says(tmp_path, folder):
    path = write_bag(tmp_path / folder / "out.db3", bag_records(make_frames()))
    assert [*tmp_path.rglob("*")] == [path.parent, path]
    assert np.array_equal(joined_samples(open_bag(path)), all_samples())


def test_a_killed_recorder_s_log_goes_with_its_database(tmp_path):
    path = write_bag(tmp_path / "a.db3", bag_records(make_frames()))
    (tmp_path / "a.db3-wal").write_bytes(b"of the old one")
    with replacing(path, [path], overwrite=True) as new:
        write_bag(new, bag_records(make_frames(1)))
    assert os.listdir(tmp_path) == ["a.db3"]
