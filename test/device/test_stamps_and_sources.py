import dataclasses
import socket
import time
import types

import numpy as np
import pytest
from live_data import SMALL, Device, whole_scan, write_capture

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.driver_settings import DriverSettings
from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.server import DeviceServer
from fmcw_lidar_ros.device.sources import TcpSource, open_source
from fmcw_lidar_ros.device.stamps import HostStamps
from fmcw_lidar_ros.sensor.frame import select_beams

HOST_NS = 1_700_000_000 * 10**9
SCAN_NS = round(float(whole_scan(0).time[-1]) * 1e9)


def source_of(**settings):
    return open_source(load_config(None, settings), LinkCounters(), 1 << 20)


def read(source, count):
    frames, deadline = [], time.monotonic() + 60
    while len(frames) < count and time.monotonic() < deadline:
        frames += source.read()
    return frames


@pytest.mark.parametrize("drift", [-1e-4, 0.0, 1e-4])
def test_stamps_follow_the_host_clock_without_the_networks_jitter(drift, rng):
    stamps, fired = HostStamps(), HOST_NS + (np.arange(2000) * 1e8 * (1 + drift)).astype(int)
    arrived = fired + SCAN_NS + rng.exponential(5e6, len(fired)).astype(int)
    found = [stamps.stamp_scan(whole_scan(n), int(now)) for n, now in enumerate(arrived)]
    assert np.abs(np.array(found) - fired)[200:].max() < 2e6


@pytest.mark.parametrize("rate", [1, 10, 100])
@pytest.mark.parametrize("step", [-0.3, -0.08, 0.08, 0.3])
@pytest.mark.parametrize("clock", ["host", "device"])
def test_stamps_recover_within_2_s_of_a_step_in_either_clock(clock, step, rate, rng):
    frame = dataclasses.replace(whole_scan(0), time=np.zeros(48, np.float32))
    for stepped_at in (3.0, 3.25, 3.5):
        stamps, seconds = HostStamps(), np.arange(8 * rate) / rate
        shift = np.where(seconds >= stepped_at, round(step * 1e9), 0)
        fired = HOST_NS + (seconds * 1e9).astype(int) + shift * (clock == "host")
        stamped = 10**9 + (seconds * 1e9).astype(int) + shift * (clock == "device")
        arrived = fired + rng.uniform(0, 3e6, len(fired)).astype(int)
        found = [
            stamps.stamp_scan(dataclasses.replace(frame, stamp_ns=int(stamp)), int(now))
            for stamp, now in zip(stamped, arrived, strict=True)
        ]
        assert np.abs(np.array(found) - fired)[seconds >= stepped_at + 2].max() < 3e6


@pytest.mark.parametrize("speed", [0.5, 4.0])
def test_stamps_of_a_replay_run_at_its_speed(speed):
    stamps, fired = HostStamps(), HOST_NS + np.arange(4) * round(1e8 / speed)
    arrived = fired + round(SCAN_NS / speed) + [0, 5 * 10**6, 9 * 10**6, 0]
    found = [stamps.stamp_scan(whole_scan(n), int(now), speed) for n, now in enumerate(arrived)]
    assert np.abs(np.array(found) - fired).max() < 1e5


def test_stamps_go_back_only_with_the_hosts_clock():
    stamps, first_beam = HostStamps(), select_beams(whole_scan(0), slice(1))
    first = stamps.stamp_scan(first_beam, HOST_NS)
    # By its last beam, a whole scan that comes 1 ms later began a period before.
    assert stamps.stamp_scan(whole_scan(1), HOST_NS + 10**6) > first
    assert stamps.stamp_scan(whole_scan(2), HOST_NS - 10**10) == HOST_NS - 10**10 - SCAN_NS


def test_a_stall_of_the_driver_is_no_step():
    stamps, fired = HostStamps(), HOST_NS + np.arange(40) * 10**8
    arrived = fired + SCAN_NS
    arrived[20:24] = arrived[24]
    found = [stamps.stamp_scan(whole_scan(n), int(now)) for n, now in enumerate(arrived)]
    assert np.abs(np.array(found) - fired).max() < 1e5


@pytest.mark.parametrize("device_ns", [0, 10**9, 10**18])
def test_stamps_go_on_when_the_devices_clock_jumps_or_is_absent(device_ns):
    stamps = HostStamps()
    stamps.stamp_scan(whole_scan(50), HOST_NS)
    frame = dataclasses.replace(whole_scan(0), stamp_ns=device_ns)
    for now in (HOST_NS + 10**8, HOST_NS + 2 * 10**8):
        assert stamps.stamp_scan(frame, now) == now - SCAN_NS


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("tpc://host:1", "unknown scheme; .*tcp"),
        ("udp://host", "udp://HOST:PORT"),
        ("tcp://host:99999", "1 to 65535"),
        ("tcp://:7360", "tcp://HOST:PORT"),
        ("", "empty"),
    ],
)
def test_a_bad_source_is_refused(source, reason):
    with pytest.raises(InputError, match=reason):
        DriverSettings(source)


def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        with pytest.raises(InputError, match=f"port {port}: Address already in use"):
            DeviceServer(SMALL, port)


def test_a_capture_loops_at_its_pace_and_counts_on(tmp_path):
    capture = write_capture(tmp_path / "two", 2)
    source, began = source_of(source=capture, loop=True, playback_rate=4), time.monotonic()
    frames = read(source, 5)
    assert time.monotonic() - began >= 0.099
    assert [frame.scan for frame in frames] == [0, 1, 2, 3, 4]
    assert set(np.diff([frame.stamp_ns for frame in frames])) == {10**8}


@pytest.mark.parametrize("rate", [0.5, 4.0])
def test_a_capture_is_played_at_the_playback_rate(tmp_path, monkeypatch, rate):
    waits = []
    clock = types.SimpleNamespace(monotonic=lambda: sum(waits), sleep=waits.append)
    monkeypatch.setattr("fmcw_lidar_ros.device.capture_source.time", clock)
    read(source_of(source=write_capture(tmp_path / "three", 3), playback_rate=rate), 3)
    assert sum(waits) == pytest.approx(2 / SMALL.scan.rate / rate)


def test_a_device_that_falls_silent_is_called_again(monkeypatch):
    monkeypatch.setattr(TcpSource, "_SILENCE", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        source = source_of(source=f"tcp://127.0.0.1:{port}")
        source.read()
        hung, _ = listener.accept()
    with hung, Device(port):
        assert read(source, 1)[0].description == SMALL
    source.close()
