"""Feed a decoder without a socket, and check what it gives."""

import numpy as np
from live_data import SMALL, whole_scan

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.decoders import PacketDecoder
from fmcw_lidar_ros.device.packets import PacketStream


def packet_decoder(description=SMALL):
    return PacketDecoder(description, LinkCounters())


def feed(decoder, packets, start=0.0, end=True, sender=("10.0.0.2", 5000)):
    """Packets come 20 microseconds apart."""
    frames = []
    for index, packet in enumerate(packets):
        decoder.add_datagram(memoryview(packet), start + index * 2e-5, sender)
        frames += decoder.take(start + index * 2e-5)
    if end:
        decoder.end_stream()
    return frames + decoder.take(start + len(packets) * 2e-5)


def feed_stream(decoder, data, chunk):
    stream = PacketStream()
    for start in range(0, len(data), chunk):
        piece = data[start : start + chunk]
        stream.space()[: len(piece)] = piece
        for packet in stream.take(len(piece)):
            if isinstance(packet, InputError):
                decoder.add_unreadable(packet)
            else:
                decoder.add_packet(packet, 0.0)
    return feed(decoder, [])


def beams_in(frames):
    """(scan, beam) of every row, after checking that it holds that beam's own samples."""
    for frame in frames:
        sent = whole_scan(0, frame.description).samples
        np.testing.assert_array_equal(frame.samples, sent[frame.beam])
    return [(frame.scan, int(beam)) for frame in frames for beam in frame.beam]


def every_beam(*scans, description=SMALL):
    return [(scan, beam) for scan in scans for beam in range(description.scan.beams)]
