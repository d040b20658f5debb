"""The packets that a device sends, the same over TCP and UDP. See docs/hardware.md."""

import itertools
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.formats.channels import interleave
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Frame

VERSION = 3
MAGIC = b"FMCW"
# Without a mark at the end, a wrong length on TCP would shift samples and so give wrong ranges.
END = b"WCMF"
HEADER = struct.Struct("<4sBBxxIIIIIIQ")
OVERHEAD = HEADER.size + len(END)
MAX_PAYLOAD = 4 << 20  # A false length must not make the driver wait for gigabytes.

DESCRIPTION = 0
# The other kinds of packet: the type of one sample.
SAMPLE_TYPES = {
    1: np.dtype(("<i2", (2,))),
    2: np.dtype(("<f4", (2,))),
    3: np.dtype("<i2"),
    4: np.dtype("<f4"),
}
_KINDS = {(known.base, known.shape): kind for kind, known in SAMPLE_TYPES.items()}
WITH_REFERENCE = 4
"""Added to a kind in which each sample is followed by the reference's, of the same type."""
WITH_POINTING = 8
"""Added to a kind in which each beam starts with its `POINTING`."""
POINTING = np.dtype(("<f4", (3,)))
"""Azimuth and elevation in radians, and seconds after the stamp."""
_LAST_KIND = {1: 4, 2: 8, 3: 16}  # By version.


class Packet(NamedTuple):
    """A description, or a run of samples that may begin and end inside a beam."""

    kind: int
    description_id: int
    """The CRC-32 of the description that applies; 0 if the driver's settings do."""
    scan: int
    beam: int
    first_sample: int
    samples_per_beam: int
    stamp_ns: int
    payload: memoryview

    @property
    def has_reference(self) -> bool:
        """Whether each sample is followed by the reference's."""
        return self.kind - WITH_POINTING * self.has_pointing > WITH_REFERENCE

    @property
    def has_pointing(self) -> bool:
        """Whether each beam starts with its measured direction and time."""
        return self.kind > WITH_POINTING

    @property
    def sample_type(self) -> np.dtype[Any]:
        """The type of one sample of one channel, with a shape of (2,) for I and Q."""
        return SAMPLE_TYPES[(self.kind - 1) % WITH_REFERENCE + 1]


def packet_size(header: bytes | memoryview) -> int:
    """The size of the whole packet that starts with these bytes."""
    if len(header) < HEADER.size or header[:4] != MAGIC:
        raise InputError("a packet does not start with an FMCW header")
    _, version, kind, length, *_ = HEADER.unpack_from(header)
    if version not in _LAST_KIND:
        raise InputError(
            f"a packet has format version {version}; this release reads 1 to {VERSION}"
        )
    if kind > _LAST_KIND[version]:
        raise InputError(f"a packet is of the unknown kind {kind} for format version {version}")
    if length > MAX_PAYLOAD:
        raise InputError(f"a packet claims {length} bytes of payload; the limit is {MAX_PAYLOAD}")
    return int(length) + OVERHEAD


def decode_packet(data: memoryview) -> Packet:
    """Parse exactly one packet. Its payload is a view of `data`."""
    size = packet_size(data)
    if size != len(data) or data[-len(END) :] != END:
        raise InputError(f"a packet does not end after {size} bytes, as its length field says")
    _, _, kind, _, *fields = HEADER.unpack_from(data)
    return Packet._make((kind, *fields, data[HEADER.size : -len(END)]))


def packet_parts(packet: Packet) -> tuple[bytes, memoryview, bytes]:
    """The bytes of a packet, with no copy of its payload."""
    header = HEADER.pack(MAGIC, VERSION, packet.kind, len(packet.payload), *packet[1:-1])
    return header, packet.payload, END


def description_packet(metadata: str) -> Packet:
    """The packet that carries the JSON text `metadata`."""
    text = metadata.encode()
    if len(text) > MAX_PAYLOAD:
        raise InputError(f"the description has {len(text)} bytes; a packet holds {MAX_PAYLOAD}")
    return Packet(DESCRIPTION, zlib.crc32(text), 0, 0, 0, 0, 0, memoryview(text))


def sample_packets(
    frame: Frame, description_id: int = 0, max_payload: int = MAX_PAYLOAD // 2
) -> Iterator[Packet]:
    """Cut `frame` into packets of up to `max_payload` bytes, under this `description_id`.

    Directions and times are left to the scan pattern.
    """
    samples = interleave(frame)
    kind = _KINDS[samples.dtype, frame.samples.shape[2:]]
    length, size = samples.shape[1], SAMPLE_TYPES[kind].itemsize
    if frame.reference is not None:
        kind, size = kind + WITH_REFERENCE, 2 * size
    step = max_payload // size * size
    breaks = (frame.beam[1:] != frame.beam[:-1] + 1).nonzero()[0] + 1
    for begin, end in itertools.pairwise([0, *breaks.tolist(), len(samples)]):
        beams, data = frame.beam[begin:end], samples[begin:end].reshape(-1).view(np.uint8).data
        for start in range(0, len(data), step):
            row, first = divmod(start // size, length)
            where = (frame.scan % 2**32, int(beams[row]), first, length, frame.stamp_ns)
            yield Packet(kind, description_id, *where, data[start : start + step])


class PacketStream:
    """Finds the packets in a byte stream, and the next good one after garbage."""

    def __init__(self) -> None:
        self._buffer = bytearray(MAX_PAYLOAD + OVERHEAD)
        self._view = memoryview(self._buffer)
        self._start = self._end = 0
        self.needed = 1
        """No packet can be complete before this many more bytes have come."""

    def space(self) -> memoryview:
        """Where to put the next bytes. This ends the life of the packets given so far."""
        if self._start:
            left = self._end - self._start
            self._view[:left] = self._view[self._start : self._end]
            self._start, self._end = 0, left
        return self._view[self._end :]

    def take(self, count: int) -> Iterator[Packet | InputError]:
        """Give the packets, and the faults, that `count` new bytes in `space()` complete."""
        self._end, self.needed = self._end + count, 1
        while self._end - self._start >= HEADER.size:
            data = self._view[self._start : self._end]
            try:
                size = packet_size(data)
                if size > len(data):
                    self.needed = size - len(data)
                    return
                packet = decode_packet(data[:size])
            except InputError as fault:
                found = self._buffer.find(MAGIC, self._start + 1, self._end)
                self._start = found if found >= 0 else self._end - len(MAGIC) + 1
                yield fault
            else:
                self._start += size
                yield packet
