"""Devices that are not as the driver was told: two on a port, another pace, another clock."""

import dataclasses

import numpy as np
import pytest
from decoding import beams_in, every_beam, feed, packet_decoder
from live_data import SMALL, datagrams, gnuradio_datagrams, whole_scan

from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.decoders import GnuRadioDecoder
from fmcw_lidar_ros.device.timing import TimingWatch

OURS, OTHER_HOST, OTHER_PORT = ("10.0.0.2", 5000), ("10.0.0.3", 5000), ("10.0.0.2", 5001)
ROS_NS = 1_700_000_000 * 10**9


def dark_scan(number):
    return dataclasses.replace(whole_scan(number), samples=np.zeros((48, 800, 2), np.int16))


def play(decoder, turns):
    """Each turn is the time, the sender and its packets."""
    frames = [f for at, sender, sent in turns for f in feed(decoder, sent, at, False, sender)]
    return frames + feed(decoder, [])


@pytest.mark.parametrize(("rival", "lead"), [(OTHER_HOST, 0), (OTHER_HOST, 50), (OTHER_PORT, 50)])
def test_a_second_device_is_ignored_and_named(rival, lead):
    decoder, turns = packet_decoder(), []
    for number in range(12):
        ours, theirs = (
            datagrams(whole_scan(number), 40000),
            datagrams(dark_scan(number + lead), 40000),
        )
        at = number / 10 + 3 * (number > 5)  # The driver stalls, and then reads the rival first.
        turns += [(at, rival, theirs[:2])] * (number > 0)
        turns += [
            (at + 0.01, OURS, ours[:2]),
            (at + 0.02, rival, theirs[2:]),
            (at + 0.03, OURS, ours[2:]),
        ]
    assert beams_in(play(decoder, turns)) == every_beam(*range(12))
    assert decoder.counters.foreign_packets == 46
    assert (
        f"10.0.0.2 (port 5000) is used, and {rival[0]} (port {rival[1]})"
        in decoder.counters.last_conflict
    )


def test_two_programs_on_one_host_with_one_count_are_told_apart():
    decoder = packet_decoder()
    turns = [
        (number / 10 + 0.05 * place, sender, datagrams(scan(number), 40000))
        for number in range(4)
        for place, (sender, scan) in enumerate([(OURS, whole_scan), (OTHER_PORT, dark_scan)])
    ]
    assert beams_in(play(decoder, turns)) == every_beam(0, 1, 2, 3)
    assert decoder.counters.foreign_packets == 16


def test_two_sample_streams_do_not_mix():
    decoder = GnuRadioDecoder(SMALL, "int16", LinkCounters())
    ours, theirs = (gnuradio_datagrams([scan(0)], 1600) for scan in (whole_scan, dark_scan))
    turns = [
        (index * 1e-4, sender, [packets[index]])
        for index in range(len(ours))
        for sender, packets in ((OURS, ours), (OTHER_HOST, theirs))
    ]
    assert beams_in(play(decoder, turns)) == every_beam(0)
    assert decoder.counters.foreign_packets == len(theirs)


def test_a_device_may_change_its_socket_or_be_replaced_and_garbage_claims_nothing():
    decoder = packet_decoder()
    turns = [(0.0, OTHER_HOST, [b"garbage"])]
    turns += [(n / 10, ("10.0.0.2", 5000 + n), datagrams(whole_scan(n), 40000)) for n in range(3)]
    turns += [(1.0, OTHER_HOST, datagrams(whole_scan(0), 40000))]
    assert beams_in(play(decoder, turns)) == every_beam(0, 1, 2, 0)
    assert decoder.counters.foreign_packets == 0


def test_the_second_device_takes_over_when_the_first_is_gone():
    decoder = packet_decoder()
    turns = [(0.0, OURS, datagrams(whole_scan(0), 40000))]
    turns += [(n / 10 + 0.05, OTHER_HOST, datagrams(whole_scan(50 + n), 40000)) for n in range(7)]
    assert beams_in(play(decoder, turns)) == every_beam(0, 55, 56)


def test_a_slow_device_keeps_its_port_between_two_scans():
    slow = dataclasses.replace(SMALL, scan=dataclasses.replace(SMALL.scan, rate=1.0))
    turns = [
        (0.0, OURS, datagrams(whole_scan(0), 40000)),
        (0.9, OTHER_HOST, datagrams(dark_scan(50), 40000)),
        (1.0, OURS, datagrams(whole_scan(1), 40000)),
    ]
    assert beams_in(play(packet_decoder(slow), turns)) == every_beam(0, 1)


def troubles(rng, rate=10.0, clock=1.0, lead=None, offset=0.0, has_clock=True, stall=False):
    """After each scan of 6 s from a device whose stamps run at `clock` times the true pace."""
    watch, first, found = TimingWatch(has_clock, offset), whole_scan(0), []
    for number in range(round(6 * rate)):
        fired = number / rate
        stamp_ns = ROS_NS + round((fired * clock + (lead or 0)) * 1e9)
        now = fired + float(first.time.max()) + rng.exponential(0.003)
        now = max(now, 3.8) if stall and now > 3 else now
        ros_ns = None if lead is None else ROS_NS + round(now * 1e9)
        watch.note_scan(dataclasses.replace(first, scan=number, stamp_ns=stamp_ns), now, ros_ns)
        found.append(watch.trouble)
    return found


@pytest.mark.parametrize(
    "device",
    [
        {"lead": 0.0, "stall": True},
        {"clock": 0.0, "stall": True},
        {"rate": 10.3},
        {"rate": 5.0, "clock": 0.5},  # A simulator that slows its clock.
        {"lead": 37.0, "offset": -37.0},
    ],
)
def test_a_sound_device_is_never_blamed(rng, device):
    assert set(troubles(rng, **device)) == {""}


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        ({"rate": 20}, "sends 20 scans a second, but scan.rate is 10"),
        ({"rate": 9}, "sends 9 scans a second"),
        ({"rate": 20, "clock": 0.0}, "scans a second, but scan.rate is 10"),
        ({"rate": 20, "clock": 2.0}, "scans a second, but scan.rate is 10"),
        ({"rate": 5, "clock": 0.5, "has_clock": False}, "scans a second, but scan.rate is 10"),
        ({"clock": 1e-3}, "they must count nanoseconds"),
        (
            {"lead": 37.0},
            "37.0 s ahead of ROS time; the device seems to keep TAI, so set stamp_offset to -37",
        ),
        ({"lead": 0.0, "offset": -37.0}, "37.0 s behind ROS time; synchronize"),
    ],
)
def test_a_wrong_pace_or_clock_is_named_within_2_s(rng, device, cause):
    found = troubles(rng, **device)
    assert all(cause in trouble for trouble in found[len(found) // 3 :])
