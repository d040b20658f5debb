import dataclasses
import itertools
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from decoding import beams_in, every_beam, feed, feed_stream, packet_decoder
from hypothesis import given, settings
from hypothesis import strategies as st
from live_data import LARGE, SMALL, datagrams, encode_packet, gnuradio_datagrams, whole_scan

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.decoders import GnuRadioDecoder
from fmcw_lidar_ros.device.packets import (
    Packet,
    decode_packet,
    description_packet,
    sample_packets,
)
from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.sensor.frame import Description, pattern_frame, select_beams
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

BEAM_BYTES = 3200


def test_the_frozen_stream_opens():
    data = (Path(__file__).parents[1] / "stored" / "packets_v1.bin").read_bytes()
    (frame,) = feed_stream(packet_decoder(), data, 7)
    assert (frame.scan, frame.stamp_ns, frame.beam.tolist()) == (7, 1_500_000_000, [0, 1])
    assert frame.description.sensor.samples_per_beam == 32
    np.testing.assert_array_equal(frame.samples.ravel(), np.arange(-64, 64))


def test_the_header_is_as_the_manual_says():
    packet = encode_packet(Packet(1, 2, 3, 4, 5, 6, 7, memoryview(b"iiqq")))
    assert packet == b"FMCW\3\1\0\0" + struct.pack("<6IQ", 4, 2, 3, 4, 5, 6, 7) + b"iiqqWCMF"


def test_a_newer_version_is_refused_by_name():
    packet = bytearray(datagrams(whole_scan(0))[0])
    packet[4] = 4
    with pytest.raises(InputError, match="version 4; this release reads 1 to 3"):
        decode_packet(memoryview(packet))


@pytest.mark.parametrize("number_type", [np.int16, np.float32])
@pytest.mark.parametrize("real", [False, True])
def test_every_sample_type_survives(number_type, real):
    description = Description(Sensor(real_valued=real), SMALL.scan)
    samples = whole_scan(0).samples.astype(number_type)
    sent = pattern_frame(description, 5, 9, range(48), samples[..., 0] if real else samples)
    sent = select_beams(sent, np.array([0, 1, 2, 7, 40, 41]))
    (frame,) = feed(packet_decoder(description), datagrams(sent))
    assert frame.samples.dtype == number_type
    for column in ("beam", "azimuth", "elevation", "time", "samples"):
        np.testing.assert_array_equal(getattr(frame, column), getattr(sent, column))


@pytest.mark.parametrize("gnuradio", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_loss_doubles_and_disorder_cost_only_the_beams_they_touch(seed, gnuradio):
    rng, scans = np.random.default_rng(seed), [whole_scan(n, LARGE) for n in range(3)]
    if gnuradio:
        decoder = GnuRadioDecoder(LARGE, "int16", LinkCounters())
        packets = gnuradio_datagrams(scans, 1004)
        spans = [(1004 * n, 1004 * n + 1004) for n in range(len(packets))]
    else:
        decoder, packets = packet_decoder(LARGE), [p for s in scans for p in datagrams(s)]
        edges = np.cumsum([0] + [len(packet) - 44 for packet in packets])
        spans = list(itertools.pairwise(edges))
    copies = rng.choice([0, 1, 2], len(packets), p=[0.03, 0.87, 0.1])
    order = np.repeat(np.arange(len(packets)), copies)
    order = order[np.argsort(order + rng.uniform(0, 200, len(order)))]
    touched = {
        beam
        for (start, end), count in zip(spans, copies, strict=True)
        for beam in range(start // BEAM_BYTES, (end - 1) // BEAM_BYTES + 1)
        if count == 0
    }
    frames = feed(decoder, [packets[index] for index in order])
    whole = [divmod(beam, 400) for beam in range(1200) if beam not in touched]
    assert sorted(beams_in(frames)) == whole
    assert [frame.scan for frame in frames] == sorted(frame.scan for frame in frames)
    # The padding of a sample stream's last datagram opens a fourth scan, which is all lost.
    sent = 1200 + 400 * bool(gnuradio and copies[-1])
    assert decoder.counters.lost_beams == sent - len(whole)


def test_a_scan_with_a_hole_is_given_without_waiting_for_the_next():
    decoder = packet_decoder()
    assert feed(decoder, datagrams(whole_scan(0))[:-1], end=False) == []
    assert beams_in(decoder.take(0.03)) == every_beam(0)[:-1]


def test_whole_scans_out_of_order_are_sorted_and_a_missing_one_is_counted():
    decoder = packet_decoder()
    packets = [datagrams(whole_scan(n), 1 << 20)[0] for n in (1, 0, 2, 2, 5, 4)]
    assert beams_in(feed(decoder, packets)) == every_beam(0, 1, 2, 4, 5)
    assert decoder.counters.lost_beams == 48


def test_the_scan_counter_may_wrap():
    decoder, first = packet_decoder(), whole_scan(0)
    scans = [dataclasses.replace(first, scan=n) for n in (2**32 - 1, 2**32)]
    frames = feed(decoder, [packet for scan in scans for packet in datagrams(scan)])
    assert beams_in(frames) == every_beam(2**32 - 1, 0)
    assert decoder.counters == LinkCounters()


@pytest.mark.parametrize(("before", "pause"), [(1000, 0.1), (2, 0.6)])
def test_a_device_may_start_again_from_scan_zero(before, pause):
    decoder = packet_decoder()
    frames = feed(decoder, datagrams(whole_scan(before)), end=False) + decoder.take(0.05)
    frames += feed(decoder, datagrams(whole_scan(0)), start=pause)
    assert beams_in(frames) == every_beam(before, 0)
    assert (decoder.counters.restarts, decoder.counters.lost_beams) == (1, 0)


def test_a_scan_number_with_another_stamp_is_a_restart_and_no_late_packet():
    decoder, first = packet_decoder(), whole_scan(0)
    again = dataclasses.replace(first, stamp_ns=first.stamp_ns + 1)
    frames = feed(decoder, datagrams(first), end=False) + decoder.take(0.05)
    frames += feed(decoder, datagrams(again), start=0.06)
    assert beams_in(frames) == every_beam(0, 0)
    assert [frame.stamp_ns for frame in frames] == [first.stamp_ns, again.stamp_ns]
    assert decoder.counters == LinkCounters(restarts=1)


def test_an_outage_is_counted_as_lost_scans_and_no_restart():
    decoder = packet_decoder()
    frames = feed(decoder, datagrams(whole_scan(0)), end=False) + decoder.take(0.05)
    frames += feed(decoder, datagrams(whole_scan(100)), start=10.0)
    assert beams_in(frames) == every_beam(0, 100)
    assert decoder.counters == LinkCounters(lost_beams=99 * 48)


def test_a_pause_that_the_pattern_states_does_not_close_a_scan():
    rows = [(0, 0, 0.0), *[(0, 0, 0.9)] * 47]
    description = Description(Sensor(), ScanPattern(rate=1, directions=rows))
    decoder, packets = packet_decoder(description), datagrams(whole_scan(0), BEAM_BYTES)
    frames = feed(decoder, packets[:1], end=False) + decoder.take(0.89)
    assert beams_in(frames + feed(decoder, packets[1:], start=0.9)) == every_beam(0)
    assert decoder.counters == LinkCounters()


def test_a_packet_of_the_scan_just_given_is_late():
    decoder, packets = packet_decoder(), datagrams(whole_scan(0), BEAM_BYTES)
    frames = feed(decoder, packets, end=False) + decoder.take(0.05)
    frames += feed(decoder, packets[:1], start=0.06)
    assert beams_in(frames) == every_beam(0)
    assert decoder.counters == LinkCounters(late_packets=1)


def test_a_change_of_sample_type_costs_no_beam_of_the_open_scan():
    begun, after = select_beams(whole_scan(0), slice(20)), whole_scan(1)
    after = dataclasses.replace(after, samples=after.samples.astype(np.float32))
    frames = feed(packet_decoder(), datagrams(begun) + datagrams(after))
    assert beams_in(frames) == every_beam(0)[:20] + every_beam(1)


def test_samples_wait_for_no_description_but_their_own():
    decoder, other = packet_decoder(), Description(Sensor(modulation="sinusoidal"), SMALL.scan)
    announcement = description_packet(encode_metadata(other))
    samples = [
        [
            encode_packet(p)
            for p in sample_packets(whole_scan(n, other), announcement.description_id)
        ]
        for n in range(2)
    ]
    frames = feed(decoder, [*samples[0], encode_packet(announcement), *samples[1]])
    assert [(frame.scan, frame.description) for frame in frames] == [(1, other)]
    assert "has not sent description" in decoder.counters.last_fault


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"samples_per_beam": 400}, "sends 400 samples a beam, but the sensor takes 800"),
        ({"beam": 48}, "past the end of the scan pattern, which has 48 beams"),
        ({"first_sample": 800}, "outside its beam"),
        ({"kind": 3}, "real samples, but sensor.real_valued is false"),
        ({"kind": 0}, "CRC-32"),
        ({"stamp_ns": 2**31 * 10**9}, "past what ROS can hold"),
        ({"payload": memoryview(b"abc")}, "whole samples"),
    ],
)
def test_a_packet_that_cannot_be_right_is_counted_with_its_reason(change, reason):
    decoder, packet = packet_decoder(), next(sample_packets(whole_scan(0)))
    assert feed(decoder, [encode_packet(packet._replace(**change))]) == []
    assert decoder.counters.bad_packets == 1
    assert reason in decoder.counters.last_fault


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1) | st.integers(0, 20000), st.binary(max_size=99), st.integers(1, 9))
def test_a_stream_recovers_from_garbage_and_a_lying_length(length, garbage, chunk):
    packets = datagrams(whole_scan(0), BEAM_BYTES)
    lie = packets[5][:8] + struct.pack("<I", length) + packets[5][12:]
    # Enough follows to show any length to be false.
    data = b"".join([*packets[:5], lie, garbage, *packets[6:], bytes(4 << 20)])
    found = beams_in(feed_stream(packet_decoder(), data, chunk * 30011))
    assert found == [row for row in every_beam(0) if row != (0, 5) or length == BEAM_BYTES]


FIELD = st.integers(0, 3) | st.integers(0, 60) | st.integers(0, 2**32 - 1)
PACKETS = st.builds(
    Packet,
    st.integers(0, 17),
    st.sampled_from([0, 0, 0, 1]),
    FIELD,
    FIELD,
    FIELD,
    st.sampled_from([800, 800, 0, 2**32 - 1]),
    st.integers(0, 2) | st.integers(0, 2**64 - 1),
    st.sampled_from([0, 3, 8, 3200, 3212, 12800]).map(lambda size: memoryview(bytes(size))),
).map(encode_packet)


@given(st.lists(PACKETS | st.binary(max_size=60), max_size=30), st.booleans())
def test_after_any_garbage_a_good_stream_is_read(garbage, gnuradio):
    scan = whole_scan(0)
    decoder = GnuRadioDecoder(SMALL, "int16", LinkCounters()) if gnuradio else packet_decoder()
    feed(decoder, garbage, end=False)
    decoder.take(1.0)
    good = gnuradio_datagrams([scan]) if gnuradio else datagrams(scan)
    assert beams_in(feed(decoder, good, start=1.0)) == every_beam(0)


def test_scattered_packets_cannot_make_it_hold_a_huge_scan():
    decoder = packet_decoder(Description(Sensor(), ScanPattern(columns=1024, rings=1024)))
    tracemalloc.start()
    for n in range(600):
        decoder.add_packet(Packet(1, 0, n // 100, n * 330, 0, 800, 0, memoryview(bytes(4))), 0.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 110e6


def test_a_sample_stream_is_joined_in_the_middle_and_outlives_strays():
    decoder = GnuRadioDecoder(SMALL, "int16", LinkCounters())
    packets = gnuradio_datagrams([whole_scan(n) for n in range(2)], 1600)
    strays = [(10**9).to_bytes(8, "little") + bytes(1600), b"short", packets[0] + b"longer"]
    frames = feed(decoder, [*packets[21:60], *strays, *packets[60:], b"", b"", b""], end=False)
    assert beams_in(frames) == every_beam(0, 1)[11:]
    assert decoder.counters.bad_packets >= 2


@pytest.mark.parametrize(
    ("number_type", "size", "advice"), [("float32", 8972, 8968), ("int16", 1470, 1468)]
)
def test_a_sample_stream_that_cuts_through_samples_is_refused(number_type, size, advice):
    decoder = GnuRadioDecoder(SMALL, number_type, LinkCounters())
    assert feed(decoder, gnuradio_datagrams([whole_scan(0)], size - 8)) == []
    assert f"set the sink's payload size to {advice}" in decoder.counters.last_fault


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        ("key", "description is refused: metadata has the unknown key sensor.'line_width'"),
        ("id", "description is refused: its id is not the CRC-32"),
        ("cut", "unreadable packet: a packet does not end after"),
    ],
)
def test_samples_do_not_hide_why_their_description_was_refused(damage, reason):
    text = encode_metadata(SMALL)
    packet = description_packet(
        text.replace("linewidth", "line_width" if damage == "key" else "linewidth")
    )
    packet = packet._replace(description_id=packet.description_id + (damage == "id"))
    samples = map(encode_packet, sample_packets(whole_scan(0), packet.description_id))
    decoder = packet_decoder()
    assert feed(decoder, [encode_packet(packet)[: 99 if damage == "cut" else None], *samples]) == []
    assert reason in decoder.counters.last_fault
