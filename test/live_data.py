"""Small streams with known answers, and devices that send them."""

import dataclasses
import functools
import itertools
import socket
import struct
import threading

import numpy as np

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.device.packets import packet_parts, sample_packets
from fmcw_lidar_ros.device.server import DeviceServer
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter
from fmcw_lidar_ros.formats.point_cloud import read_table
from fmcw_lidar_ros.sensor.frame import Description, pattern_frame
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.simulation.echo import synthesize

SMALL = Description(Sensor(), ScanPattern(columns=12, rings=4))
SMALL_PARAMETERS = {"scan.columns": 12, "scan.rings": 4}
# More than one iq message a scan.
LARGE = Description(Sensor(), ScanPattern(columns=100, rings=4))


def true_ranges(description):
    """Each beam has a range of its own, so a point shows which beam's samples made it."""
    return np.linspace(10.0, 500.0, description.scan.beams)


@functools.cache
def _samples(description):
    rng = np.random.default_rng(0)
    iq = 100 * synthesize(description.sensor, true_ranges(description), 3.0, 30.0, rng)
    return np.stack([iq.real, iq.imag], axis=-1).round().astype(np.int16)


def whole_scan(number, description=SMALL):
    beam = np.arange(description.scan.beams)
    stamp_ns = 10**9 + round(number * 1e9 / description.scan.rate)
    return pattern_frame(description, number, stamp_ns, beam, _samples(description))


def encode_packet(packet):
    return b"".join(packet_parts(packet))


def datagrams(frame, max_payload=1400):
    return [encode_packet(packet) for packet in sample_packets(frame, 0, max_payload)]


def gnuradio_datagrams(frames, payload=1464):
    """As the UDP Sink cuts a stream. The padding stands for the samples that would follow."""
    stream = b"".join(frame.samples.tobytes() for frame in frames)
    return [
        (1 + start // payload).to_bytes(8, "little")
        + stream[start : start + payload].ljust(payload, b"\0")
        for start in range(0, len(stream), payload)
    ]


def send_datagrams(port, packets):
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        for packet in packets:
            link.sendto(packet, ("127.0.0.1", port))


def write_capture(path, scans, description=SMALL):
    with SigmfWriter(path) as writer:
        for number in range(scans):
            writer.write(whole_scan(number, description))
    return str(writer.meta_path)


def beams_of(message, description=SMALL):
    """The beams that a cloud holds, after checking that each point is at its beam's range."""
    cloud = read_table(message)
    beams = np.round(cloud["time"] / description.scan.beam_interval).astype(int)
    ranges = np.linalg.norm([cloud[axis] for axis in "xyz"], axis=0)
    np.testing.assert_allclose(ranges, true_ranges(description)[beams], atol=0.5)
    return beams.tolist()


class Device:
    """A TCP device that scans in real time, from scan 0, until its `with` block ends."""

    def __init__(self, port, description=SMALL):
        self._first = whole_scan(0, description)
        self._server, self._stop = DeviceServer(description, port), threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._server.close()

    def _run(self):
        period = 1 / self._first.description.scan.rate
        for scan in itertools.count():
            stamp_ns = self._first.stamp_ns + round(scan * period * 1e9)
            self._server.send(dataclasses.replace(self._first, scan=scan, stamp_ns=stamp_ns))
            if self._stop.wait(period):
                return


def pointed_datagrams(frame, samples_each=300):
    """Version 3, written from the manual: each beam starts with its direction and time."""
    channels = [frame.samples] if frame.reference is None else [frame.samples, frame.reference]
    kind = 9 + (frame.samples.dtype == np.float32) + 2 * (frame.samples.ndim == 2)
    kind += 4 * (len(channels) - 1)
    length, pieces = frame.samples.shape[1], []
    for row, beam in enumerate(frame.beam):
        pointing = struct.pack("<3f", frame.azimuth[row], frame.elevation[row], frame.time[row])
        for first, sample in enumerate(np.stack([channel[row] for channel in channels], axis=1)):
            pieces.append((beam, first, pointing * (first == 0) + sample.tobytes()))
    packets = []
    for start in range(0, len(pieces), samples_each):
        payload = b"".join(piece[2] for piece in pieces[start : start + samples_each])
        where = frame.scan, *pieces[start][:2], length, frame.stamp_ns
        header = struct.pack("<4sBB2x6IQ", b"FMCW", 3, kind, len(payload), 0, *where)
        packets.append(header + payload + b"WCMF")
    return packets
