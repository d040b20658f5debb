"""Packets whose beams bring their own direction and time."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from decoding import feed, feed_stream, packet_decoder
from live_data import pointed_datagrams
from stored_iq import bag_records, make_frames, write_bag

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.sensor.frame import Description, Frame
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

COLUMNS = "beam", "azimuth", "elevation", "time", "samples", "reference"


def measured_scan(rng, number_type=np.int16, real=False, reference=False):
    """33 samples a beam, so that real int16 leaves the next direction unaligned."""
    sensor = Sensor(chirp_duration=8.25e-8, real_valued=real, reference_delay=1e-8 * reference)
    channels = rng.integers(-999, 999, (2, 12, 33, *(() if real else (2,)))).astype(number_type)
    pointing = rng.uniform([-3, -1, 0], [3, 1, 0.1], (12, 3)).astype(np.float32).T
    description = Description(sensor, ScanPattern(columns=4, rings=3))
    beam = np.arange(12, dtype=np.uint32)
    return Frame(
        5, 9, beam, *pointing, channels[0], description, channels[1] if reference else None
    )


def assert_holds(frames, sent, beams):
    (frame,) = frames
    for name in COLUMNS:
        column = getattr(sent, name)
        np.testing.assert_array_equal(
            getattr(frame, name), None if column is None else column[beams]
        )


def test_the_frozen_stream_opens():
    data = (Path(__file__).parents[1] / "stored" / "packets_v3.bin").read_bytes()
    (frame,) = feed_stream(packet_decoder(), data, 7)
    assert (frame.scan, frame.stamp_ns, frame.beam.tolist()) == (7, 1_500_000_000, [0, 1])
    assert frame.azimuth.tolist() == [0.5, -0.25]
    assert frame.elevation.tolist() == [0.125, 0]
    assert frame.time.tolist() == [0, 0.03125]
    np.testing.assert_array_equal(frame.samples.ravel(), np.arange(-64, 64))


@pytest.mark.parametrize("number_type", [np.int16, np.float32])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("samples_each", [7, 33, 1000])
def test_every_kind_survives_any_cut_and_order(rng, number_type, real, reference, samples_each):
    sent = measured_scan(rng, number_type, real, reference)
    packets = pointed_datagrams(sent, samples_each)
    packets = [packets[index] for index in rng.permutation(len(packets))]
    assert_holds(feed(packet_decoder(sent.description), packets), sent, slice(None))


def test_a_beam_whose_direction_is_lost_is_lost(rng):
    sent = measured_scan(rng)
    decoder, packets = packet_decoder(sent.description), pointed_datagrams(sent, 1)
    del packets[4 * 33]
    assert_holds(feed(decoder, packets), sent, sent.beam != 4)
    assert decoder.counters.lost_beams == 1


@pytest.mark.parametrize(
    ("name", "value"), [("azimuth", 30), ("elevation", np.nan), ("time", -1e-3), ("time", 25)]
)
def test_a_beam_that_cannot_be_placed_gives_no_point(rng, name, value):
    sent = measured_scan(rng)
    getattr(sent, name)[3] = value
    decoder = packet_decoder(sent.description)
    assert_holds(feed(decoder, pointed_datagrams(sent)), sent, sent.beam != 3)
    assert (decoder.counters.lost_beams, decoder.counters.bad_packets) == (1, 1)
    assert "beam 3" in decoder.counters.last_fault
    assert "must be radians, and times 0 to 0.2 s" in decoder.counters.last_fault


def test_a_payload_that_lacks_the_direction_is_refused(rng):
    sent = measured_scan(rng)
    packet = bytearray(pointed_datagrams(sent, 2)[0])
    packet[8], packet[40:52] = 8, b""
    decoder = packet_decoder(sent.description)
    assert feed(decoder, [packet]) == []
    assert "whole samples" in decoder.counters.last_fault


def test_a_later_config_leaves_a_bag_its_measured_directions(tmp_path):
    planned, other = make_frames(1, parts=2)
    measured = dataclasses.replace(other, azimuth=other.azimuth + np.float32(0.01))
    bag = write_bag(tmp_path / "bag", bag_records([planned, measured]))
    with pytest.warns(UserWarning, match="scan.duty_cycle"):
        first, second = open_capture(bag, load_config(None, {"scan.duty_cycle": 0.5})).frames()
    np.testing.assert_allclose(first.time, planned.time / 2)
    np.testing.assert_array_equal(second.azimuth, measured.azimuth)
    np.testing.assert_array_equal(second.time, measured.time)
