"""The reference's way through each format, and version 1 for all that needs nothing new."""

import contextlib
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import sigmf
from live_data import datagrams, encode_packet
from stored_iq import START_NS, bag_records, write_bag, write_sigmf

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.device.capture_source import CaptureSource
from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.decoders import GnuRadioDecoder, PacketDecoder
from fmcw_lidar_ros.device.packets import PacketStream, description_packet, sample_packets
from fmcw_lidar_ros.formats.bags.messages import serialize_table
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter
from fmcw_lidar_ros.formats.iq.metadata import decode_metadata, encode_metadata
from fmcw_lidar_ros.formats.iq.stream import IqStream
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES, split_frame, to_table
from fmcw_lidar_ros.sensor.frame import Description, pattern_frame, select_beams
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FROZEN = Path(__file__).parents[1] / "stored"
PAIR = ScanPattern(10, 2, 1, (-1, 1), (0, 0))
FROZEN_SENSOR = Sensor("sawtooth", 5e8, 32e-8, periods=0.5, reference_delay=1e-8)
FROZEN_SENSOR = dataclasses.replace(FROZEN_SENSOR, frequency_offset=2e7)
COUNTS = np.arange(128, dtype=np.int16).reshape(2, 32, 2)
FROZEN_FRAME = pattern_frame(Description(FROZEN_SENSOR, PAIR), 7, START_NS, [0, 1], COUNTS, ~COUNTS)


def make_frame(real=False, number=np.int16, beams=6):
    """An odd length, so that a real int16 beam ends off a multiple of four bytes."""
    sensor = Sensor(sample_rate=200.25e6, real_valued=real, reference_delay=50e-9)
    shape = (2, beams, 801) if real else (2, beams, 801, 2)
    channels = np.random.default_rng(0).integers(-9999, 9999, shape).astype(number)
    description = Description(sensor, ScanPattern(columns=beams, rings=1))
    return pattern_frame(description, 0, START_NS, slice(None), *channels)


def assert_same(frames, sent):
    assert all(frame.description == sent.description for frame in frames)
    for name in ("beam", "samples", "reference"):
        found = np.concatenate([getattr(frame, name) for frame in frames])
        assert found.dtype == getattr(sent, name).dtype
        np.testing.assert_array_equal(found, getattr(sent, name))


def decode_datagrams(decoder, packets):
    for packet in packets:
        decoder.add_datagram(memoryview(packet), 0.0)
    decoder.end_stream()
    return decoder.take(0.0)


def decode_stream(data):
    stream, decoder = PacketStream(), PacketDecoder(Description(Sensor(), PAIR), LinkCounters())
    stream.space()[: len(data)] = data
    for packet in stream.take(len(data)):
        decoder.add_packet(packet, 0.0)
    return decode_datagrams(decoder, [])


def stream_of(frame, max_payload=1 << 20):
    first = description_packet(encode_metadata(frame.description))
    return b"".join(
        map(encode_packet, [first, *sample_packets(frame, first.description_id, max_payload)])
    )


def decode_iq(metadata, message):
    faults = []
    stream = IqStream(faults.append, 0, 0)
    frames = [*stream.add_metadata(metadata), *stream.add_iq(memoryview(message))]
    return [frame for frame, _ in frames], faults


def through_udp(frame, _):
    decoder = PacketDecoder(frame.description, LinkCounters())
    return decode_datagrams(decoder, datagrams(frame)[::-1])


def through_tcp(frame, _):
    return decode_stream(stream_of(frame))


def through_gnuradio(frame, _):
    data = np.stack([frame.samples, frame.reference], axis=2).tobytes()
    size = 267 * frame.samples[0, 0].nbytes  # Whole samples, which may part a pair.
    pieces = [data[start : start + size] for start in range(0, len(data), size)]
    decoder = GnuRadioDecoder(frame.description, frame.samples.dtype.name, LinkCounters())
    packets = [count.to_bytes(8, "little") + piece for count, piece in enumerate(pieces, 1)]
    return decode_datagrams(decoder, packets)


def through_iq(frame, _):
    message = serialize_table(to_table(frame), START_NS, "lidar")
    frames, _ = decode_iq(encode_metadata(frame.description), message)
    assert np.shares_memory(frames[0].reference, message)
    return frames


def through_bag(frame, folder):
    return list(open_capture(write_bag(folder / "a", bag_records([frame])), load_config()).frames())


def write_capture(frame, folder):
    with SigmfWriter(folder / "a") as writer:
        writer.write(frame)
    return writer.meta_path


def through_sigmf(frame, folder):
    return list(open_capture(write_capture(frame, folder), load_config()).frames(10_000))


def through_playback(frame, folder):
    config = load_config(None, {"source": str(write_capture(frame, folder))})
    with contextlib.closing(CaptureSource(config, MESSAGE_BYTES)) as source:
        return source.read()


WAYS = [through_udp, through_tcp, through_gnuradio, through_iq]
WAYS += [through_bag, through_sigmf, through_playback]


@pytest.mark.parametrize("number", [np.int16, np.float32])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_the_reference_arrives(way, real, number, tmp_path):
    sent = make_frame(real, number)
    assert_same(way(sent, tmp_path), sent)


def test_the_frozen_files_of_version_2_open():
    metadata = (FROZEN / "metadata_v2.json").read_text().strip()
    assert_same(decode_iq(metadata, (FROZEN / "iq_v2.cdr").read_bytes())[0], FROZEN_FRAME)
    assert_same(decode_stream((FROZEN / "packets_v2.bin").read_bytes()), FROZEN_FRAME)
    for name in ("bag_v2.mcap", "capture_v2.sigmf-meta"):
        assert_same(list(open_capture(FROZEN / name, load_config()).frames()), FROZEN_FRAME)


def test_what_came_in_version_1_is_written_in_the_newest(tmp_path):
    metadata = (FROZEN / "metadata_v1.json").read_text().strip()
    assert json.loads(encode_metadata(decode_metadata(metadata)))["version"] == 3
    message, packets = ((FROZEN / name).read_bytes() for name in ("iq_v1.cdr", "packets_v1.bin"))
    (frame,), _ = decode_iq(metadata, message)
    assert set(to_table(frame)["version"]) == {2}
    again = stream_of(*decode_stream(packets), max_payload=100)
    assert (packets[4], again[4]) == (1, 3)
    assert np.array_equal(decode_stream(again)[0].samples, decode_stream(packets)[0].samples)
    (frame,) = open_capture(FROZEN / "capture_v1.sigmf-meta", load_config()).frames()
    written = json.loads(write_capture(frame, tmp_path).read_text())["global"]
    assert written["core:extensions"][0]["version"] == "3.0.0"


@pytest.mark.parametrize(
    "new",
    [
        {"modulation": "sawtooth"},
        {"periods": 0.5},
        {"frequency_offset": -1e6},
        {"reference_delay": 1e-8},
    ],
)
def test_each_new_kind_of_sensor_reads_back(new):
    description = Description(Sensor(**new), PAIR)
    assert decode_metadata(encode_metadata(description)) == description


def test_a_lost_packet_costs_both_channels_of_its_beam():
    sent = make_frame()
    packets = datagrams(sent)
    del packets[6]
    frames = decode_datagrams(PacketDecoder(sent.description, LinkCounters()), packets)
    assert_same(frames, select_beams(sent, np.array([0, 2, 3, 4, 5])))


def test_messages_stay_at_a_megabyte():
    parts = list(split_frame(make_frame(beams=200)))
    assert len(parts) == 2 and 0.99 * MESSAGE_BYTES < to_table(parts[0]).nbytes <= MESSAGE_BYTES


def test_a_missing_reference_is_named_and_counted():
    sent = dataclasses.replace(make_frame(), reference=None)
    decoder, packets = PacketDecoder(sent.description, LinkCounters()), datagrams(sent)
    assert decode_datagrams(decoder, packets) == [] and decoder.counters.bad_packets == len(packets)
    assert "sends no reference channel" in decoder.counters.last_fault
    message = serialize_table(to_table(sent), START_NS, "lidar")
    frames, (fault,) = decode_iq(encode_metadata(sent.description), message)
    assert frames == [] and "no column 'reference'" in str(fault)


def test_a_reference_that_the_sensor_lacks_is_not_taken_for_samples():
    sent = make_frame()
    plain = dataclasses.replace(sent.description.sensor, reference_delay=0.0)
    decoder = PacketDecoder(Description(plain, sent.description.scan), LinkCounters())
    assert decode_datagrams(decoder, datagrams(sent)) == []
    assert "sends a reference channel" in decoder.counters.last_fault


@pytest.mark.parametrize("name", ["bag_v{}.mcap", "capture_v{}.sigmf-meta"])
def test_a_config_may_drop_a_recorded_reference_but_not_add_one(name):
    config = load_config(None, {"sensor.reference_delay": 0.0})
    with pytest.warns(UserWarning, match="replaces its recorded sensor.reference_delay 1e-08 by 0"):
        (frame,) = open_capture(FROZEN / name.format(2), config).frames()
    assert frame.reference is None and np.array_equal(frame.samples, COUNTS)
    with pytest.raises(InputError, match="no reference channel"):
        open_capture(FROZEN / name.format(1), load_config(None, {"sensor.reference_delay": 1e-8}))


@pytest.mark.parametrize("real", [False, True])
def test_the_sigmf_library_reads_both_channels(real, tmp_path):
    sent = make_frame(real, np.float32)
    recording = sigmf.fromfile(str(write_capture(sent, tmp_path)))
    recording.validate()
    expected = [part if real else part @ [1, 1j] for part in (sent.samples, sent.reference)]
    np.testing.assert_array_equal(recording.read_samples(), np.reshape(expected, (2, -1)).T)


def test_a_series_of_recordings_finds_its_recorded_reference(tmp_path):
    sent = make_frame()
    for name in ("take1", "take2"):
        with SigmfWriter(tmp_path / name) as writer:
            writer.write(sent)
    frames = list(open_capture(tmp_path, load_config()).frames())
    assert [frame.scan for frame in frames] == [0, 1]
    assert all(np.array_equal(frame.reference, sent.reference) for frame in frames)


def open_foreign(folder, **keys):
    """Four real channels, each of which holds its own index."""
    path = write_sigmf(folder / "a", np.tile(np.int16(range(4)), 800), "ri16_le", num_channels=4)
    keys = {f"capture.{role}": value for role, value in keys.items()}
    settings = {"sensor.reference_delay": 1e-8, "scan.columns": 1, "scan.rings": 1}
    return open_capture(path, load_config(None, settings | keys))


@pytest.mark.parametrize(
    ("keys", "signal", "reference"),
    [
        ({"signal": "3", "reference": "1"}, 3, 1),
        ({"signal": "2", "quadrature": "0", "reference": "3, 1"}, [2, 0], [3, 1]),
    ],
)
def test_the_config_picks_the_channels_of_any_sigmf_recording(tmp_path, keys, signal, reference):
    (frame,) = open_foreign(tmp_path, **keys).frames()
    assert frame.samples[0].tolist() == [signal] * 800
    assert frame.reference[0].tolist() == [reference] * 800


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reference": "0"}, "4 channels, 0 to 3, .* set capture.signal"),
        ({}, "set capture.reference .* 4 channels, 0 to 3"),
        ({"signal": "0"}, "set capture.reference"),
        ({"signal": "4"}, "capture.signal is '4', which is neither .* this holds 4 channels"),
        ({"signal": "1", "reference": "1"}, "name the same channel"),
        ({"signal": "0,1", "reference": "2"}, "both must be real, or both I/Q"),
    ],
)
def test_a_choice_among_sigmf_channels_is_not_guessed(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        open_foreign(tmp_path, **keys)


def test_a_reference_that_is_not_used_may_be_taken_as_the_signal(tmp_path):
    path = write_sigmf(tmp_path / "a", np.stack([~COUNTS, COUNTS], axis=2), num_channels=2)
    keys = {"sensor.chirp_duration": 8e-8, "scan.columns": 2, "scan.rings": 1}
    for roles in ({"capture.reference": 0}, {"capture.signal": 1, "capture.reference": 1}):
        (frame,) = open_capture(path, load_config(None, keys | roles)).frames()
        assert frame.reference is None and np.array_equal(frame.samples, COUNTS)


def test_a_reference_may_be_a_sigmf_recording_of_its_own(tmp_path):
    signal, reference = (write_sigmf(tmp_path / n, c) for n, c in (("a", COUNTS), ("b", ~COUNTS)))
    keys = {"sensor.chirp_duration": 8e-8, "sensor.reference_delay": 1e-8}
    capture = open_capture(signal, load_config(None, keys | {"capture.reference": str(reference)}))
    frames = list(capture.frames())
    assert np.array_equal(np.concatenate([frame.samples for frame in frames]), COUNTS)
    assert np.array_equal(np.concatenate([frame.reference for frame in frames]), ~COUNTS)


def test_a_sync_channel_cuts_a_sigmf_recording(tmp_path, rng):
    signal, sync = rng.integers(-999, 999, 1000), 1000 * ((np.arange(1000) - 30) % 200 < 100)
    channels = np.column_stack([signal, sync]).astype(np.int16)
    keys = {"sensor.chirp_duration": 5e-7, "capture.sync": "1"}
    path = write_sigmf(tmp_path / "a", channels, "ri16_le", num_channels=2)
    frames = open_capture(path, load_config(None, keys)).frames()
    assert np.array_equal(np.ravel([frame.samples for frame in frames]), signal[30:830])
    write_sigmf(tmp_path / "a", channels, "ri16_le", [{}, {"sample_start": 500}], num_channels=2)
    with pytest.raises(InputError, match="2 segments"):
        open_capture(path, load_config(None, keys))


@pytest.mark.parametrize("name", [".", "*.sigmf-meta"])
def test_sigmf_recordings_are_a_series(tmp_path, name):
    for number, beam in zip((9, 10), COUNTS, strict=True):
        write_sigmf(tmp_path / f"shot_{number}", beam)
    capture = open_capture(tmp_path / name, load_config(None, {"sensor.chirp_duration": 8e-8}))
    assert np.array_equal(np.concatenate([frame.samples for frame in capture.frames()]), COUNTS)
